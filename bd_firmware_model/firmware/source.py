"""The symbols that a tag has to send: its messages in packets, a known pattern, or random bits."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from bd_firmware_model.protocol.patterns import PATTERNS
from dsp.waveform.tag.codec import Codec, Symbols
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
        self._codec, self._pattern, self._rng = codec, pattern, rng
        self._outbox = Outbox([messages]) if isinstance(messages, bytes) else messages
        self._message: bytes | None = None  # that of the run
        self._run: Symbols | None = None
        self._place = 0

    @property
    def bits_sent(self) -> int:
        return self.symbols_sent * self._codec.modulation.bits_per_symbol

    def take(self, count: int) -> Symbols:
        if self._run is not None and (end := self._place + count) < len(self._run) and self.powered_blocks == count:
            self._place, self.symbols_sent = end, self.symbols_sent + count
            return self._run[end - count : end]  # as for most frames of a long code
        symbols = np.zeros(count, np.uint8)  # ABSORB
        done, stop = 0, count if self.powered_blocks is None else min(count, self.powered_blocks)
        while done < stop:
            if (run := self._next_run() if self._run is None else self._run) is None:
                break
            part = run[self._place : self._place + stop - done]
            symbols[done : done + len(part)] = part
            done += len(part)
            self._run, self._place = run, self._place + len(part)
            if self._place == len(run):
                if self.on_packet and self._outbox:
                    self.on_packet(
                        EndedPacket(self.packets_sent % SEQUENCE_NUMBERS, self._outbox.due_s, done - len(run))
                    )
                self.packets_sent += self._message is not None
                self.message_bytes_sent += len(self._message or b"")
                self._run, self._place = None, 0
        self.symbols_sent += done
        return symbols

    def rewind(self) -> None:
        """Start the packet again, after a silence has broken it."""
        if self._outbox:
            self._place = 0

    def _next_run(self) -> Symbols | None:
        codec = self._codec
        if self._outbox:
            self._message = message = self._outbox.take()
            return None if message is None else codec.encode(self.packets_sent % SEQUENCE_NUMBERS, message)
        if self._pattern is not None:
            bits = np.roll(PATTERNS[self._pattern](), -_PATTERN_STRIDE_BITS * (codec.address.shift - 1))
            return codec.modulate(np.tile(bits, codec.modulation.bits_per_symbol))
        return codec.modulate(self._rng.random(_RANDOM_BITS) < 0.5)
