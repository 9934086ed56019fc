"""What the reader asks of the finder of each packet format."""

from typing import NamedTuple, Protocol

from dsp.receiver.tags.results import TagDecisions

LONGEST_GAP_BLOCKS = 64  # no packet survives a longer one
LATEST_BLOCKS = 512  # a frame that comes again can still be put in its place, so far back. No run is longer.


class Span(NamedTuple):
    """Where some frames go, in blocks since the start, lost ones too."""

    stored: int  # the end of what came before
    first: int  # theirs; before `stored` if a frame comes again
    stop: int  # the end of all that has come


class Candidate(NamedTuple):
    """A sync word and a valid header. Several may overlap, so that a false one hides no true one."""

    stop: int
    tag: int  # among all that are listened to
    start: int  # of the sync word
    sequence: int
    reference: float  # from the sync word: the level between on and off, or the phase in radians


class Finder(Protocol):
    def push(self, tags: TagDecisions, span: Span) -> list[Candidate]:
        """Store some frames' soft values, and return the headers that end in or after them."""

    def read(self, candidate: Candidate) -> bytes | None:
        """The message of a packet that has been stored to its end, if its CRC holds."""

    def clear(self) -> None:
        """Forget what is stored."""
