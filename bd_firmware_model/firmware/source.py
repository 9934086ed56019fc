"""The symbols that a tag has to send: its message in packets, a known pattern, or random bits."""

import numpy as np

from bd_firmware_model.protocol.codec import Codec, Symbols
from bd_firmware_model.protocol.packet import SEQUENCE_NUMBERS
from bd_firmware_model.protocol.patterns import PATTERNS

_RANDOM_BITS = 1024  # drawn at a time
_PATTERN_STRIDE_BITS = 37  # each shift starts elsewhere, so that tags which share a code are not in lockstep


class SymbolSource:
    """An endless stream. Packets follow each other with no pause, across frames."""

    def __init__(self, codec: Codec, message: bytes | None, pattern: str | None, rng: np.random.Generator) -> None:
        self.symbols_sent = 0
        self.packets_sent = 0  # to their last symbol
        self._codec, self._message, self._pattern, self._rng = codec, message, pattern, rng
        self._run = self._next_run()
        self._place = 0

    @property
    def bits_sent(self) -> int:
        return self.symbols_sent * self._codec.bits_per_symbol

    def take(self, count: int) -> Symbols:
        symbols = np.empty(count, np.uint8)
        done = 0
        while done < count:
            part = self._run[self._place : self._place + count - done]
            symbols[done : done + len(part)] = part
            done += len(part)
            self._place += len(part)
            if self._place == len(self._run):
                self.packets_sent += self._message is not None
                self._run, self._place = self._next_run(), 0
        self.symbols_sent += count
        return symbols

    def rewind(self) -> None:
        """Start the packet again, after a silence has broken it."""
        if self._message is not None:
            self._place = 0

    def _next_run(self) -> Symbols:
        if self._message is not None:
            return self._codec.encode(self.packets_sent % SEQUENCE_NUMBERS, self._message)
        if self._pattern is not None:
            bits = np.roll(PATTERNS[self._pattern](), -_PATTERN_STRIDE_BITS * (self._codec.address.shift - 1))
            return self._codec.modulate(np.tile(bits, self._codec.bits_per_symbol))
        return self._codec.modulate(self._rng.random(_RANDOM_BITS) < 0.5)
