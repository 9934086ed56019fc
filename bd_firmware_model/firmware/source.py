"""The symbols that a tag has to send: its messages in packets, a known pattern, or random bits."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from bd_firmware_model.protocol.patterns import PATTERNS
from dsp.waveform.address import Address
from dsp.waveform.tag.codec import Codec, Symbols
from dsp.waveform.tag.formats import codec_for
from dsp.waveform.tag.packet import SEQUENCE_NUMBERS

_RANDOM_BITS = 1024  # drawn at a time
_PATTERN_STRIDE_BITS = 37  # each shift starts elsewhere, so that tags which share a code are not in lockstep


class EndedPacket(NamedTuple):
    sequence: int
    due_s: float | None  # of a timed message
    first_block: int  # counted from the first of the `take` in which it ended, so it may be negative


class Outbox:
    """Messages that wait their turn: each of `waiting` and of `timed` once, and otherwise those that are repeated.

    Attributes:
        due_s: the time of the last that was taken, if it had one.
    """

    def __init__(
        self, repeated: Sequence[bytes] = (), timed: Callable[[], tuple[float, bytes] | None] = lambda: None
    ) -> None:
        self.waiting: deque[bytes] = deque()
        self.due_s: float | None = None
        self._repeated, self._timed = cycle(repeated), timed
        self._instead: bytes | None = None

    def rewrite(self, message: bytes) -> None:
        """From now on, this goes out in the place of each message."""
        self._instead = message

    def take(self) -> bytes | None:
        timed = (None, self.waiting.popleft()) if self.waiting else self._timed()
        self.due_s, message = timed or (None, next(self._repeated, None))
        return None if message is None else self._instead or message


class SymbolSource:
    """An endless stream. Packets follow each other with no pause, across frames. With none to send, the tag absorbs.

    Attributes:
        powered_blocks: in each `take`, the tag absorbs after this many; None for no limit.
        on_packet: is told of each packet whose last symbol has been taken.
    """

    def __init__(
        self, codec: Codec, messages: bytes | Outbox | None, pattern: str | None, rng: np.random.Generator
    ) -> None:
        self.symbols_sent = 0
        self.packets_sent = 0  # to their last symbol
        self.message_bytes_sent = 0  # in those
        self.powered_blocks: int | None = None
        self.on_packet: Callable[[EndedPacket], None] | None = None
        self.codec, self._pattern, self._rng = codec, pattern, rng
        self._outbox = Outbox([messages]) if isinstance(messages, bytes) else messages
        self._message: bytes | None = None  # from when it leaves the outbox until its packet has ended
        self._run = b""  # its symbols
        self._place = 0

    @property
    def address(self) -> Address:
        return self.codec.address

    @property
    def bits_sent(self) -> int:
        return self.symbols_sent * self.codec.modulation.bits_per_symbol

    @property
    def under_way(self) -> bool:
        return self._place > 0

    @property
    def holds_message(self) -> bool:
        """One has left the outbox, and its packet has not begun."""
        return self._message is not None and not self._place

    def waiting_bytes(self) -> int | None:
        """The length of the message that is under way or next, if there is one."""
        if self._message is None and self._outbox:
            self._message = self._outbox.take()
        return None if self._message is None else len(self._message)

    def take_bytes(self, count: int) -> bytes:
        """As `take`, but quick within a packet, where most frames of a long code lie. A crowd calls it for each tag."""
        start, stop = self._place, self._place + count
        if start and stop < len(self._run) and self.powered_blocks == count:
            self._place, self.symbols_sent = stop, self.symbols_sent + count
            return self._run[start:stop]
        return self.take(count).tobytes()

    def take(self, count: int, room_blocks: float = math.inf) -> Symbols:
        """The next `count` symbols. It begins only a packet that will end within `room_blocks` of the first."""
        symbols = bytearray(count)  # ABSORB
        done, stop = 0, count if self.powered_blocks is None else min(count, self.powered_blocks)
        while done < stop:
            self._run = run = self._run or self._next_run()
            if not run or (not self._place and done + len(run) > room_blocks):
                break
            part = run[self._place : self._place + stop - done]
            symbols[done : done + len(part)] = part
            done, self._place = done + len(part), self._place + len(part)
            if self._place == len(run):
                self._end_run(first_block=done - len(run))
        self.symbols_sent += done
        return np.frombuffer(symbols, np.uint8)

    def rewind(self) -> None:
        """Start the packet again, after a silence has broken it."""
        if self._outbox:
            self._place = 0

    def tune(self, address: Address) -> None:
        """Move to another address. A packet that is under way starts again there."""
        self.codec = codec_for(address, self.codec.modulation, "convolutional" if self.codec.coded else "none")
        self._run, self._place = b"", 0

    def _next_run(self) -> bytes:
        codec = self.codec
        if self._outbox:
            self.waiting_bytes()
            message = self._message
            return b"" if message is None else codec.encode(self.packets_sent % SEQUENCE_NUMBERS, message).tobytes()
        if self._pattern is not None:
            bits = np.roll(PATTERNS[self._pattern](), -_PATTERN_STRIDE_BITS * (codec.address.shift - 1))
            return codec.modulate(np.tile(bits, codec.modulation.bits_per_symbol)).tobytes()
        return codec.modulate(self._rng.random(_RANDOM_BITS) < 0.5).tobytes()

    def _end_run(self, first_block: int) -> None:
        if self._outbox and self._message is not None:
            if self.on_packet:
                self.on_packet(EndedPacket(self.packets_sent % SEQUENCE_NUMBERS, self._outbox.due_s, first_block))
            self.packets_sent += 1
            self.message_bytes_sent += len(self._message)
        self._message, self._run, self._place = None, b"", 0
