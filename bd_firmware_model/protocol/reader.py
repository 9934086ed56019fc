"""The receiving side of the tags' packets: frames in, messages out."""

from collections.abc import Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from bd_firmware_model.protocol import packet
from bd_firmware_model.protocol.on_off import OnOffCodec
from bd_firmware_model.protocol.packet import HEAD_BITS, SEQUENCE_NUMBERS, SYNC_BITS
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, expect_shape, kernel
from dsp.receiver.results import ReceivedFrame
from dsp.waveform.address import Address
from dsp.waveform.frame import FRAME_NUMBERS
from dsp.waveform.numerology import Waveform

_RING_BLOCKS = 2048  # the longest packet, and the frames that end it
_LONGEST_GAP_BLOCKS = 64  # no packet survives a longer one
_SYNC = packet.to_bits(packet.SYNC_WORD)
_SYNC_CORRELATION = 0.7  # noise passes this about once in 10^4 blocks
_LOWEST_RATIO, _HIGHEST_RATIO = 1 / 4, 16.0  # beyond these, statistic / threshold tells nothing more


@dataclass(frozen=True, slots=True)
class TagMessage:
    address: Address
    sequence: int
    data: bytes
    sample: int  # the first CP sample of the packet's last block, in the receiver's input

    @property
    def code(self) -> int:
        return self.address.code


class _Candidate(NamedTuple):
    """A sync word and a valid header. Several may overlap, so that a false one hides no true one."""

    stop: int  # in blocks, as `start`
    tag: int
    start: int  # of the body
    sequence: int
    level: float


class MessageReader:
    """Finds the packets of each listened address.

    Attributes:
        delivered: [tag], in the order of `codecs`.
        lost: [tag], the sequence numbers that were skipped between delivered packets.
    """

    def __init__(self, waveform: Waveform, codecs: Sequence[OnOffCodec]) -> None:
        self._codecs = list(codecs)
        self.delivered = [0] * len(codecs)
        self.lost = [0] * len(codecs)
        self._frame_blocks = waveform.blocks_per_frame
        # Each value is held twice, a ring's length apart, so that any packet is one slice.
        self._soft = np.full((len(codecs), 2 * _RING_BLOCKS), np.nan, np.float32)
        self._found = np.empty((len(codecs) * (self._frame_blocks + _LONGEST_GAP_BLOCKS), 3))
        self._blocks = 0  # since the start, lost ones too
        self._frame_number: int | None = None
        self._candidates: list[_Candidate] = []  # a heap, by their ends
        self._latest: dict[int, _Candidate] = {}  # each tag's last delivered packet

    def push(self, frame: ReceivedFrame) -> list[TagMessage]:
        """Take the next frame, and return the messages that end in it."""
        expect_shape((len(frame.blocks), len(self._codecs)), statistic=frame.statistic, threshold=frame.threshold)
        missing = self._blocks_missing_before(frame.number)
        first = self._blocks + missing
        stop = first + self._frame_blocks
        found = _store_and_search(
            frame.statistic, frame.threshold, frame.blocks, self._blocks, first, stop, _SYNC, self._soft, self._found
        )
        self._blocks = stop
        for index in range(found):
            tag, body_start, level = self._found[index].tolist()
            self._read_header(int(tag), int(body_start), level)
        messages = []
        while self._candidates and self._candidates[0].stop <= stop:
            candidate = heappop(self._candidates)
            codec = self._codecs[candidate.tag]
            soft = self._slice(candidate.tag, candidate.start, candidate.stop)
            data = codec.read_body(candidate.sequence, soft, candidate.level)
            if data is not None:
                self._count(candidate)
                sample = _sample(frame, candidate.stop - 1 - first)
                messages.append(TagMessage(codec.address, candidate.sequence, data, sample))
        return messages

    def _blocks_missing_before(self, number: int) -> int:
        """How many blocks to mark as missing. A longer gap, or a restart, ends every packet under way instead."""
        previous, self._frame_number = self._frame_number, number
        skipped = 0 if previous is None else (number - previous - 1) % FRAME_NUMBERS
        missing = skipped * self._frame_blocks
        if missing <= _LONGEST_GAP_BLOCKS:
            return missing
        self._soft.fill(np.nan)
        self._candidates.clear()
        self._blocks += missing
        if skipped > FRAME_NUMBERS // 2:
            self._latest.clear()
        return 0

    def _slice(self, tag: int, start: int, stop: int) -> Floats:
        place = start % _RING_BLOCKS
        return self._soft[tag, place : place + stop - start]

    def _read_header(self, tag: int, body_start: int, level: float) -> None:
        soft = self._slice(tag, body_start - packet.HEADER_BITS, body_start)
        for length, sequence in self._codecs[tag].read_header(soft, level):
            stop = body_start + self._codecs[tag].body_symbols(length)
            heappush(self._candidates, _Candidate(stop, tag, body_start, sequence, level))

    def _count(self, delivered: _Candidate) -> None:
        tag = delivered.tag
        self.delivered[tag] += 1
        if previous := self._latest.get(tag):
            skipped = (delivered.sequence - previous.sequence - 1) % SEQUENCE_NUMBERS
            # Numbers that there was no time to send are not losses: the tag has started again.
            if skipped * (HEAD_BITS + self._codecs[tag].body_symbols(0)) <= delivered.start - previous.stop:
                self.lost[tag] += skipped
        self._latest[tag] = delivered


def _sample(frame: ReceivedFrame, block: int) -> int:
    """Where a block starts; for one that was not decided, where the nearest decided one does."""
    if not len(frame.blocks):
        return round(frame.start)
    return int(frame.block_starts[min(int(frame.blocks.searchsorted(block)), len(frame.blocks) - 1)])


@kernel
def _store_and_search(
    statistic: Floats,
    threshold: Floats,
    blocks: Indices,
    stored: int,
    first: int,
    stop: int,
    sync: Flags,
    soft: Floats,
    found: Doubles,
) -> int:
    """Store a frame whose blocks count from `first`. List (tag, body's start, level) for each sync word found."""
    count = 0
    for tag in range(len(soft)):
        ring = soft[tag]
        for block in range(stored, stop):
            ring[block % _RING_BLOCKS] = ring[block % _RING_BLOCKS + _RING_BLOCKS] = np.nan
        for row in range(len(blocks)):
            ratio = statistic[row, tag] / threshold[row, tag]
            if not np.isnan(ratio):
                place = (first + blocks[row]) % _RING_BLOCKS
                ring[place] = ring[place + _RING_BLOCKS] = np.log(min(max(ratio, _LOWEST_RATIO), _HIGHEST_RATIO))
        for body_start in range(stored + 1, stop + 1):
            word = ring[(body_start - HEAD_BITS) % _RING_BLOCKS :]
            present = ones = total = total_of_ones = squares = 0.0
            for bit in range(SYNC_BITS):
                known = not np.isnan(word[bit])
                value, one = (word[bit] if known else 0.0), (1.0 if known and sync[bit] else 0.0)
                present += 1.0 if known else 0.0
                ones += one
                total += value
                total_of_ones += one * value
                squares += value * value
            if present < SYNC_BITS * 2 // 3:
                continue
            zeros = present - ones
            mean_one, mean_zero = total_of_ones / ones, (total - total_of_ones) / zeros
            explained = (mean_one - mean_zero) ** 2 * ones * zeros / present
            if mean_one > mean_zero + 0.01 and explained > _SYNC_CORRELATION**2 * (squares - total * total / present):
                found[count, 0], found[count, 1], found[count, 2] = tag, body_start, (mean_one + mean_zero) / 2
                count += 1
    return count
