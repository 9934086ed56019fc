"""The one owner of each tag's figures. They move on with the batches alone, and reading them changes nothing."""

import math
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Doubles, Indices, Record
from dsp.receiver.messages.reader import TagMessage
from dsp.receiver.tags import levels
from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.presence import Packet, PresenceTest, blank_presence, hold_samples
from dsp.receiver.tags.registry import Roster, Rows
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import Codec
from dsp.waveform.tag.packet import SEQUENCE_NUMBERS

MAX_TEXTS = 32  # different messages that are counted for one tag
_MOST_EVENTS = 1 << 16  # that wait to be taken
_PAUSES = 32  # of a tag's last, from which its rhythm is judged
_FIRST_PAUSE_S = 1.0  # is assumed until a second packet shows it
MAX_REMOVED = 10_000  # records of tags that are no longer listened to; past that, the oldest go


class TagFigures(NamedTuple):
    """Over its last second of sending. All are None unless the tag is present, and each where it cannot be measured."""

    level_db: float | None = None  # wanted sideband against the direct link, per subcarrier
    timing_error_us: float | None = None  # positive when its switch is late; needs a switch with harmonics
    frequency_error_hz: float | None = None  # of its shift; needs two blocks in a frame
    snr_db: float | None = None  # a phase-keyed tag's Es/N0 in a block
    expected_ber: float | None = None  # a steady phase-keyed tag's, before decoding, judged by its soft values


class TagEvent(NamedTuple):
    key: int
    sample: float  # at which the tag was first heard, or last
    arrived: bool  # or else it has left


@dataclass
class Deliveries:
    """One tag's messages. Times are counted in blocks, by the frames' numbers."""

    texts: Counter[bytes] = field(default_factory=Counter)
    first: TagMessage | None = None
    last: TagMessage | None = None
    count: int = 0
    message_bytes: int = 0
    lost: int = 0  # by the sequence numbers
    uncounted_gaps: int = 0  # in which they may have missed losses: they began again, or may have come full circle
    pauses: deque[int] = field(default_factory=lambda: deque(maxlen=_PAUSES))
    usual_pause: int | None = None  # the longest of those, but for a single outlier such as an outage

    def add(self, message: TagMessage, codec: Codec) -> None:
        if message.data not in self.texts and len(self.texts) == MAX_TEXTS:
            del self.texts[min(self.texts, key=self.texts.__getitem__)]  # the oldest of the rarest
        self.texts[message.data] += 1
        self.count, self.message_bytes = self.count + 1, self.message_bytes + len(message.data)
        previous, self.first, self.last = self.last, self.first or message, message
        if previous is None:
            return
        length = codec.packet_symbols(len(message.data))
        pause = message.end_block - length - previous.end_block
        skipped = (message.sequence - previous.sequence - 1) % SEQUENCE_NUMBERS
        shortest = skipped and codec.packet_symbols(0)
        if previous.restarts != message.restarts or skipped * shortest > pause:  # no time to send them: a new start
            self.uncounted_gaps += 1
            return
        pace = length + (self.usual_pause or 0) * (len(self.pauses) > 1)
        self.uncounted_gaps += bool(self.pauses) and pause > SEQUENCE_NUMBERS * pace
        self.lost += skipped
        self.pauses.append(pause)
        self.usual_pause = sorted(self.pauses)[-1 if len(self.pauses) < 4 else -2]


class TagRecord:
    """One tag. Times are the receiver's samples.

    Attributes:
        remarks: sentences for the user, such as that the tag is not of the kind that was listed.
    """

    def __init__(self, waveform: Waveform, codec: Codec) -> None:
        self.codec, self.deliveries = codec, Deliveries()
        self.remarks: tuple[str, ...] = ()
        self.presence, self.levels, self.timing_error_us = (blank[()] for blank in _blanks())
        self._hold, self._hz_per_turn = hold_samples(waveform), waveform.sample_rate_hz / waveform.block_samples

    @property
    def blocks(self) -> int:
        """Decided while it was listened to."""
        return int(self.presence["blocks"])

    @property
    def first_heard(self) -> float | None:
        return _if_finite(self.presence["first_heard_at"])

    @property
    def last_heard(self) -> float | None:
        return _if_finite(max(self.presence["energy_at"], self.presence["packet_at"]))

    @property
    def mean_level_db(self) -> float | None:
        heard = self.first_heard is not None
        return levels.mean_level_db(self.levels, self.codec.modulation.phase_keyed) if heard else None

    def is_present(self, now: float) -> bool:
        state = self.presence
        return bool(state["present"] and now <= max(state["energy_at"] + self._hold, state["packet_until"]))

    def figures(self, now: float) -> TagFigures:
        if not self.is_present(now):
            return TagFigures()
        modulation = self.codec.modulation
        level = levels.recent_level(self.levels, modulation.phase_keyed)
        return TagFigures(
            level.level_db,
            _if_finite(self.timing_error_us[0]),
            None if level.turns is None else level.turns * math.copysign(self._hz_per_turn, self.codec.address.shift),
            level.snr_db,
            None if level.wrong_bits is None else level.wrong_bits / modulation.bits_per_symbol,
        )


