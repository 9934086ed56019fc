"""What the finders of both packet formats share: a ring of each tag's recent soft values."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.registry import Roster, Rows

LONGEST_BATCH_BLOCKS = 768  # a frame that comes again can still be put in its place, so far back
RING_BLOCKS = 3072  # the longest packet, which is 2,216 blocks, and the batch that ends it


class Span(NamedTuple):
    """Where a batch goes, in blocks since the start, lost ones too."""

    stored: int  # the end of what came before
    first: int  # the batch's; before `stored` if a frame comes again
    stop: int  # the end of all that has come


class Candidate(NamedTuple):
    """A sync word and a valid header. Several may overlap, so that a false one hides no true one."""

    stop: int
    key: int  # its tag's
    start: int  # of the sync word
    sequence: int
    reference: float  # from the sync word: the level between on and off, or the phase in radians


SyncWord = tuple[int, int, float]  # its tag's column, its first block, and its `Candidate.reference`


class Finder(ABC):
    missing: np.generic  # the soft value of a block that was not decided

    def __init__(self) -> None:
        self._rings, self._roster = Rows(np.full(RING_BLOCKS, self.missing)), Roster({})
        self._ring = self._rings.of(())

    def listen(self, all_tags: Roster) -> Roster:
        """Return those that it reads."""
        if (roster := self.tags_in(all_tags)) is not self._roster:
            self._listen(roster)
        return roster

    def push(self, tags: TagDecisions, span: Span) -> list[Candidate]:
        """Store a batch's soft values, and give the headers that end in or after it."""
        roster = self.listen(tags.roster)
        return [
            Candidate(start + roster.codecs[column].packet_symbols(length), roster.keys[column], start, sequence, known)
            for column, start, known in (self._search(tags, span) if roster.keys else ())
            for length, sequence in self._headers(column, start, known)
        ]

    def clear(self) -> None:
        self._ring.fill(self.missing)

    @abstractmethod
    def tags_in(self, roster: Roster) -> Roster:
        """Those whose packets have this format."""

    @abstractmethod
    def read(self, candidate: Candidate) -> bytes | None:
        """The message of a packet that has been stored to its end, if its CRC holds."""

    @abstractmethod
    def _search(self, tags: TagDecisions, span: Span) -> list[SyncWord]:
        """Store the batch, and find the sync words whose header ends in or after it."""

    @abstractmethod
    def _headers(self, column: int, start: int, reference: float) -> Iterable[tuple[int, int]]:
        """What (the message's length, the sequence number) may be, after a sync word."""

    def _listen(self, roster: Roster) -> None:
        self._roster, self._ring = roster, self._rings.of(roster.keys)

    def _stored(self, column: int, start: int, stop: int) -> np.ndarray:
        first = start % RING_BLOCKS
        if (last := first + stop - start) <= RING_BLOCKS:
            return self._ring[column, first:last]
        return np.concatenate([self._ring[column, first:], self._ring[column, : last - RING_BLOCKS]])
