"""The queues between a radio's converters and its client. They overflow and underflow as the real ones do."""

import errno
import threading
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sdr.radio.pluto.hardware import OVERFLOW, UNDERFLOW

Counts = NDArray[np.int16]  # [sample, I or Q]


class Buffer:
    """One opened stream. The air's thread is at one end and a client's connection at the other."""

    def __init__(self, samples: int, depth: int, start_delay: int, cyclic: bool = False) -> None:
        self.samples, self.cyclic = samples, cyclic
        self.skip = start_delay  # samples that pass the converter before the stream goes on
        self.closed = False
        self._depth = depth
        self._blocks: deque[Counts] = deque()
        self._changed = threading.Condition()

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()

    def _wait(self, holds: Callable[[], bool]) -> None:
        self._changed.wait_for(lambda: self.closed or holds())
        if self.closed:
            raise OSError(errno.EBADF, "another client took the buffer")

    def _skipped(self, count: int) -> int:
        skipped = min(self.skip, count)
        self.skip -= skipped
        return skipped


class ReceiveBuffer(Buffer):
    """Keeps the oldest blocks, however stale, and drops new samples while it is full."""

    _filling: Counts | None = None
    _filled = 0

    def capture(self, counts: Counts) -> int:
        """Take samples from the converter. Returns the status bits that this raised."""
        with self._changed:
            counts = counts[self._skipped(len(counts)) :]
            while len(counts):
                if len(self._blocks) >= self._depth:
                    return OVERFLOW
                if self._filling is None:
                    self._filling, self._filled = np.empty((self.samples, 2), np.int16), 0
                part = counts[: self.samples - self._filled]
                counts = counts[len(part) :]
                self._filling[self._filled : self._filled + len(part)] = part
                self._filled += len(part)
                if self._filled == self.samples:
                    self._blocks.append(self._filling)
                    self._filling = None
                    self._changed.notify_all()
        return 0

    def read(self) -> Counts:
        with self._changed:
            self._wait(lambda: len(self._blocks) > 0)
            return self._blocks.popleft()


class TransmitBuffer(Buffer):
    """Plays zeros while it is empty, which delays all that follows."""

    _played = 0

    def write(self, counts: Counts) -> None:
        with self._changed:
            if self.cyclic and self._blocks:
                raise OSError(errno.EBUSY, "a cyclic buffer takes one block")
            self._wait(lambda: len(self._blocks) < self._depth)
            self._blocks.append(counts)

    def play(self, count: int) -> tuple[Counts, int]:
        """The converter's next `count` samples, and the status bits that this raised."""
        counts = np.zeros((count, 2), np.int16)
        with self._changed:
            done = self._skipped(count) if self._blocks else 0
            if self.cyclic and self._blocks:
                places = self._played + np.arange(count - done)
                counts[done:] = self._blocks[0].take(places % len(self._blocks[0]), axis=0)
                self._played += count - done
                return counts, 0
            while done < count and self._blocks:
                part = self._blocks[0][self._played : self._played + count - done]
                counts[done : done + len(part)] = part
                done, self._played = done + len(part), self._played + len(part)
                if self._played == len(self._blocks[0]):
                    self._blocks.popleft()
                    self._played = 0
                    self._changed.notify_all()
        return counts, UNDERFLOW if done < count else 0
