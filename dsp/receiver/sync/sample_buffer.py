"""The receiver's input: the latest samples, addressed by their index in the stream."""

import numpy as np

from dsp.compiled.kernel import Floats, Samples, kernel

_LARGEST = np.float32(1e15)  # anything larger would overflow when squared and summed


class SampleBuffer:
    """Holds the samples from `first` up to `end`. Silence stands before the stream, and for NaN and infinity.

    The latest chunk is read where it lies, so most samples of a long one are never copied. Call `own` before the
    chunk's owner may change it.
    """

    def __init__(self, lead_samples: int) -> None:
        self.first, self.end = -lead_samples, 0
        self._held = np.zeros(lead_samples, np.complex64)
        self._held_from, self._held_to = self.first, 0
        self._chunk = self._held[:0]

    def append(self, chunk: Samples, known_finite: bool = False) -> int:
        """Return how many of the samples were not finite."""
        self.own()
        self._chunk = chunk
        self.end += len(chunk)
        if known_finite or _all_finite(chunk.view(np.float32)):
            return 0
        valid = (np.abs(chunk.real) < _LARGEST) & (np.abs(chunk.imag) < _LARGEST)
        self._chunk = np.where(valid, chunk, np.complex64(0))
        return len(chunk) - int(valid.sum())

    def own(self) -> None:
        """Copy what has not been released of the latest chunk."""
        self._hold(self.end)
        self._chunk = self._held[:0]

    def view(self, start: int, stop: int) -> Samples:
        """Valid until the next call of any method."""
        if start < self.first or stop > self.end:
            raise IndexError(f"samples {start} to {stop} are not within {self.first} to {self.end}")
        chunk_from = self.end - len(self._chunk)
        if start >= chunk_from:
            return self._chunk[start - chunk_from : stop - chunk_from]
        self._hold(stop)
        return self._held[start - self._held_from : stop - self._held_from]

    def release(self, before: int) -> None:
        self.first = max(self.first, min(before, self.end))

    def _hold(self, stop: int) -> None:
        """Extend the copy up to `stop`."""
        if self._held_to <= self.first:
            self._held_from = self._held_to = self.first
        if stop <= self._held_to:
            return
        if stop - self._held_from > len(self._held):
            kept = self._held[self.first - self._held_from : self._held_to - self._held_from]
            if 2 * (stop - self.first) > len(self._held):
                self._held = np.empty(3 * (stop - self.first), np.complex64)
            self._held[: len(kept)] = kept
            self._held_from = self.first
        chunk_from = self.end - len(self._chunk)
        target = self._held[self._held_to - self._held_from : stop - self._held_from]
        target[:] = self._chunk[self._held_to - chunk_from : stop - chunk_from]
        self._held_to = stop


@kernel
def _all_finite(values: Floats) -> bool:
    total = np.float32(0)
    for n in range(len(values)):
        total += np.float32(0 if abs(values[n]) < _LARGEST else 1)
    return bool(total == 0)
