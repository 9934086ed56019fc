"""The book-keeping of a stream that may have gaps, repeated buffers and restarts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dsp.compiled.kernel import Flags, Record
from dsp.receiver.sync.link import FrameInfo
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform
from dsp.waveform.packets import PacketFormat

REMEMBERED_FRAMES = 16  # a radio's repeated buffer reaches back no further: a third of a second by default
_FINGERPRINT_SAMPLES = 8


@dataclass(slots=True)
class Counters:
    samples: int = 0
    frames: int = 0
    blocks: int = 0  # decided
    withheld_blocks: int = 0  # in a verified frame, but not to be trusted
    lost_frames: int = 0  # numbers that were skipped
    lost_samples: int = 0  # missing from the input, by the frames' numbers and places
    inserted_samples: int = 0  # the opposite: a repeated buffer, or the transmitter's underflow
    invalid_samples: int = 0  # NaN or infinite
    locks: int = 0
    restarts: int = 0  # of the frame numbers


class _Seen(NamedTuple):
    """What is kept of a frame, to know it again if a buffer repeats."""

    fingerprint: bytes  # a few of its samples
    decided: Flags | None  # [block]; None if the frame was whole


class Continuity:
    """Sees to it that no block is decided twice or out of its place, and counts what went missing.

    Attributes:
        stream_end: the index after the stream's last sample, once that is known.
    """

    def __init__(self, waveform: Waveform, buffer: SampleBuffer, counters: Counters) -> None:
        self._waveform, self._buffer, self._counters = waveform, buffer, counters
        self._packets = PacketFormat(waveform)
        self.stream_end = math.inf
        self._seen: dict[int, _Seen] = {}
        self._latest: FrameInfo | None = None

    def may_repeat(self, number: int) -> bool:
        """Whether this frame or a later one may have come before. It must then be a batch of its own.

        Frame 0 never has: it means that the transmitter has started again.
        """
        return 0 < number <= max(self._seen, default=-1)

    def admit(self, frames: Record, trusted: Flags, good_slots: Flags) -> bool:
        """Note what the input held of each frame, and clear `trusted` where it is in doubt or was decided before.

        False if the batch is a frame that has come whole before. The last two are [frame, block or slot].
        """
        frames["held_blocks"] = self._waveform.blocks_per_frame
        frames["slots"] = frames["sure_slots"] = self._packets.per_frame
        if not frames[-1]["follows_on"]:
            self._cut_short(frames[-1], trusted[-1], good_slots[-1])
        earlier = self._account(FrameInfo(*frames[0].item()))
        self._latest = FrameInfo(*frames[-1].item())
        if earlier is None:
            self._counters.frames += len(frames)
            self._counters.withheld_blocks += int(frames["held_blocks"].sum())
        elif earlier.decided is None:
            return False
        else:
            trusted[0] &= ~earlier.decided
        self._remember(
            frames, None if self._latest.follows_on else trusted[-1] | (earlier is not None and earlier.decided)
        )
        return True

    def count_decided(self, blocks: int) -> None:
        self._counters.blocks += blocks
        self._counters.withheld_blocks -= blocks

    def _remember(self, frames: Record, last_decided: Flags | None) -> None:
        after_mark = (GAP_SYMBOLS + 1) * self._waveform.symbol_samples
        numbers, starts = (frames[name][-REMEMBERED_FRAMES:].tolist() for name in ("number", "start"))
        for number, start in zip(numbers, starts, strict=True):
            fingerprint = self._bytes_at(int(start) + after_mark, _FINGERPRINT_SAMPLES)
            self._seen[number] = _Seen(fingerprint, last_decided if number == numbers[-1] else None)
        while len(self._seen) > REMEMBERED_FRAMES:
            del self._seen[next(iter(self._seen))]

    def _bytes_at(self, first: int, count: int) -> bytes:
        return self._buffer.stored(first, first + count)[:count].tobytes()

    def _cut_short(self, frame: Record, trusted: Flags, good_slots: Flags) -> None:
        """Withhold what is in doubt in a frame that no preamble follows."""
        waveform, packets = self._waveform, self._packets
        span = waveform.symbol_samples * (1 + frame["sfo"])
        held = (self.stream_end - frame["start"] + waveform.cp_samples / 2) / span - waveform.preamble_symbols
        symbols = int(min(max(held, 0), DATA_SYMBOLS))
        blocks, slot_symbols = symbols // waveform.code_length, packets.slot_bytes * DATA_SYMBOLS / packets.frame_bytes
        stream_just_ended = held < waveform.frame_symbols and trusted[:blocks].all()
        slots = sure_slots = min(int(symbols / slot_symbols + 1e-6), packets.per_frame)
        if not stream_just_ended:
            # A slip by whole symbols leaves no trace but shifts the codes. Only a good packet proves what precedes it.
            sure_slots = int(good_slots.nonzero()[0][-1]) + 1 if good_slots.any() else 0
            trusted[int(sure_slots * slot_symbols / waveform.code_length + 1e-6) :] = False
        trusted[blocks:] = False
        frame["held_blocks"], frame["slots"], frame["sure_slots"] = blocks, max(slots, frame["good_slots"]), sure_slots

    def _account(self, frame: FrameInfo) -> _Seen | None:
        """Count what went missing before this frame. Return what is known of it, if these very samples came before."""
        waveform, counters, latest, earlier = self._waveform, self._counters, self._latest, self._seen.get(frame.number)
        if earlier:
            mark = int(frame.start) + GAP_SYMBOLS * waveform.symbol_samples
            preamble = self._bytes_at(mark, waveform.preamble_symbols * waveform.symbol_samples)
            earlier = earlier if frame.number and earlier.fingerprint in preamble else None
        if latest is None or latest.follows_on:
            return earlier
        frames = frame.number - latest.number
        if frames <= 0 and earlier is None:
            counters.restarts += 1
            self._seen.clear()
            return None
        counters.lost_frames += max(0, frame.number - max(self._seen, default=frame.number) - 1)
        sfo, sfo_error = _clock_between(latest, frame)
        missing = frames * waveform.frame_samples * (1 + sfo) - (frame.start - latest.start)
        # Less than this may be a change of the paths, or the error in the SFO.
        if abs(missing) > waveform.cp_samples / 4 + sfo_error * abs(frames) * waveform.frame_samples:
            counters.lost_samples += max(0, round(missing))
            counters.inserted_samples += max(0, round(-missing))
        return earlier


def _clock_between(before: FrameInfo, after: FrameInfo) -> tuple[float, float]:
    """The SFO across a break, and how far it may be out. If the clock has changed, nothing tells when it did."""
    change, deviation = after.best_sfo - before.best_sfo, math.hypot(before.sfo_deviation, after.sfo_deviation)
    sfo = before.best_sfo + change * (before.sfo_deviation / deviation) ** 2
    unexplained = max(0.0, abs(change) - 3 * deviation)
    return sfo, 3 * before.sfo_deviation * after.sfo_deviation / deviation + unexplained
