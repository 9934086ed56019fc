"""The receiving side of the tags' packets: frames in, messages out."""

from collections.abc import Sequence
from dataclasses import dataclass
from heapq import heappop, heappush

from bd_firmware_model.protocol.codec import Codec
from bd_firmware_model.protocol.finder import LATEST_BLOCKS, LONGEST_GAP_BLOCKS, Candidate, Finder, Span
from bd_firmware_model.protocol.on_off import OnOffCodec
from bd_firmware_model.protocol.on_off_finder import OnOffFinder
from bd_firmware_model.protocol.packet import SEQUENCE_NUMBERS
from bd_firmware_model.protocol.phase_finder import PhaseFinder
from bd_firmware_model.protocol.phase_keyed import PhaseCodec
from dsp.compiled.kernel import expect_shape
from dsp.receiver.results import ReceivedFrame
from dsp.waveform.address import Address
from dsp.waveform.frame import FRAME_NUMBERS
from dsp.waveform.numerology import Waveform

_REPEATED_FRAMES = 16  # a number no further back than this is a radio's repeated buffer, and no restart


@dataclass(frozen=True, slots=True)
class TagMessage:
    address: Address
    sequence: int
    data: bytes
    sample: int  # the first CP sample of the packet's last block, in the receiver's input
    end_block: int = 0  # that block's count since frame 0

    @property
    def code(self) -> int:
        return self.address.code


class MessageReader:
    """Finds the packets of each listened address.

    Attributes:
        delivered: [tag], in the order of `codecs`.
        lost: [tag], the sequence numbers that were skipped between delivered packets.
    """

    def __init__(self, waveform: Waveform, codecs: Sequence[Codec]) -> None:
        self._codecs = list(codecs)
        self.delivered, self.lost = [0] * len(codecs), [0] * len(codecs)
        self._frame_blocks = waveform.blocks_per_frame
        self._finders: list[Finder] = []
        self._finder_of: dict[int, Finder] = {}
        if on_off := {tag: codec for tag, codec in enumerate(codecs) if isinstance(codec, OnOffCodec)}:
            self._finders.append(OnOffFinder(on_off))
            self._finder_of |= dict.fromkeys(on_off, self._finders[-1])
        if keyed := {tag: codec for tag, codec in enumerate(codecs) if isinstance(codec, PhaseCodec)}:
            self._finders.append(PhaseFinder(keyed))
            self._finder_of |= dict.fromkeys(keyed, self._finders[-1])
        self._blocks = 0  # since the start, lost ones too
        self._frame_number: int | None = None
        self._candidates: list[Candidate] = []  # a heap, by their ends
        self._failed: list[Candidate] = []  # in the newest frame, whose missing blocks may yet come
        self._latest: dict[int, Candidate] = {}  # each tag's last delivered packet

    def push(self, frame: ReceivedFrame) -> list[TagMessage]:
        """Take the next frame, and return the messages that end in it."""
        expect_shape((len(frame.blocks), len(self._codecs)), statistic=frame.statistic, threshold=frame.threshold)
        span = self._place(frame.number)
        if span is None:
            return []
        for candidate in self._failed if span.first < span.stored else ():
            heappush(self._candidates, candidate)
        self._blocks, self._failed = span.stop, []
        for finder in self._finders:
            for candidate in finder.push(frame, span):
                heappush(self._candidates, candidate)
        messages = []
        while self._candidates and self._candidates[0].stop <= span.stop:
            candidate = heappop(self._candidates)
            if (latest := self._latest.get(candidate.tag)) and candidate.stop <= latest.stop:
                continue
            if (data := self._finder_of[candidate.tag].read(candidate)) is not None:
                self._count(candidate)
                address, block = self._codecs[candidate.tag].address, candidate.stop - 1 - span.first
                end_block = frame.number * self._frame_blocks + block
                messages.append(TagMessage(address, candidate.sequence, data, _sample(frame, block), end_block))
            else:
                self._failed.append(candidate)
        return messages

    def _place(self, number: int) -> Span | None:
        """None for a repeat that is too old to use. A long gap, or a restart, ends every packet under way."""
        previous = number - 1 if self._frame_number is None else self._frame_number
        if number and 0 <= previous - number <= _REPEATED_FRAMES:
            back = (previous - number + 1) * self._frame_blocks
            return Span(self._blocks, self._blocks - back, self._blocks) if back <= LATEST_BLOCKS else None
        self._frame_number = number
        skipped = (number - previous - 1) % FRAME_NUMBERS
        first = self._blocks + skipped * self._frame_blocks
        if first - self._blocks <= LONGEST_GAP_BLOCKS:
            return Span(self._blocks, first, first + self._frame_blocks)
        for finder in self._finders:
            finder.clear()
        self._candidates.clear()
        if skipped > FRAME_NUMBERS // 2:
            self._latest.clear()
        return Span(first, first, first + self._frame_blocks)

    def _count(self, delivered: Candidate) -> None:
        tag = delivered.tag
        self.delivered[tag] += 1
        if previous := self._latest.get(tag):
            skipped = (delivered.sequence - previous.sequence - 1) % SEQUENCE_NUMBERS
            # Numbers that there was no time to send are not losses: the tag has started again.
            if skipped * self._codecs[tag].packet_symbols(0) <= delivered.start - previous.stop:
                self.lost[tag] += skipped
        self._latest[tag] = delivered


def _sample(frame: ReceivedFrame, block: int) -> int:
    """Where a block starts; for one that was not decided, where the nearest decided one does."""
    if not len(frame.blocks):
        return round(frame.start)
    return int(frame.block_starts[min(int(frame.blocks.searchsorted(block)), len(frame.blocks) - 1)])
