"""The blind receiver. It knows the waveform and the addresses to listen to, and nothing else. See docs/receiver.md."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from dsp.compiled.kernel import Counts, Samples
from dsp.receiver.continuity import Continuity
from dsp.receiver.diagnosis import Symptoms
from dsp.receiver.front_end import FrontEnd, Run
from dsp.receiver.poor_link import Evidence
from dsp.receiver.primary.packets import PacketReader
from dsp.receiver.results import Counters, Diagnosis, Held, ReceivedFrame, ReceivedRun
from dsp.receiver.sync import acquisition
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.tracker import Tracker
from dsp.receiver.tags.decoder import TagDecoder
from dsp.receiver.tags.detectors import Detector
from dsp.receiver.tags.results import TagDecisions, TagStatus
from dsp.waveform.address import Address
from dsp.waveform.frame import FRAME_VERSION, Header, pack_settings
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform
from dsp.waveform.packets import Slots

REVIEW_FRAMES = 32  # no run goes past a multiple of this, so the receiver's state there is the same for any cut

Taker = Callable[[ReceivedRun], None]


class State(Enum):
    SEARCHING = auto()  # window by window, until a header is read
    LOCKED = auto()  # frame by frame, until a preamble is not in its place


class Receiver:
    """Takes chunks of any size, and gives the same frames however the stream is cut.

    A frame comes out once the next frame's preamble has shown that no sample went missing in between.

    Args:
        full_scale: the size of I or Q at which the input clips, if known. Only the diagnosis uses it.
        modulations: one for each address, or none if all the tags are on/off.
    """

    def __init__(
        self,
        waveform: Waveform,
        addresses: Sequence[Address],
        detector: Detector,
        *,
        full_scale: float | None = None,
        cancel_harmonics: bool = True,
        modulations: Sequence[str] = (),
    ) -> None:
        self.waveform = waveform
        self.counters = Counters()
        self.state = State.SEARCHING
        self._buffer = SampleBuffer(waveform.frame_samples)
        self._tracker = Tracker(waveform, self._buffer)
        self._front_end = FrontEnd(waveform, self._buffer, self._tracker)
        self._packets = PacketReader(waveform)
        self._continuity = Continuity(waveform, self._buffer, self.counters)
        self._tags = TagDecoder(waveform, addresses, detector, cancel_harmonics, modulations)
        self._symptoms = Symptoms(waveform, full_scale)
        self._search_from = -waveform.symbol_samples
        self._frames_out = 0  # unlike the counter, with those that came out again

    @property
    def locked(self) -> bool:
        return self.state is State.LOCKED

    @property
    def _ended(self) -> bool:
        return self._continuity.stream_end < math.inf

    def process(self, chunk: Samples | Counts) -> list[ReceivedFrame]:
        """As `read`, frame by frame."""
        return [frame for run in self.read(chunk) for frame in run.frames()]

    def flush(self) -> list[ReceivedFrame]:
        """As `finish`, frame by frame."""
        return [frame for run in self.finish() for frame in run.frames()]

    def read(self, chunk: Samples | Counts, known_finite: bool = False, take: Taker | None = None) -> list[ReceivedRun]:
        """Return the frames that this chunk completes, and give each run to `take` before the next is read.

        Samples that came from integers are `known_finite`.
        """
        if self._ended:
            raise ValueError("this receiver has been flushed: make a new one for a new stream")
        # Numba compiles a kernel afresh for a read-only array.
        chunk = np.require(chunk, np.int32 if chunk.dtype == np.int32 else np.complex64, ["C", "W", "A", "E"])
        self.counters.samples += len(chunk)
        self.counters.invalid_samples += self._buffer.append(chunk, known_finite)
        try:
            return self._run(take)
        finally:
            self._buffer.own()

    def finish(self, take: Taker | None = None) -> list[ReceivedRun]:
        """End the stream, and return the frames that were still waiting."""
        if self._ended:
            return []
        self._continuity.stream_end = self._buffer.end
        if not self.locked:
            self._symptoms.note_search(self._buffer.view(max(self._buffer.first, 0), self._buffer.end), last=True)
        self._buffer.append_silence(3 * self.waveform.frame_samples)
        return self._run(take)

    def tag_status(self) -> list[TagStatus]:
        return self._tags.status()

    def busy_codes(self) -> list[int]:
        """The codes that have surely held a tag at shift 1, listened to or not."""
        return self._tags.census.busy_codes()

    @property
    def other_header(self) -> Header | None:
        """The last header, if it had other settings or another version than this receiver's."""
        return self._symptoms.other_header

    def diagnosis(self) -> Diagnosis | None:
        """What is wrong, if the link is down or poor. It can take tens of milliseconds while the link is down."""
        return self._symptoms.diagnose(self.locked, self._ended)

    def _run(self, take: Taker | None) -> list[ReceivedRun]:
        """Step through the states for as long as the samples last."""
        waveform, buffer, margin = self.waveform, self._buffer, self._tracker.margin_samples
        preamble = waveform.preamble_symbols * waveform.symbol_samples
        runs: list[ReceivedRun] = []
        while True:
            locked = self.state is State.LOCKED
            position = int(self._tracker.link.placement["start"]) if locked else self._search_from
            buffer.release(position - 2 * margin - GAP_SYMBOLS * waveform.symbol_samples)
            last_start = self._continuity.stream_end + margin - preamble
            if (
                position + (self._front_end.reach if locked else waveform.frame_samples) > buffer.end
                or position > last_start
            ):
                return runs
            if not locked:
                self._search()
                continue
            for run in self._read_frames(last_start):
                runs.append(run)
                self._frames_out += len(run)
                if take:
                    take(run)

    def _search(self) -> None:
        waveform, start = self.waveform, self._search_from
        window = self._buffer.view(start, start + waveform.frame_samples)
        self._search_from += acquisition.hop_symbols(waveform) * waveform.symbol_samples
        candidate = acquisition.search(waveform, window)
        header = self._tracker.acquire(replace(candidate, start=start + candidate.start)) if candidate else None
        if header and (header.version, header.settings) == (FRAME_VERSION, pack_settings(waveform)):
            self.state = State.LOCKED
            self.counters.locks += 1
        elif header:
            self._symptoms.note_other_header(header)
        elif start >= 0 and not self._ended:  # padding is no symptom
            self._symptoms.note_search(window)

    def _read_frames(self, last_start: float) -> list[ReceivedRun]:
        """The block diagram, a stage a line, for a run of frames. One that has come out before is left out."""
        run = self._front_end.read(last_start, REVIEW_FRAMES - self._frames_out % REVIEW_FRAMES)
        packets = self._packets.read([lock.number for lock in run.locks], run.air_bytes, run.equalised)
        held = self._continuity.admit(run.locks, run.trusted, packets.good)
        tags = self._tags.decide(run.locks, run.equalised, run.trusted, [part is not None for part in held])
        if not (last := run.locks[-1]).in_place:
            self.state = State.SEARCHING
            self._search_from = (
                int(last.start) + (GAP_SYMBOLS + self.waveform.training_symbols) * self.waveform.symbol_samples
            )
        return self._report(run, packets, held, tags)

    def _report(
        self, run: Run, packets: Slots, held: list[Held | None], decisions: list[tuple[slice, TagDecisions]]
    ) -> list[ReceivedRun]:
        waveform, equalised, good_slots = self.waveform, run.equalised, packets.good.sum(1).tolist()
        start, sfo, gain = np.array([(lock.start, lock.sfo, lock.gain) for lock in run.locks]).T[:, :, None]
        starts = (start + waveform.block_offsets * (1 + sfo) + 0.5).astype(np.int64)
        channels = equalised.channel * (1 / waveform.fft_samples / gain).astype(np.float32)
        errors = equalised.channels, equalised.symbol_error, equalised.segment_noise
        runs, evidence, broken = [], [], self.counters.lost_samples + self.counters.inserted_samples
        for frames, tags in decisions:
            locks, part, good = run.locks[frames], held[frames.start], good_slots[frames]
            assert part is not None
            primary = run.air_bytes[frames], packets.of(frames), good, channels[frames], equalised.points[frames]
            runs.append(
                ReceivedRun(waveform.sample_rate_hz, locks, part, *primary, starts[frames].take(tags.blocks), tags)
            )
            blocks = len(tags.blocks) // len(locks)
            evidence += [
                tuple.__new__(Evidence, (lock, part, count, blocks, broken, errors, place))
                for place, (lock, count) in enumerate(zip(locks, good, strict=True), frames.start)
            ]
            self._continuity.count_decided(len(tags.blocks))
        if runs:
            mark, span = int(run.locks[-1].start) + GAP_SYMBOLS * waveform.symbol_samples, waveform.symbol_samples
            preamble = self._buffer.view(mark, mark + waveform.preamble_symbols * span).copy()
            self._symptoms.note_frames(evidence, equalised, preamble)
        return runs
