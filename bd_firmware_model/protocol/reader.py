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
from dsp.receiver.results import ReceivedRun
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

    def push(self, run: ReceivedRun) -> list[TagMessage]:
        """Take the next frames, and return the messages that end in them."""
        number, tags = run.locks[0].number, run.tags
        most = 1 if self._is_repeat(number) else LATEST_BLOCKS // self._frame_blocks
        if len(run.locks) > most:
            return self.push(run.part(0, most)) + self.push(run.part(most, len(run.locks)))
        expect_shape((len(tags.blocks), len(self._codecs)), statistic=tags.statistic, threshold=tags.threshold)
        span = self._place(number, len(run.locks))
        if span is None:
            return []
        for candidate in self._failed if span.first < span.stored else ():
            heappush(self._candidates, candidate)
        self._blocks, self._failed = span.stop, []
        for finder in self._finders:
            for candidate in finder.push(tags, span):
                heappush(self._candidates, candidate)
        messages = []
        while self._candidates and self._candidates[0].stop <= span.stop:
            candidate = heappop(self._candidates)
            if (latest := self._latest.get(candidate.tag)) and candidate.stop <= latest.stop:
                continue
            if (data := self._finder_of[candidate.tag].read(candidate)) is not None:
                self._count(candidate)
                address, block = self._codecs[candidate.tag].address, candidate.stop - 1 - span.first
                end_block = number * self._frame_blocks + block
                messages.append(TagMessage(address, candidate.sequence, data, _sample(run, block), end_block))
            elif candidate.stop > span.stop - self._frame_blocks:
                self._failed.append(candidate)
        return messages

    def _is_repeat(self, number: int) -> bool:
        return self._frame_number is not None and number > 0 and 0 <= self._frame_number - number <= _REPEATED_FRAMES

    def _place(self, number: int, frames: int) -> Span | None:
        """None for a repeat that is too old to use. A long gap, or a restart, ends every packet under way."""
        previous = number - 1 if self._frame_number is None else self._frame_number
        if self._is_repeat(number):
            back = (previous - number + 1) * self._frame_blocks
            return Span(self._blocks, self._blocks - back, self._blocks) if back <= LATEST_BLOCKS else None
        self._frame_number = (number + frames - 1) % FRAME_NUMBERS
        skipped = (number - previous - 1) % FRAME_NUMBERS
        first = self._blocks + skipped * self._frame_blocks
        if first - self._blocks <= LONGEST_GAP_BLOCKS:
            return Span(self._blocks, first, first + frames * self._frame_blocks)
        for finder in self._finders:
            finder.clear()
        self._candidates.clear()
        if skipped > FRAME_NUMBERS // 2:
            self._latest.clear()
        return Span(first, first, first + frames * self._frame_blocks)

    def _count(self, delivered: Candidate) -> None:
        tag = delivered.tag
        self.delivered[tag] += 1
        if previous := self._latest.get(tag):
            skipped = (delivered.sequence - previous.sequence - 1) % SEQUENCE_NUMBERS
            # Numbers that there was no time to send are not losses: the tag has started again.
            if skipped * self._codecs[tag].packet_symbols(0) <= delivered.start - previous.stop:
                self.lost[tag] += skipped
        self._latest[tag] = delivered


def _sample(run: ReceivedRun, block: int) -> int:
    """Where a block starts; for one that was not decided, where the nearest decided one does."""
    blocks = run.tags.blocks
    if not len(blocks):
        return round(run.locks[0].start)
    return int(run.block_starts[min(int(blocks.searchsorted(block)), len(blocks) - 1)])
