"""Tells replies from fixed tags that are not listed, which the search must still be able to find."""

import numpy as np

from dsp.compiled.kernel import Flags
from dsp.receiver.access.cells import cell_shifts
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform

_STANDING_SLOTS = 4  # a tag that stays unread on one address for so many is a fixed one
_STRANGER_SLOTS = 64  # for which an address is not granted after an unknown tag was seen there
_MANY_UNREAD, _MANY_READ = 4, 12  # either makes a crowd
# If the replies never pause, the search gets a turn after resting for so many slots. It waits longer in a crowd.
_REST_SLOTS, _CROWDED_REST_SLOTS, _TURN_SLOTS = 16, 96, 4


class FixedTags:
    """Flags are [code, place].

    Attributes:
        passing: the addresses that the last slot left unread, but for those that stay so.
        crowded: it held so many replies that those are taken for replies too.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._paper_place = cell_shifts(waveform).tolist().index(1)
        self._unread_slots = np.zeros((waveform.code_length, len(cell_shifts(waveform))), int)  # in a row
        self._stranger_slots = np.zeros(waveform.code_length, int)  # still to go, by code
        self.passing, self.crowded, self._replying = self._unread_slots > 0, False, False
        self._owed, self._in_turn = 0.0, False  # the share of a turn that the search has earned by resting

    def note_slot(self, read: int, unread: Flags, strangers: Flags) -> None:
        """So many replies were `read`. The `strangers` are tags on any address that nobody holds."""
        self._unread_slots = (self._unread_slots + 1) * unread
        self.passing = unread & (self._unread_slots < _STANDING_SLOTS)
        self.crowded = read >= _MANY_READ or (read > 0 and int(self.passing.sum()) >= _MANY_UNREAD)
        self._replying = read > 0 or bool((self._unread_slots == 1).any())
        seen = strangers[:, self._paper_place]
        self._stranger_slots = np.where(seen, _STRANGER_SLOTS, np.maximum(self._stranger_slots - 1, 0))

    def strangers(self) -> list[Address]:
        """Those at shift 1, where most fixed tags are and the first addresses are granted."""
        return [*map(Address, np.flatnonzero(self._stranger_slots).tolist())]

    def rests_search(self) -> bool:
        """Ask once for each slot. The search would follow what cancelling leaves of the replies, at some cost."""
        self._in_turn = self._owed >= 1 or (self._in_turn and self._owed > 0)
        if rests := self._replying and not self._in_turn:
            self._owed += 1 / (_CROWDED_REST_SLOTS if self.crowded else _REST_SLOTS)
        else:
            self._owed = max(self._owed - 1 / _TURN_SLOTS, 0)
        return rests
