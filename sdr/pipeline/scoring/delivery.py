"""How many of a tag's messages were lost: by the truth's count of those due, or else by their sequence numbers."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from dsp.receiver.records import TagRecord
from dsp.receiver.sync.continuity import REMEMBERED_FRAMES
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from sdr.base.truth import BEGUN, ENDED, TagBits

_MOST_UNSEEN = 0.05  # the share of a tag's packets that may lie unseen before its first delivery and after its last
_SLACK_FRAMES = 2  # for the receiver to lock, or to give a frame out


class Packet(NamedTuple):
    """One that was delivered."""

    address: Address
    first_block: int  # counted since frame 0
    last_block: int
    tag: str  # its sender's `tag_name`
    sequence: int


def starts_again(number: int, newest: int) -> bool:
    """Whether a frame is of a transmitter that has been restarted, and is no repeat."""
    return number <= newest and (number == 0 or newest - number > REMEMBERED_FRAMES)


class DueLedger:
    """Compares the packets that were due in whole frames with those that arrived. Give it the frames in order.

    The truth's counts run on from frame 0, so they cover the frames of an outage too. Only packets that lie wholly
    within the reception count: one that began before it, or ends in its last broken frame, cannot be called lost.

    Attributes:
        from_frame_0: the reception began with the transmitter's first sample.
    """

    def __init__(self, waveform: Waveform) -> None:
        self.from_frame_0 = False
        self._frame_blocks = waveform.blocks_per_frame
        self._first: TagBits | None = None  # packets begun by the end of this frame do not count
        self._last: TagBits | None = None
        self._broken: TagBits | None = None  # a later frame, which may be the one in which the samples end
        self._newest = -1
        self._arrived, self._arrived_since = Counter[str](), Counter[str]()  # up to `_last`, and after it
        self._lost_before: dict[str, int] = {}  # before the frames' numbers began again

    def add_frame(self, number: int, blocks: int, truth: TagBits | None, packets: Iterable[Packet]) -> None:
        """`blocks` of it were decided, and `packets` ended in it."""
        if starts_again(number, self._newest):
            self._lost_before, self.from_frame_0, self._newest = self.lost(), number == 0, -1
            self._first = self._last = self._broken = None
            self._arrived, self._arrived_since = Counter(), Counter()
        if number <= self._newest or truth is None or truth.due is None:
            truth = None
        self._newest = max(self._newest, number)
        if truth and self._broken:
            self._settle(self._broken)
        if truth and not (self._first or self.from_frame_0 or truth.unsent):
            self._first = truth
        if self._first or self.from_frame_0:
            first_block = (self._first.frame_number + 1) * self._frame_blocks if self._first else 0
            for packet in packets:
                self._arrived_since[packet.tag] += packet.first_block >= first_block
            if truth and blocks == self._frame_blocks:
                self._settle(truth)
            elif truth:
                self._broken = truth

    def lost(self, during_outage: TagBits | None = None) -> dict[str, int]:
        """By `tag_name`, for each of which the truth tells. If the link is down, give that of the last whole frame."""
        last, arrived = self._last, self._arrived
        if during_outage and during_outage.due is not None and (self._first or self.from_frame_0):
            last, arrived = during_outage, arrived + self._arrived_since
        if last is None:
            return self._lost_before
        begun = {name: counts[BEGUN] for name, counts in self._first.due_by_name().items()} if self._first else {}
        return self._lost_before | {
            name: self._lost_before.get(name, 0) + max(0, counts[ENDED] - begun.get(name, 0) - arrived[name])
            for name, counts in last.due_by_name().items()
        }

    def _settle(self, truth: TagBits) -> None:
        self._last, self._broken = truth, None
        if self._arrived_since:
            self._arrived.update(self._arrived_since)
            self._arrived_since.clear()


def lost_by_sequence(record: TagRecord, waveform: Waveform, end: float) -> int | None:
    """In a reception up to the sample `end`. None if there may be losses that the numbers do not show."""
    deliveries = record.deliveries
    first, last = deliveries.first, deliveries.last
    if first is None or last is None or deliveries.count < 2 or deliveries.uncounted_gaps:
        return None
    due, slack = deliveries.count + deliveries.lost, _SLACK_FRAMES * waveform.frame_samples
    period = max((last.sample - first.sample) / (due - 1), 1)
    before = max(0, (first.sample - slack) // period - 1) if first.sequence else 0  # the start may have cut one
    after = max(0, (end - last.sample - slack) // period)
    return deliveries.lost if before + after <= _MOST_UNSEEN * due else None
