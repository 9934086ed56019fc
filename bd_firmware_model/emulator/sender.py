"""What an emulated tag has to say and when, and how much of it a tag that never missed a mark would have said."""

import math
from bisect import bisect_right
from collections import deque
from dataclasses import replace
from itertools import accumulate

import numpy as np

from bd_firmware_model.emulator.tag import NEVER, ReadingQueue, TagSpec
from bd_firmware_model.firmware.program import MARKS_TO_SEND
from bd_firmware_model.firmware.source import Outbox, SymbolSource
from bd_firmware_model.hardware.envelope import QUIET_SYMBOLS
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform
from dsp.waveform.tag.codec import Codec
from dsp.waveform.tag.formats import codec_for

_FED_AHEAD = 4  # more messages than end in one frame; the rest wait outside the tag


class TagSender:
    """Call `begin_frame` for each frame in turn, before the tag takes that frame's symbols from `source`.

    Attributes:
        steady: every frame is alike to it, so those calls may be left out. In a crowd they would add up.
    """

    def __init__(self, waveform: Waveform, spec: TagSpec, rng: np.random.Generator) -> None:
        self._waveform, self._spec = waveform, spec
        self._start, self._stop = spec.powered_samples(waveform)
        self._frame_samples, self._blocks = waveform.frame_samples, waveform.blocks_per_frame
        self._preamble_samples = waveform.preamble_symbols * waveform.symbol_samples
        codec = codec_for(spec.first_address, spec.modulation, spec.fec)
        repeated, readings = spec.repeated, spec.timed_readings(rng)
        self.has_messages = bool(repeated) or readings is not None or spec.feed is not None
        self._readings, self._due_readings = (ReadingQueue(readings, spec.on_s[0]) for _ in range(2))
        self._outbox = Outbox(repeated, self._readings.take)
        self._due = _DueCount(codec, Outbox(repeated, self._due_readings.take))
        self.source = SymbolSource(codec, self._outbox if self.has_messages or spec.id else None, spec.pattern, rng)
        self._first_frame = first_frame(waveform, spec)
        self._round_ends = [0, *accumulate(codec.packet_symbols(len(message)) for message in repeated)]  # in blocks
        self.steady = readings is None and spec.feed is None and self._stop == NEVER
        self.source.powered_blocks = self._blocks
        self._new_message: bytes | None = None
        self._counted_from = -1  # the first frame that `_due` knows

    def begin_frame(self, number: int, *, on_air: bool = True) -> None:
        """Readings and fed lines wait for a frame that is `on_air`."""
        if self.steady:
            return
        if self._new_message:
            self._spec = replace(self._spec, message=self._new_message, messages=())
            self._outbox.rewrite(self._new_message)
            self._due.outbox.rewrite(self._new_message)
            self._new_message = None
        waveform = self._waveform
        first_block, blocks = number * self._frame_samples + self._preamble_samples, self._blocks
        if self._stop < first_block + self._frame_samples:
            blocks = max(0, min(blocks, (self._stop - first_block) // waveform.block_samples))
        self.source.powered_blocks = blocks
        if self._spec.poll_feed:
            self._spec.poll_feed()
        if on_air and blocks and first_block >= self._start:
            for readings in (self._readings, self._due_readings):
                readings.release(first_block / waveform.sample_rate_hz)
            while self._spec.feed and len(self._outbox.waiting) < _FED_AHEAD and (line := self._spec.feed()):
                self._post(line)
        if self.has_messages:
            self._due.count_frame(number, blocks if number >= self._first_frame else 0)

    def set_message(self, message: bytes, frame: int) -> bool:
        """It replaces its own messages after `frame`, the last that has begun. False if it has none."""
        if not (self._spec.repeated or self._spec.every_s):
            return False
        if self.steady and self._spec.address:  # from now on the packets that are due have to be counted frame by frame
            begun, ended, _ = self.packets_due(frame)
            blocks = max(0, frame + 1 - self._first_frame) * self._blocks % self._round_ends[-1]
            blocks_left = self._round_ends[bisect_right(self._round_ends, blocks)] - blocks if begun > ended else 0
            self._due.resume(frame, ended, blocks_left)
            self._counted_from = frame
        self.steady, self._new_message = False, message
        return True

    def report(self, now: int) -> dict[str, object]:
        source, message = self.source, self._spec.message
        mean_bytes = source.message_bytes_sent / source.packets_sent if source.packets_sent else None
        waits_for_address = self._spec.address is None and not self._spec.repeated and source.holds_message
        return {
            "message_bytes": mean_bytes if message is None else len(message),
            "bits_sent": source.bits_sent,
            "packets_sent": source.packets_sent,
            "message_bits_sent": 8 * source.message_bytes_sent,
            "packets_due": self.packets_due(now // self._frame_samples - 1)[1] if self.has_messages else None,
            "messages_waiting": len(self._outbox.waiting) + self._readings.waiting + waits_for_address,
        }

    def packets_due(self, frame: int) -> tuple[int, int, int]:
        """Had it missed no mark: the packets begun and ended by this frame's end, and when that may next change."""
        if self._spec.address is None and self._spec.repeated:  # such a message is due only while it has an address
            return self.source.packets_sent + self.source.under_way, self.source.packets_sent, frame + 1
        if not self.steady and frame >= self._counted_from:
            return *self._due.after(frame), frame + 1
        ends = self._round_ends
        rounds, blocks = divmod(max(0, frame + 1 - self._first_frame) * self._blocks, ends[-1])
        place = bisect_right(ends, blocks) - 1
        ended, under_way = rounds * (len(ends) - 1) + place, blocks > ends[place]
        return ended + under_way, ended, frame + (-((blocks - ends[place + 1]) // self._blocks) if under_way else 1)

    def _post(self, message: bytes) -> None:
        self._outbox.waiting.append(message)
        self._due.outbox.waiting.append(message)


def first_frame(waveform: Waveform, spec: TagSpec) -> int:
    """The first in which the tag can send: it must be powered for the quiet before a mark, and then trim its clock."""
    start, _ = spec.powered_samples(waveform)
    heard = math.ceil((start - (GAP_SYMBOLS - QUIET_SYMBOLS) * waveform.symbol_samples) / waveform.frame_samples)
    return heard if spec.timing == "ideal" else heard + MARKS_TO_SEND - 1


class _DueCount:
    """Counts the packets that fit into the blocks that it is given, from their lengths alone."""

    def __init__(self, codec: Codec, outbox: Outbox) -> None:
        self.outbox, self._codec = outbox, codec
        self.packets = self._blocks_left = 0
        self._after = deque([(-1, (0, 0))], maxlen=3)  # (frame, the packets that had begun and ended by its end)

    def resume(self, frame: int, packets: int, blocks_left: int) -> None:
        """Take over a count that was kept elsewhere, up to this frame's end."""
        self.packets, self._blocks_left = packets, blocks_left
        self.count_frame(frame, 0)

    def count_frame(self, number: int, blocks: int) -> None:
        self._count_blocks(blocks)
        self._after.append((number, (self.packets + bool(self._blocks_left), self.packets)))

    def _count_blocks(self, blocks: int) -> None:
        while blocks:
            if not self._blocks_left:
                if (message := self.outbox.take()) is None:
                    return
                self._blocks_left = self._codec.packet_symbols(len(message))
            used = min(blocks, self._blocks_left)
            blocks, self._blocks_left = blocks - used, self._blocks_left - used
            self.packets += not self._blocks_left

    def after(self, frame: int) -> tuple[int, int]:
        """`frame` is one of the last to have begun."""
        return dict(self._after)[frame]
