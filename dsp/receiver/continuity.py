"""The book-keeping of a stream that may have gaps, repeated buffers and restarts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dsp.compiled.kernel import Flags
from dsp.receiver.results import Counters
from dsp.receiver.sync.lock import Lock
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform
from dsp.waveform.packets import PacketFormat

_REMEMBERED_FRAMES = 16  # a repeated buffer reaches back no further


class Held(NamedTuple):
    """How much of a frame the input held."""

    blocks: int
    slots: int
    sure_slots: int  # the first of those, which surely lie before any break


@dataclass(slots=True)
class _Seen:
    """What is kept of a frame, to know it again if a buffer repeats."""

    fingerprint: bytes  # a few of its samples
    decided: Flags  # [block]
    whole: bool


class Continuity:
    """Sees to it that no block is decided twice or out of its place, and counts what went missing.

    Attributes:
        stream_end: the index after the stream's last sample, once that is known.
    """

    def __init__(self, waveform: Waveform, buffer: SampleBuffer, counters: Counters) -> None:
        self._buffer, self._mark = buffer, GAP_SYMBOLS * waveform.symbol_samples
        self.stream_end = math.inf
        self._waveform, self._packets, self._counters = waveform, PacketFormat(waveform), counters
        self._whole = Held(waveform.blocks_per_frame, self._packets.per_frame, self._packets.per_frame)
        self._seen: dict[int, _Seen] = {}
        self._latest: Lock | None = None

    def admit(self, frame: Lock, trusted: Flags, good_slots: list[int]) -> Held | None:
        """Clear `trusted`, [block], for the blocks that are in doubt or were decided before. None if all were."""
        held = self._whole if frame.follows_on else self._cut_short(frame, trusted, good_slots)
        earlier = self._account(frame)
        if earlier is None:
            self._counters.frames += 1
            self._counters.withheld_blocks += held.blocks
        elif earlier.whole:
            return None
        else:
            trusted &= ~earlier.decided
        first = int(frame.start) + self._mark + self._waveform.symbol_samples
        fingerprint = self._buffer.stored(first, first + 8)[:8].tobytes()
        decided = trusted if earlier is None else trusted | earlier.decided
        self._seen[frame.number] = _Seen(fingerprint, decided, frame.follows_on)
        if len(self._seen) > _REMEMBERED_FRAMES:
            del self._seen[next(iter(self._seen))]
        return held

    def count_decided(self, blocks: int) -> None:
        self._counters.blocks += blocks
        self._counters.withheld_blocks -= blocks

    def _preamble(self, frame: Lock) -> bytes:
        mark, count = int(frame.start) + self._mark, self._waveform.preamble_symbols * self._waveform.symbol_samples
        return self._buffer.stored(mark, mark + count)[:count].tobytes()

    def _cut_short(self, frame: Lock, trusted: Flags, good_slots: list[int]) -> Held:
        """Withhold what is in doubt in a frame that no preamble follows."""
        waveform, packets = self._waveform, self._packets
        span = waveform.symbol_samples * (1 + frame.sfo)
        held = (self.stream_end - frame.start + waveform.cp_samples / 2) / span - waveform.preamble_symbols
        symbols = int(min(max(held, 0), DATA_SYMBOLS))
        blocks, slot_symbols = symbols // waveform.code_length, packets.slot_bytes * DATA_SYMBOLS / packets.frame_bytes
        stream_just_ended = held < waveform.frame_symbols and trusted[:blocks].all()
        slots = sure_slots = min(int(symbols / slot_symbols + 1e-6), packets.per_frame)
        if not stream_just_ended:
            # A slip by whole symbols leaves no trace but shifts the codes. Only a good packet proves what precedes it.
            sure_slots = good_slots[-1] + 1 if good_slots else 0
            trusted[int(sure_slots * slot_symbols / waveform.code_length + 1e-6) :] = False
        trusted[blocks:] = False
        return Held(blocks, slots, sure_slots)

    def _account(self, frame: Lock) -> _Seen | None:
        """Count what went missing before this frame. Return what is known of it, if these very samples came before."""
        counters, latest, self._latest = self._counters, self._latest, frame
        earlier = self._seen.get(frame.number)
        if earlier and (frame.number == 0 or earlier.fingerprint not in self._preamble(frame)):
            earlier = None
        if latest is None or latest.follows_on:
            return earlier
        frames, frame_samples = frame.number - latest.number, self._waveform.frame_samples
        if frames <= 0 and earlier is None:
            counters.restarts += 1
            self._seen.clear()
            return None
        counters.lost_frames += max(0, frame.number - max(self._seen, default=frame.number) - 1)
        missing = frames * frame_samples * (1 + frame.sfo) - (frame.start - latest.start)
        # Less than this may be a change of the paths, or the doubt in the SFO.
        if abs(missing) > self._waveform.cp_samples / 4 + 3 * frame.sfo_deviation * abs(frames) * frame_samples:
            counters.lost_samples += max(0, round(missing))
            counters.inserted_samples += max(0, round(-missing))
        return earlier
