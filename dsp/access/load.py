"""Load control: from what the slots held, how many tags contend, and so how often each should reply."""

import math

from dsp.access.reports import Slot
from dsp.waveform.access.downlink import CHANCE_BITS, chance

_LONGEST_BACKOFF = 127  # one slot in 58,000
_TRUSTED_REPLIES = 20.0  # a slot of so many gives the count to a quarter, and replaces the estimate
_LEAST_GAIN = 0.15  # of a slot with a single address


class LoadControl:
    """
    Attributes:
        contenders: the tags that have something to say; None before the first slot.
    """

    def __init__(self) -> None:
        self.contenders: float | None = None

    def observe(self, slot: Slot) -> None:
        if slot.page is None:
            return
        share = chance(slot.page.backoff) / 2**CHANCE_BITS
        if self.contenders is None:
            self.contenders = slot.attempts / share
        gain = min(max(self.contenders * share, slot.attempts) / _TRUSTED_REPLIES + _LEAST_GAIN, 1.0)
        self.contenders += gain * (slot.attempts / share - self.contenders)

    def note_silenced(self, count: int) -> None:
        if self.contenders is not None:
            self.contenders = max(self.contenders - count, 0.0)

    def backoff(self, aimed_replies: float) -> int | None:
        if self.contenders is None:
            return None
        crowding = max(self.contenders / aimed_replies, 1.0)
        return min(round(8 * math.log2(crowding)), _LONGEST_BACKOFF)
