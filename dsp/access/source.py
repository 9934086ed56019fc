"""The transmitter's side: it keeps the reader's orders, and fills each frame's downlink from them."""

from collections import deque
from collections.abc import Iterable
from itertools import islice

from dsp.access.orders import Orders
from dsp.waveform.access import downlink
from dsp.waveform.access.downlink import Command, Downlink, Grant
from dsp.waveform.access.reply import slot_frames
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform


class DownlinkQueue:
    """A transmitter's `DownlinkSource`. It holds one order of each kind for a tag, and sends the oldest first.

    Args:
        taken, addresses: as for `opening_page`.
    """

    def __init__(self, waveform: Waveform, taken: Iterable[Address] = (), addresses: int | None = None) -> None:
        self._slot_frames, self._page = slot_frames(waveform), downlink.opening_page(waveform, taken, addresses)
        self._arrived: deque[Orders] = deque()
        self._start_run()

    def take(self, orders: Orders) -> None:
        """Any thread may call this."""
        self._arrived.append(orders)

    def __call__(self, number: int) -> Downlink:
        while self._arrived:
            self._file(self._arrived.popleft())
        # The three kinds take turns at the first pick, so that none can starve another.
        frame, fillers = Downlink(self._page, number % self._slot_frames), (self._command, self._grant, self._ack)
        for turn in range(number, number + len(fillers)):
            frame = fillers[turn % len(fillers)](frame, number)
        return frame

    def _start_run(self) -> None:
        self._acks: dict[int, None] = {}  # by handle, like the next two
        self._grants: dict[int, Grant] = {}
        self._commands: dict[int, Command] = {}
        self._held: dict[Address, tuple[int, int]] = {}  # its last holder's handle, and the slot in which that ends

    def _file(self, orders: Orders) -> None:
        if orders.page.run != self._page.run:
            self._start_run()
        self._page = orders.page
        self._acks |= dict.fromkeys(orders.acks)
        for grant in orders.grants:
            self._grants[grant.handle] = grant
            self._acks.pop(grant.handle, None)  # which, after the grant, would tell the tag to wait
        self._commands |= {command.handle: command for command in orders.commands}

    def _ack(self, frame: Downlink, number: int) -> Downlink:
        acks = tuple(islice(self._acks, frame.room_bytes // downlink.ACK_BYTES))
        for handle in acks:
            del self._acks[handle]
        return frame._replace(acks=acks)

    def _grant(self, frame: Downlink, number: int) -> Downlink:
        """An address changes hands only between slots, however late its orders came."""
        slot = number // self._slot_frames
        for grant in list(self._grants.values()):
            if frame.room_bytes < downlink.GRANT_BYTES:
                break
            holder, last_slot = self._held.get(grant.address, (grant.handle, slot))
            if holder == grant.handle or last_slot < slot:
                self._held[grant.address] = grant.handle, grant.last_frame(number) // self._slot_frames
                frame = frame._replace(grants=(*frame.grants, self._grants.pop(grant.handle)))
        return frame

    def _command(self, frame: Downlink, number: int) -> Downlink:
        while command := next(iter(self._commands.values()), None):
            if frame.room_bytes < downlink.COMMAND_HEAD_BYTES + len(command.text):
                break
            frame = frame._replace(commands=(*frame.commands, self._commands.pop(command.handle)))
        return frame
