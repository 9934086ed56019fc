"""Samples of either type as one, so that the loop is compiled only once."""

from typing import NamedTuple, cast

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Counts, Samples, allocating, subroutine
from dsp.compiled.simd import WIDTH, load, store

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


@allocating
def after(stretch: Stretch, skipped: int) -> Stretch:
    return Stretch(stretch.samples[skipped:], stretch.counts[skipped:])


@allocating
def as_complex(stretch: Stretch, count: int) -> Samples:
    """The first `count` samples, and enough more to fill a vector."""
    (samples, counts), out = stretch, np.empty(-(-count // WIDTH) * WIDTH, np.complex64)
    guard(len(out) <= length(stretch))
    for n in range(0, len(out), WIDTH):
        store(out, n, load(counts, n) if len(counts) else load(samples, n))
    return out
