"""A power-of-two FFT that runs inside a kernel, on a symbol that is still in the processor's first cache.

SciPy's transform alone takes longer than the whole of the fused demodulator, which is why the project has one of
its own. It sees N samples as N/8 rows of eight lanes: a transform down the rows, twiddles, a transpose,
and a transform of eight across.
"""

from functools import cache

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Samples, kernel
from dsp.compiled.simd import WIDTH, Pairs, fetch, keep, pairs, transpose


@cache
def plan(size: int) -> tuple[Samples, Floats, Indices]:
    """The last three arguments of `transform`, for a power of two from 64 up."""
    rows = np.arange(size // WIDTH)
    bits = len(rows).bit_length() - 1
    order = np.array([int(f"{row:0{bits}b}"[::-1], 2) for row in rows])
    lanes = np.exp(-2j * np.pi * np.outer(rows, np.arange(WIDTH)) / size)
    lane_twiddles = np.stack([lanes.real, lanes.imag], axis=1, dtype=np.float32).ravel()
    return np.exp(-2j * np.pi * rows / len(rows)).astype(np.complex64), lane_twiddles, order


@kernel
def _four(a: Pairs, b: Pairs, c: Pairs, d: Pairs) -> tuple[Pairs, Pairs, Pairs, Pairs]:
    even_sum, even_difference, odd_sum, odd_difference = a + c, a - c, b + d, b - d
    turned = pairs(odd_difference.imag, 0.0 - odd_difference.real)
    return even_sum + odd_sum, even_difference + turned, even_sum - odd_sum, even_difference - turned


@kernel
def transform(window: Floats, spectrum: Floats, row_twiddles: Samples, lane_twiddles: Floats, order: Indices) -> None:
    """Fill `spectrum` from `window`, which is spoilt. Both are laid out for `dsp.compiled.simd.fetch`."""
    rows = len(order)
    span, stride = rows, 1
    while span >= 4:  # decimation in frequency, two stages at a time; the rows end up in bit-reversed order
        quarter = span // 4
        for offset in range(quarter):
            turn = np.uint64(offset * stride)
            once, twice, thrice = row_twiddles[turn], row_twiddles[turn + turn], row_twiddles[turn + turn + turn]
            for group in range(stride):
                first = group * span + offset
                second, third, fourth = first + quarter, first + 2 * quarter, first + 3 * quarter
                a, b, c, d = _four(
                    fetch(window, first), fetch(window, second), fetch(window, third), fetch(window, fourth)
                )
                if offset:
                    b, c, d = b * once, c * twice, d * thrice
                keep(window, first, a)
                keep(window, second, c)
                keep(window, third, b)
                keep(window, fourth, d)
        span, stride = quarter, 4 * stride
    if span == 2:
        for group in range(stride):
            a, b = fetch(window, 2 * group), fetch(window, 2 * group + 1)
            keep(window, 2 * group, a + b)
            keep(window, 2 * group + 1, a - b)

    blocks = rows // WIDTH
    for block in range(blocks):
        row = block * WIDTH
        x = transpose(
            (
                fetch(window, order[row]) * fetch(lane_twiddles, row),
                fetch(window, order[row + 1]) * fetch(lane_twiddles, row + 1),
                fetch(window, order[row + 2]) * fetch(lane_twiddles, row + 2),
                fetch(window, order[row + 3]) * fetch(lane_twiddles, row + 3),
                fetch(window, order[row + 4]) * fetch(lane_twiddles, row + 4),
                fetch(window, order[row + 5]) * fetch(lane_twiddles, row + 5),
                fetch(window, order[row + 6]) * fetch(lane_twiddles, row + 6),
                fetch(window, order[row + 7]) * fetch(lane_twiddles, row + 7),
            )
        )
        even, odd = _four(x[0], x[2], x[4], x[6]), _four(x[1], x[3], x[5], x[7])
        root_half = np.sqrt(0.5)
        turned = (
            odd[0],
            odd[1] * complex(root_half, -root_half),
            pairs(odd[2].imag, 0.0 - odd[2].real),
            odd[3] * complex(-root_half, -root_half),
        )
        for part in range(4):
            keep(spectrum, part * blocks + block, even[part] + turned[part])
            keep(spectrum, (part + 4) * blocks + block, even[part] - turned[part])
