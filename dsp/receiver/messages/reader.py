"""Reads the tags' packets from batch to batch, across gaps and repeated frames."""

from heapq import heappop, heappush
from typing import NamedTuple

from dsp.compiled.kernel import Indices, Record
from dsp.receiver.messages.finder import LONGEST_BATCH_BLOCKS, Candidate, Span
from dsp.receiver.messages.on_off_finder import OnOffFinder
from dsp.receiver.messages.phase_finder import PhaseFinder
from dsp.receiver.sync.continuity import REMEMBERED_FRAMES
from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.registry import Roster
from dsp.waveform.address import Address
from dsp.waveform.frame import FRAME_NUMBERS
from dsp.waveform.numerology import Waveform

_LONGEST_GAP_BLOCKS = 64  # no packet survives a longer one


class PacketMeasurement(NamedTuple):
    """Over one packet. Each is None if it cannot be measured, or if the receiver's sensor was not started."""

    level_db: float | None = None  # against the direct link
    snr_db: float | None = None  # Es/N0 in a block that reflects
    phase_deg: float | None = None  # at `sample`, against the direct link; it falls as the tag's path grows
    doppler_hz: float | None = None  # that phase's mean rate


class TagMessage(NamedTuple):
    key: int  # its tag's
    address: Address
    sequence: int
    data: bytes
    sample: int  # the first CP sample of the packet's last block, in the receiver's input
    end_block: int  # that block's count since frame 0
    restarts: int = 0  # of the frames' numbers, before it
    measured: PacketMeasurement = PacketMeasurement()


class MessageReader:
    def __init__(self, waveform: Waveform) -> None:
        self._frame_blocks = waveform.blocks_per_frame
        self._finders = {False: OnOffFinder(), True: PhaseFinder()}  # by whether the tag is phase-keyed
        self._restarts = 0
        self._blocks = 0  # since the start, lost ones too
        self._frame_number: int | None = None
        self._candidates: list[Candidate] = []  # a heap, by their ends
        self._failed: list[Candidate] = []  # in the newest frame, whose missing blocks may yet come
        self._delivered_to: dict[int, int] = {}  # by key, the end of each tag's last packet

    def listen(self, roster: Roster) -> None:
        """Ahead of the first batch, which would otherwise wait for a crowd's memory."""
        for finder in self._finders.values():
            finder.listen(roster)

    def read(self, frames: Record, tags: TagDecisions, block_starts: Indices) -> list[TagMessage]:
        """Return the messages that end in the next batch. `block_starts` is [frame, block], decided or not."""
        number, messages = int(frames[0]["number"]), []
        if (span := self._place(number, len(frames))) is None:
            return []
        again, self._blocks, self._failed = self._failed if span.first < span.stored else [], span.stop, []
        for candidate in again + self._finders[False].push(tags, span) + self._finders[True].push(tags, span):
            heappush(self._candidates, candidate)
        roster, keyed, last_block = tags.roster, tags.roster.keyed.tolist(), block_starts.size - 1
        while self._candidates and self._candidates[0].stop <= span.stop:
            stop, key, _, sequence, _ = candidate = heappop(self._candidates)
            if (column := roster.column_of.get(key)) is None or stop <= self._delivered_to.get(key, -1):
                continue
            if (data := self._finders[keyed[column]].read(candidate)) is not None:
                self._delivered_to[key], block = stop, stop - 1 - span.first
                sample = block_starts.item(min(max(block, 0), last_block))  # it may end in a lost frame
                address, end_block = roster.addresses[column], number * self._frame_blocks + block
                messages.append(TagMessage(key, address, sequence, data, sample, end_block, self._restarts))
            elif stop > span.stop - self._frame_blocks:
                self._failed.append(candidate)
        return messages

    def _place(self, number: int, frames: int) -> Span | None:
        """None for a repeat that is too old to use. A long gap, or a restart, ends every packet under way."""
        previous = number - 1 if self._frame_number is None else self._frame_number
        if number > 0 and 0 <= previous - number <= REMEMBERED_FRAMES:
            back = (previous - number + 1) * self._frame_blocks
            return Span(self._blocks, self._blocks - back, self._blocks) if back <= LONGEST_BATCH_BLOCKS else None
        self._frame_number = (number + frames - 1) % FRAME_NUMBERS
        first = self._blocks + (number - previous - 1) % FRAME_NUMBERS * self._frame_blocks
        if first - self._blocks <= _LONGEST_GAP_BLOCKS:
            return Span(self._blocks, first, first + frames * self._frame_blocks)
        for finder in self._finders.values():
            finder.clear()
        self._candidates.clear()
        self._restarts += number <= previous
        return Span(first, first, first + frames * self._frame_blocks)