class TagRecords(dict[int, TagRecord]):
    """By the tags' keys. A tag that has been removed keeps its record, and goes on from that if its key comes back.

    Attributes:
        events: arrivals and departures as they become known, for a reader to take out.
        dropped: how many records of removed tags have been let go.
    """

    def __init__(self, waveform: Waveform) -> None:
        super().__init__()
        self.events: deque[TagEvent] = deque(maxlen=_MOST_EVENTS)
        self.dropped, self._remarked = 0, set[int]()
        self._removed: dict[int, None] = {}  # keys, the oldest first
        self._leaving: dict[int, None] = {}  # those of them that are still present
        self._waveform, self._roster, self._rows = waveform, Roster({}), [*map(Rows, _blanks())]
        self._states = [rows.of(()) for rows in self._rows]
        self._presence, self._half_samples = PresenceTest(waveform), hold_samples(waveform)
        self._block_period = waveform.sample_rate_hz / waveform.block_rate_hz

    def listen(self, roster: Roster) -> None:
        if roster is self._roster:
            return
        before, self._roster = self._roster, roster
        for key in before.keys:
            if key not in roster.column_of:
                self._remove(key)
        presence, sums, timing_us = self._states = [rows.of(roster.keys) for rows in self._rows]
        for column, (key, codec) in enumerate(zip(roster.keys, roster.codecs, strict=True)):
            if (record := self.get(key)) is None:
                record = self[key] = TagRecord(self._waveform, codec)
            elif key in self._removed:
                del self._removed[key]
                self._leaving.pop(key, None)
                presence[column], sums[column] = record.presence, record.levels
            if record.codec.modulation != codec.modulation:  # what was measured of the wrong kind is void
                sums[column] = np.zeros((), levels.LEVELS)
            record.presence, record.levels, record.timing_error_us = presence[column], sums[column], timing_us[column]
            record.codec = codec
        self._presence.listen(presence, roster)
        while len(self._removed) > MAX_REMOVED and (oldest := next(iter(self._removed))) not in self._leaving:
            del self._removed[oldest], self[oldest]
            self.dropped += 1

    def remark(self, remarks: dict[int, tuple[str, ...]]) -> None:
        """Replace them, for the tags that are listened to."""
        if remarks or self._remarked:
            for key in (self._remarked | remarks.keys()) & self.keys():
                self[key].remarks = remarks.get(key, ())
            self._remarked = set(remarks)

    def advance(
        self, tags: TagDecisions, starts: Indices, messages: list[TagMessage], timing_us: Doubles, pfa: float
    ) -> None:
        """`starts` are the decided blocks' first samples, and `pfa` is the on/off detector's false-alarm target."""
        self.listen(roster := tags.roster)
        presence, sums, timing_errors_us = self._states
        sending, changes = self._presence.advance(presence, tags, starts, [*map(self._deliver, messages)], pfa)
        measured = tags.bits, tags.statistic, tags.measurements
        levels.add_blocks(sums, sending, *measured, starts, roster.keyed, self._half_samples)
        timing_errors_us[:, 0] = timing_us
        for column, sample, arrived in changes:
            self.events.append(TagEvent(roster.keys[column], sample, arrived))
        if self._leaving and len(starts):
            self._expire([*self._leaving], starts.item(-1))

    def expire(self, now: float) -> None:
        """Note the departures up to a sample before which no more blocks will be decided."""
        self._expire([*self._leaving, *self._roster.keys], now)

    def _expire(self, keys: Iterable[int], now: float) -> None:
        for key in keys:
            record = self[key]
            if record.presence["present"] and not record.is_present(now):
                record.presence["present"] = False
                self._leaving.pop(key, None)
                self.events.append(TagEvent(key, record.last_heard or 0.0, arrived=False))

    def _remove(self, key: int) -> None:
        record, self._removed[key] = self[key], None
        record.presence, record.levels = record.presence.copy(), record.levels.copy()
        record.timing_error_us = record.timing_error_us.copy()
        if record.presence["present"]:
            self._leaving[key] = None

    def _deliver(self, message: TagMessage) -> Packet:
        record = self[message.key]
        record.deliveries.add(message, record.codec)
        pause = record.deliveries.usual_pause
        pause_samples = _FIRST_PAUSE_S * self._waveform.sample_rate_hz if pause is None else pause * self._block_period
        length = record.codec.packet_symbols(len(message.data)) * self._block_period
        return self._roster.column_of[message.key], message.sample, length, pause_samples, pause is None


def _blanks() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return blank_presence(), np.zeros((), levels.LEVELS), np.full(1, np.nan)


def _if_finite(value: Record) -> float | None:
    return float(value) if math.isfinite(value) else None
