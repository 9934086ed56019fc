"""Samples of either type as one, so that the loop is compiled only once."""

from typing import NamedTuple, cast

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Counts, Samples, subroutine
from dsp.compiled.simd import WIDTH, Pairs, load, prefetch, store

_NO_SAMPLES, _NO_COUNTS = np.empty(0, np.complex64), np.empty(0, np.int32)


class Stretch(NamedTuple):
    """One of the two is empty."""

    samples: Samples
    counts: Counts


def stretch_of(values: Samples | Counts) -> Stretch:
    if values.dtype == np.int32:
        return Stretch(_NO_SAMPLES, cast(Counts, values))
    return Stretch(cast(Samples, values), _NO_COUNTS)


@subroutine
def length(stretch: Stretch) -> int:
    return len(stretch.samples) + len(stretch.counts)


@subroutine
def after(stretch: Stretch, skipped: int) -> Stretch:
    return Stretch(stretch.samples[skipped:], stretch.counts[skipped:])


@subroutine
def read(stretch: Stretch, at: int, ahead: int) -> Pairs:
    """Eight samples. Those so far `ahead` are asked for meanwhile."""
    if len(stretch.counts):
        prefetch(stretch.counts, at + ahead)
        return load(stretch.counts, at)
    prefetch(stretch.samples, at + ahead)
    return load(stretch.samples, at)


@subroutine
def as_complex(stretch: Stretch, count: int) -> Samples:
    """The first `count` samples, and up to seven more."""
    samples = np.empty(-(-count // WIDTH) * WIDTH, np.complex64)
    guard(len(samples) <= length(stretch))
    for n in range(0, len(samples), WIDTH):
        store(samples, n, read(stretch, n, count))
    return samples
