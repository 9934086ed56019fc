"""More for `dsp.compiled.eight`: `Lanes` as four complex values in memory's order, I then Q, which need no sorting."""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from dsp.compiled.eight import WIDTH, fill, load
from dsp.compiled.kernel import Floats, Indices, inlined
from dsp.compiled.lanes import LanesType, floats, shuffle
from dsp.compiled.simd import Lanes


@intrinsic
def times_j(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        swapped = shuffle(builder, given[0], given[0], [lane ^ 1 for lane in range(WIDTH)])
        return builder.fmul(swapped, floats(WIDTH)([-1.0, 1.0] * (WIDTH // 2)))

    return LanesType(WIDTH)(LanesType(WIDTH)), generate


@inlined
def weigh(samples: Floats, first: int, lags: Indices, gains: Floats) -> tuple[Lanes, Lanes]:
    """sum_p gains[p] samples[n + lags[p]], for the eight n from `first`. Both arrays are I, Q, I, Q."""
    low = high = low_across = high_across = fill(0.0)
    for path in range(len(lags)):
        index = 2 * (first + lags[path])
        early, late = load(samples, index), load(samples, index + WIDTH)
        real, imag = gains[np.uint64(2 * path)], gains[np.uint64(2 * path + 1)]
        low, high = low + early * real, high + late * real
        low_across, high_across = low_across + early * imag, high_across + late * imag
    return low + times_j(low_across), high + times_j(high_across)
