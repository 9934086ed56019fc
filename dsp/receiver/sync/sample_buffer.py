"""The receiver's input: the latest samples, addressed by their index in the stream."""

from typing import cast

import numpy as np

from dsp.compiled.kernel import Counts, Floats, Samples, kernel

_LARGEST = np.float32(1e15)  # anything larger would overflow when squared and summed


class SampleBuffer:
    """Holds the samples from `first` up to `end`. Silence stands before the stream, and for NaN and infinity.

    The latest chunk is read where it lies, so most samples of a long one are never copied. Call `own` before the
    chunk's owner may change it. A stream of `Counts` is kept as that, at half the size.
    """

    def __init__(self, lead_samples: int) -> None:
        self.first, self.end = -lead_samples, 0
        self._held: np.ndarray = np.zeros(lead_samples, np.complex64)
        self._held_from, self._held_to = self.first, 0
        self._chunk = self._held[:0]

    def append(self, chunk: Samples | Counts, known_finite: bool = False) -> int:
        """Return how many of the samples were not finite."""
        self.own()
        if chunk.dtype != self._held.dtype:
            if not self.end:
                self._held = np.zeros(len(self._held), chunk.dtype)
            else:
                self._held, chunk = to_samples(self._held), to_samples(chunk)
        self._chunk = chunk
        self.end += len(chunk)
        if known_finite or is_finite(chunk):
            return 0
        valid = (np.abs(chunk.real) < _LARGEST) & (np.abs(chunk.imag) < _LARGEST)
        self._chunk = np.where(valid, chunk, np.complex64(0))
        return len(chunk) - int(valid.sum())

    def append_silence(self, count: int) -> None:
        self.append(np.zeros(count, self._held.dtype), known_finite=True)

    def own(self) -> None:
        """Copy what has not been released of the latest chunk."""
        self._hold(self.end)
        self._chunk = self._held[:0]

    def view(self, start: int, stop: int) -> Samples:
        """Valid until the next call of any method."""
        return to_samples(self.stored(start, stop)[: stop - start])

    def stored(self, start: int, stop: int) -> Samples | Counts:
        """As they are kept, and with all that follows them in one piece. Valid as `view` is."""
        if start < self.first or stop > self.end:
            raise IndexError(f"samples {start} to {stop} are not within {self.first} to {self.end}")
        chunk_from = self.end - len(self._chunk)
        if start >= chunk_from:
            return self._chunk[start - chunk_from :]
        self._hold(stop)
        return self._held[start - self._held_from : self._held_to - self._held_from]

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
                self._held = np.empty(3 * (stop - self.first), self._held.dtype)
            self._held[: len(kept)] = kept
            self._held_from = self.first
        chunk_from = self.end - len(self._chunk)
        target = self._held[self._held_to - self._held_from : stop - self._held_from]
        target[:] = self._chunk[self._held_to - chunk_from : stop - chunk_from]
        self._held_to = stop


def to_samples(values: Samples | Counts) -> Samples:
    if values.dtype == np.complex64:
        return cast(Samples, values)
    floats = values.view(np.int16).astype(np.float32)  # in two steps, which NumPy takes faster than one
    floats *= np.float32(2**-15)
    return floats.view(np.complex64)


def is_finite(chunk: Samples | Counts) -> bool:
    return chunk.dtype == np.int32 or _all_finite(chunk.view(np.float32))


@kernel
def _all_finite(values: Floats) -> bool:
    finite = True
    for n in range(len(values)):
        finite &= abs(values[n]) < _LARGEST
    return finite
