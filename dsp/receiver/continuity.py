"""The book-keeping of a stream that may have gaps, repeated buffers and restarts."""

import math
from typing import NamedTuple

from dsp.compiled.kernel import Flags
from dsp.receiver.results import Counters, Held
from dsp.receiver.sync.lock import Lock
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform
from dsp.waveform.packets import PacketFormat

_REMEMBERED_FRAMES = 16  # a repeated buffer reaches back no further


class _Seen(NamedTuple):
    """What is kept of a frame, to know it again if a buffer repeats."""

    fingerprint: bytes  # a few of its samples
    decided: Flags | None  # [block]; None if the frame was whole


def _clock_between(before: Lock, after: Lock) -> tuple[float, float]:
    """The SFO across a break, and how far it may be out. If the clock has changed, nothing tells when it did."""
    change, deviation = after.best_sfo - before.best_sfo, math.hypot(before.sfo_deviation, after.sfo_deviation)
    sfo = before.best_sfo + change * (before.sfo_deviation / deviation) ** 2
    unexplained = max(0.0, abs(change) - 3 * deviation)
    return sfo, 3 * before.sfo_deviation * after.sfo_deviation / deviation + unexplained


class Continuity:
    """Sees to it that no block is decided twice or out of its place, and counts what went missing.

    Attributes:
        stream_end: the index after the stream's last sample, once that is known.
    """

    def __init__(self, waveform: Waveform, buffer: SampleBuffer, counters: Counters) -> None:
        self._buffer, self._mark = buffer, GAP_SYMBOLS * waveform.symbol_samples
        self._after_mark = self._mark + waveform.symbol_samples
        self.stream_end = math.inf
        self._waveform, self._packets, self._counters = waveform, PacketFormat(waveform), counters
        self._whole = Held(waveform.blocks_per_frame, self._packets.per_frame, self._packets.per_frame)
        self._seen: dict[int, _Seen] = {}
        self._latest: Lock | None = None

    def admit(self, frames: list[Lock], trusted: Flags, good_slots: Flags) -> list[Held | None]:
        """Clear `trusted`, [frame, block], where it is in doubt or was decided before. None for a repeat."""
        admitted, seen, counters = list[Held | None](), self._seen, self._counters
        for place, frame in enumerate(frames):
            held = self._whole if frame.follows_on else self._cut_short(frame, trusted[place], good_slots[place])
            earlier = self._account(frame)
            if earlier is None:
                counters.frames += 1
                counters.withheld_blocks += held.blocks
            elif earlier.decided is None:
                admitted.append(None)
                continue
            else:
                trusted[place] &= ~earlier.decided
            decided = None if frame.follows_on else trusted[place] | (earlier is not None and earlier.decided)
            first = int(frame.start) + self._after_mark
            seen[frame.number] = tuple.__new__(_Seen, (self._buffer.stored(first, first + 8)[:8].tobytes(), decided))
            if len(seen) > _REMEMBERED_FRAMES:
                del seen[next(iter(seen))]
            admitted.append(held)
        return admitted

    def count_decided(self, blocks: int) -> None:
        self._counters.blocks += blocks
        self._counters.withheld_blocks -= blocks

    def _preamble(self, frame: Lock) -> bytes:
        mark, count = int(frame.start) + self._mark, self._waveform.preamble_symbols * self._waveform.symbol_samples
        return self._buffer.stored(mark, mark + count)[:count].tobytes()

    def _cut_short(self, frame: Lock, trusted: Flags, good_slots: Flags) -> Held:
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
            sure_slots = int(good_slots.nonzero()[0][-1]) + 1 if good_slots.any() else 0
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
        sfo, sfo_doubt = _clock_between(latest, frame)
        missing = frames * frame_samples * (1 + sfo) - (frame.start - latest.start)
        # Less than this may be a change of the paths, or the doubt in the SFO.
        if abs(missing) > self._waveform.cp_samples / 4 + sfo_doubt * abs(frames) * frame_samples:
            counters.lost_samples += max(0, round(missing))
            counters.inserted_samples += max(0, round(-missing))
        return earlier
