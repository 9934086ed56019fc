"""The reader: it takes what the receiver heard, and gives orders for the transmitter.

The receiver hears the downlink too. So the reader knows which of its orders went out and when, and gives again those
that did not. Its only clock is the frames' numbers.
"""

import math
import secrets
from collections.abc import Iterable

from dsp.access.commands import Commands, CommandState
from dsp.access.grants import Grants
from dsp.access.load import LoadControl
from dsp.access.orders import Orders
from dsp.access.reports import AccessReport, Slot
from dsp.waveform.access.downlink import ACK_BYTES, LEAD_FRAMES, Downlink, opening_page
from dsp.waveform.access.ids import handle_of
from dsp.waveform.access.reply import slot_frames
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform

__all__ = ["CommandState", "Reader"]

# The reader aims at one reply for each address. But replies on other shifts interfere, and the most are read when they
# take this share of a block's dimensions, chips times nulls. Empirical, for tags that are spread over 20 dB.
_BEST_LOAD = 0.23
_LONGEST_LOOP_S = 0.8  # from giving an order to the air; two Plutos' buffers take up to 0.5 s


def aimed_replies(waveform: Waveform, addresses: int) -> float:
    """In a slot."""
    return min(addresses, _BEST_LOAD * waveform.code_length * waveform.active_carriers)


class Reader:
    """
    Args:
        taken: the addresses of the fixed tags.
        addresses: the most that a page offers.
        run: 1 to 65535. It must differ from the last that the tags heard, so it is drawn at random unless given.

    Attributes:
        page: the latest that was ordered.
    """

    def __init__(
        self, waveform: Waveform, taken: Iterable[Address] = (), addresses: int | None = None, run: int | None = None
    ) -> None:
        self._waveform, self._taken, self._addresses = waveform, set(taken), addresses
        self._run = run or 1 + secrets.randbelow(2**16 - 1)
        self.page = opening_page(waveform, self._taken, addresses)._replace(run=self._run)
        loop_frames = math.ceil(_LONGEST_LOOP_S * waveform.sample_rate_hz / waveform.frame_samples)
        self._loop_frames = loop_frames + slot_frames(waveform)  # a frame is reported only when its slot ends
        self._commands = Commands(self._run, slot_frames(waveform), self._loop_frames)
        self._load = LoadControl()
        self._ids: dict[int, str] = {}  # by handle
        self._now = 0
        self._start_clock()

    def _start_clock(self) -> None:
        self._grants = Grants(self._waveform, self._run, self._loop_frames)
        self._ordered: dict[int, int] = {}  # by handle, when its acknowledgement was, until that is heard on the air
        self._silenced: dict[int, int] = {}  # by handle, the last frame that acknowledged it
        self._done_before = 0  # an acknowledgement that was ordered before this frame is no longer in the queue
        self._shifts_on_air: tuple[int, ...] = ()
        self._commands.restart_clock()

    def send(self, tag_id: str, text: str) -> None:
        """Queue a command. It goes out once its tag has been heard. Raises ValueError for one that cannot be sent."""
        self._commands.add(tag_id, text)

    def commands(self) -> list[CommandState]:
        """The latest that were acknowledged, and all that were not."""
        return self._commands.states()

    def hear(self, report: AccessReport | None) -> Orders | None:
        if report is None:
            return None
        if report.last_frame < self._now - self._loop_frames:  # the transmitter has started again
            self._start_clock()
        now = self._now = report.last_frame
        for slot in report.slots:
            self._load.observe(slot)
        for number, downlink in report.downlinks:
            self._note_downlink(number, downlink)
        for tag_id in report.delivered:
            self._grants.note_delivery(tag_id)
        for slot in report.slots:
            self._note_replies(slot)
        fixed, paged = self._taken.union(report.fixed), {*self.page.shifts, *self._shifts_on_air}
        grants = self._grants.orders(now, fixed, paged)
        page = opening_page(self._waveform, [*fixed, *self._grants.reserved(fixed)], self._addresses)
        backoff = self._load.backoff(aimed_replies(self._waveform, page.addresses))
        self.page = page._replace(run=self._run, backoff=page.backoff if backoff is None else backoff)
        acks = tuple(handle for slot in report.slots for handle in self._acknowledge(slot))
        return Orders(self.page, acks, grants, self._commands.orders(now))

    def _note_downlink(self, number: int, downlink: Downlink) -> None:
        self._shifts_on_air = downlink.page.shifts
        if downlink.room_bytes >= ACK_BYTES:
            self._done_before = max(self._done_before, number - self._loop_frames)
        if downlink.page.run != self._run:
            return
        self._load.note_silenced(len(downlink.acks) + len(downlink.grants))
        for handle in downlink.acks:
            self._done_before, self._silenced[handle] = max(self._done_before, self._ordered.pop(handle, 0)), number
        for grant in downlink.grants:
            self._silenced[grant.handle] = number
            self._grants.note_aired(self._ids.get(grant.handle, ""), grant, number)
        for command in downlink.commands:
            self._commands.note_aired(command, number)

    def _note_replies(self, slot: Slot) -> None:
        ours = slot.page is not None and slot.page.run == self._run
        for reply, *_ in slot.replies:
            self._ids[handle_of(self._run, reply.id)] = reply.id
            self._commands.note_reply(reply if ours else reply._replace(last_command=0), slot.first_frame)
            self._grants.note_request(reply, slot.first_frame)

    def _acknowledge(self, slot: Slot) -> Iterable[int]:
        """Each reply, but for those that an acknowledgement or a grant is about to answer, or has crossed."""
        for reply, *_ in slot.replies:
            handle = handle_of(self._run, reply.id)
            queued = self._ordered.get(handle, -1) >= self._done_before or self._grants.is_served(reply.id)
            if not queued and self._silenced.get(handle, -LEAD_FRAMES) + LEAD_FRAMES <= slot.first_frame:
                self._ordered[handle] = self._now
                yield handle
