"""What a tag with an ID does: it replies until it is acknowledged, sends on a granted address, and takes commands.

docs/random-access.md has the rules. firmware/core follows the same ones in C, with the same random numbers.
"""

from collections import deque

import numpy as np

from bd_firmware_model.firmware.source import SymbolSource
from dsp.waveform.access import reply
from dsp.waveform.access.downlink import (
    CHANCE_BITS,
    LEAD_FRAMES,
    NO_READER,
    PAGE_FRAMES,
    PATIENCE_FRAMES,
    Downlink,
    Page,
    chance,
    usable_shifts,
)
from dsp.waveform.access.ids import handle_of
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import ABSORB, Symbols

KEPT_COMMANDS = 1000
_WORD = 2**32 - 1


class Joiner:
    """Call `take` for each frame, and `hear` with the downlink of frame n just before the `take` of frame n + 2.

    Attributes:
        address: on which the symbols of the last `take` go out.
        joined: the reader has acknowledged its ID in this run.
        owes_reply: the reader has yet to acknowledge its ID, or the last command that it took.
        grant_frames: for how many more frames it holds `granted`.
        received: the texts of the last commands that it took.
    """

    def __init__(self, waveform: Waveform, tag_id: str, source: SymbolSource) -> None:
        """`source` has its messages, and is tuned to each address that is granted."""
        self._id, self._source = tag_id, source
        self._slot_frames, self._shifts = reply.slot_frames(waveform), usable_shifts(waveform)
        self._codes = len(waveform.chips)
        self._random = handle_of(NO_READER, tag_id) or 1
        self._page: Page | None = None
        self._handle = self._page_frames = self._slot_frame = self._last_command = 0
        self._asked, self._patience_frames = False, 0  # its last reply asked for an address; it waits for its turn
        self._reply: Symbols = np.empty(0, np.uint8)  # what is left of it
        self._silence = np.full(waveform.blocks_per_frame, ABSORB, np.uint8)
        self._silence.flags.writeable = False
        self.address = self.granted = source.codec.address
        self.joined, self.owes_reply, self.grant_frames = False, True, 0
        self.received: deque[bytes] = deque(maxlen=KEPT_COMMANDS)
        self.commands_taken = self.replies_sent = 0

    def hear(self, downlink: Downlink) -> None:
        page = downlink.page
        if self._page is None or page.run != self._page.run:
            self._handle, self._last_command = handle_of(page.run, self._id), 0
            self.joined, self.owes_reply = False, True
            self._asked, self._patience_frames = False, 0
            self._drop_grant()
        self._page, self._page_frames = page, PAGE_FRAMES
        self._slot_frame = (downlink.slot_frame + LEAD_FRAMES) % self._slot_frames
        if self._handle in downlink.acks:
            self.joined, self.owes_reply = True, False
            if self._asked:
                self._patience_frames = PATIENCE_FRAMES
        for handle, address, frames in downlink.grants:
            if handle == self._handle and self._can_use(address):
                if address != self.granted or not frames:
                    self._source.tune(address)
                self.granted, self.grant_frames = address, frames
                self.joined, self.owes_reply = True, False
                self._asked, self._patience_frames = False, 0
        for handle, sequence, text in downlink.commands:
            if handle == self._handle:
                self.owes_reply = True
                if sequence != self._last_command:
                    self._last_command, self.commands_taken = sequence, self.commands_taken + 1
                    self.received.append(text)

    def take(self, count: int) -> Symbols:
        """The symbols of a frame, which has `count` blocks."""
        if not self._slot_frame and self._page_frames and not len(self._reply) and not self._source.under_way:
            self._contend(self.grant_frames * count)
        if len(self._reply):
            symbols, part, self._reply = self._silence.copy(), self._reply[:count], self._reply[count:]
            part = part[: self._source.powered_blocks]
            symbols[: len(part)] = part
        elif self.grant_frames:
            self.address = self.granted
            symbols = self._source.take(count, room_blocks=0 if self.owes_reply else self.grant_frames * count)
        else:
            symbols = self._silence
        self._slot_frame = (self._slot_frame + 1) % self._slot_frames
        self._page_frames -= self._page_frames > 0
        self._patience_frames -= self._patience_frames > 0
        if self.grant_frames > 1:
            self.grant_frames -= 1
        elif self.grant_frames:
            self._drop_grant()
        return symbols

    def take_bytes(self, count: int) -> bytes:
        return self.take(count).tobytes()

    def rewind(self) -> None:
        """It has lost the marks, and with them its count of the frames."""
        self._drop_grant()
        self._page_frames, self._reply = 0, self._reply[:0]

    def _drop_grant(self) -> None:
        self.grant_frames = 0
        self._source.rewind()

    def _contend(self, granted_blocks: int) -> None:
        """Begin a reply, if it has a reason and the draw lets it."""
        page, codec, wanted = self._page, self._source.codec, self._source.waiting_bytes()
        if wanted is not None and codec.packet_symbols(wanted) <= granted_blocks:
            wanted = None
        asks = wanted is not None and not self._patience_frames
        if page is None or not (self.owes_reply or asks) or not page.addresses:
            return
        if (draw := self._next_random()) >> (32 - CHANCE_BITS) >= chance(page.backoff):
            return
        high, low = divmod(self._next_random(), 1 << 16)
        address = Address(1 + (low * page.codes >> 16), page.shifts[high * len(page.shifts) >> 16])
        if self._can_use(address):
            fields = reply.Reply(self._id, self._last_command, wanted, codec.modulation, codec.coded)
            self.address, self._reply = address, reply.symbols(address, draw & 255, fields)
            self.replies_sent, self._asked = self.replies_sent + 1, wanted is not None

    def _can_use(self, address: Address) -> bool:
        return address.code < self._codes and address.shift in self._shifts

    def _next_random(self) -> int:
        """Marsaglia's 32-bit xorshift."""
        state = self._random
        state ^= state << 13 & _WORD
        state ^= state >> 17
        self._random = state = state ^ (state << 5 & _WORD)
        return state
