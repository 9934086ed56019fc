"""The last 64 bits of something in one integer, the newest lowest."""

import numpy as np

from dsp.compiled.kernel import subroutine


@subroutine
def count_ones(bits: np.uint64) -> int:
    count = 0
    while bits:  # the compiler makes one instruction of this
        bits, count = bits & (bits - np.uint64(1)), count + 1
    return count


@subroutine
def prbs9_breaks(bits: np.uint64) -> np.uint64:
    """A one for each of the newest 55 that breaks the test pattern's rule."""
    return (bits ^ bits >> np.uint64(5) ^ bits >> np.uint64(9)) & np.uint64((1 << 55) - 1)
