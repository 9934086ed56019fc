"""Values against time, in a fixed number of bins however long the stream is."""

import math

import numpy as np
from numpy.typing import ArrayLike

from dsp.compiled.kernel import Doubles


class Timeline:
    """Sums values of one shape into bins of time.

    When the stream outgrows the bins, a timeline that `rolls` forgets its oldest, and any other joins them in pairs.

    Args:
        bins: an even number.
        combine: np.add, or np.maximum for values that are never negative.
    """

    def __init__(
        self, bins: int, bin_samples: float, shape: tuple[int, ...], *, rolls: bool, combine: np.ufunc = np.add
    ) -> None:
        self.bin_samples = bin_samples
        self._rolls, self._combine = rolls, combine
        self._values, self._counts = np.zeros((bins, *shape)), np.zeros(bins)
        self._first_bin, self._used = 0, 1

    @property
    def span(self) -> tuple[float, float]:
        """The samples at which the bins in use begin and end."""
        return self._first_bin * self.bin_samples, (self._first_bin + self._used) * self.bin_samples

    @property
    def centres(self) -> Doubles:
        return (self._first_bin + np.arange(self._used) + 0.5) * self.bin_samples

    @property
    def values(self) -> Doubles:
        """[bin, ...]"""
        return self._values[: self._used]

    @property
    def counts(self) -> Doubles:
        """[bin], how many values went into each."""
        return self._counts[: self._used]

    def means(self) -> Doubles:
        """[bin, ...], NaN where there was no value."""
        return (self.values.T / np.where(self.counts, self.counts, np.nan)).T

    def add(self, samples: Doubles, values: ArrayLike) -> None:
        """`samples` [value] says when each of `values` [value, ...] holds."""
        if not len(samples):
            return
        self.reach(samples.max())
        bins = (samples.clip(0) // self.bin_samples).astype(np.int64) - self._first_bin
        for index, value in zip(bins.tolist(), np.asarray(values, float), strict=True):
            if index >= 0:
                self._values[index] = self._combine(self._values[index], value)
                self._counts[index] += 1

    def widen(self, size: int) -> None:
        """Let the values' last axis grow to this size."""
        if more := size - self._values.shape[-1]:
            self._values = np.concatenate([self._values, np.zeros((*self._values.shape[:-1], more))], axis=-1)

    def reach(self, sample: float) -> None:
        """Let time pass, with or without values."""
        bins = len(self._counts)
        while (needed := math.floor(sample // self.bin_samples) + 1 - self._first_bin) > bins:
            if self._rolls:
                self._first_bin += needed - bins
                self._keep(self._values[needed - bins :], self._counts[needed - bins :])
            else:
                self.bin_samples *= 2
                self._used = (self._used + 1) // 2
                values, counts = self._values, self._counts
                self._keep(self._combine(values[::2], values[1::2]), counts[::2] + counts[1::2])
        self._used = max(self._used, needed)

    def _keep(self, values: Doubles, counts: Doubles) -> None:
        for held, kept in ((self._values, values), (self._counts, counts)):
            held[: len(kept)] = kept
            held[len(kept) :] = 0
