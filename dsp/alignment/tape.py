"""The recent past of a stream, by sample index."""

import numpy as np

from dsp.compiled.kernel import Samples


class Tape:
    """Holds the last `capacity` samples. Whatever it does not hold reads as silence.

    >>> tape = Tape(4)
    >>> tape.append(np.arange(1, 7, dtype=np.complex64))
    >>> tape.read(1, 6).real.tolist()
    [0.0, 3.0, 4.0, 5.0, 6.0, 0.0]
    """

    def __init__(self, capacity: int) -> None:
        self.start = self.stop = 0
        self._ring = np.zeros(capacity, np.complex64)

    def append(self, chunk: Samples) -> None:
        self.stop += len(chunk)
        self.start = max(self.start, self.stop - len(self._ring))
        kept = chunk[-len(self._ring) :]
        first, second = self._pieces(self.stop - len(kept), len(kept))
        first[:], second[:] = kept[: len(first)], kept[len(first) :]

    def skip_to(self, index: int) -> None:
        """Forget everything, and go on from `index`."""
        self.start = self.stop = index

    def holds(self, start: int, count: int) -> bool:
        return self.start <= start and start + count <= self.stop

    def read(self, start: int, count: int) -> Samples:
        out = np.zeros(count, np.complex64)
        low, high = max(start, self.start), min(start + count, self.stop)
        if low < high:
            np.concatenate(self._pieces(low, high - low), out=out[low - start : high - start])
        return out

    def _pieces(self, start: int, count: int) -> tuple[Samples, Samples]:
        first = self._ring[start % len(self._ring) :][:count]
        return first, self._ring[: count - len(first)]
