"""The receiver's input: the latest samples, addressed by their index in the stream."""

import numpy as np

from dsp.kernel import Floats, Samples, kernel

_LARGEST = np.float32(1e15)  # anything larger would overflow when squared and summed


class SampleBuffer:
    """Holds the samples from `first` up to `end`. Silence stands before the stream, and for NaN and infinity."""

    def __init__(self, lead_samples: int) -> None:
        self.first, self.end = -lead_samples, 0
        self._held = np.zeros(lead_samples, np.complex64)
        self._held_from = self.first

    def append(self, chunk: Samples) -> int:
        """Return how many of the samples were not finite."""
        if self.end + len(chunk) - self._held_from > len(self._held):
            kept = self.view(self.first, self.end)
            if len(kept) + len(chunk) > len(self._held) // 2:
                self._held = np.empty(2 * (len(kept) + len(chunk)), np.complex64)
            self._held[: len(kept)] = kept
            self._held_from = self.first
        self.end += len(chunk)
        target = self.view(self.end - len(chunk), self.end)
        if not _copy_and_check(chunk.view(np.float32), target.view(np.float32)):
            return 0
        invalid = ~((np.abs(target.real) < _LARGEST) & (np.abs(target.imag) < _LARGEST))
        target[invalid] = 0
        return int(invalid.sum())

    def view(self, start: int, stop: int) -> Samples:
        if start < self.first or stop > self.end:
            raise IndexError(f"samples {start} to {stop} are not within {self.first} to {self.end}")
        return self._held[start - self._held_from : stop - self._held_from]

    def release(self, before: int) -> None:
        self.first = max(self.first, min(before, self.end))


@kernel
def _copy_and_check(source: Floats, target: Floats) -> bool:
    invalid = False
    for n in range(len(source)):
        target[n] = source[n]
        invalid |= not abs(source[n]) < _LARGEST
    return invalid
