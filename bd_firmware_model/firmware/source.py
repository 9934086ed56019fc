"""The bits that a tag has to send: its message in packets, a known pattern, or random bits."""

import numpy as np

from bd_firmware_model.protocol import packet
from bd_firmware_model.protocol.patterns import PATTERNS
from dsp.compiled.kernel import Flags

_RANDOM_BITS = 1024  # drawn at a time


class BitSource:
    """An endless stream. Packets follow each other with no pause, across frames."""

    def __init__(self, code: int, message: bytes | None, pattern: str | None, rng: np.random.Generator) -> None:
        self.bits_sent = 0
        self.packets_sent = 0  # to their last bit
        self._code, self._message, self._pattern, self._rng = code, message, pattern, rng
        self._run = self._next_run()
        self._place = 0

    def take(self, count: int) -> Flags:
        bits = np.empty(count, np.bool_)
        done = 0
        while done < count:
            part = self._run[self._place : self._place + count - done]
            bits[done : done + len(part)] = part
            done += len(part)
            self._place += len(part)
            if self._place == len(self._run):
                self.packets_sent += self._message is not None
                self._run, self._place = self._next_run(), 0
        self.bits_sent += count
        return bits

    def rewind(self) -> None:
        """Start the packet again, after a silence has broken it."""
        if self._message is not None:
            self._place = 0

    def _next_run(self) -> Flags:
        if self._message is not None:
            return packet.to_bits(packet.encode(self._code, self.packets_sent % packet.SEQUENCE_NUMBERS, self._message))
        if self._pattern is not None:
            return PATTERNS[self._pattern]()
        return self._rng.random(_RANDOM_BITS) < 0.5
