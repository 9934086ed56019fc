"""A power-of-two FFT that runs inside a kernel, on a symbol that is still in the processor's first cache.

SciPy's transform alone takes longer than the whole of the fused demodulator, which is why the project has one of
its own. It sees N samples as N/8 rows of eight lanes: a transform down the rows, twiddles, a transpose,
and a transform of eight across.
"""

from functools import cache

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Samples, inlined, kernel
from dsp.compiled.simd import MIXED, WIDTH, Pairs, fetch, keep, pairs, transpose

Eight = tuple[Pairs, ...]
_ROOT_HALF = 0.5**0.5
_SIXTEENTHS = tuple(np.exp(-2j * np.pi * np.arange(WIDTH) / 16).tolist())


@cache
def plan(size: int) -> tuple[Samples, Floats, Indices]:
    """The last three arguments of `transform`, for a power of two from 64 up."""
    rows = np.arange(size // WIDTH)
    bits = len(rows).bit_length() - 1
    order = np.array([int(f"{row:0{bits}b}"[::-1], 2) for row in rows])
    lanes = np.exp(-2j * np.pi * np.outer(rows, np.arange(WIDTH)) / size)
    lane_twiddles = np.stack([lanes.real, lanes.imag], axis=1, dtype=np.float32).ravel()
    return np.exp(-2j * np.pi * rows / len(rows)).astype(np.complex64), lane_twiddles, order


@cache
def halves_plan() -> Floats:
    """The twiddles of `transform_128`: [even or odd bins, row], each for `fetch`."""
    bins = np.arange(2 * WIDTH).reshape(WIDTH, 2).T.ravel()
    lanes = np.exp(-2j * np.pi * np.outer(bins, MIXED) / 128)
    return np.stack([lanes.real, lanes.imag], axis=1, dtype=np.float32).ravel()


@inlined
def _four(a: Pairs, b: Pairs, c: Pairs, d: Pairs) -> tuple[Pairs, Pairs, Pairs, Pairs]:
    even_sum, even_difference, odd_sum, odd_difference = a + c, a - c, b + d, b - d
    return (
        even_sum + odd_sum,
        _less_j(even_difference, odd_difference),
        even_sum - odd_sum,
        _plus_j(even_difference, odd_difference),
    )


@inlined
def _plus_j(a: Pairs, b: Pairs) -> Pairs:
    return pairs(a.real - b.imag, a.imag + b.real)


@inlined
def _less_j(a: Pairs, b: Pairs) -> Pairs:
    return pairs(a.real + b.imag, a.imag - b.real)


@inlined
def _eight(x: Eight) -> Eight:
    even, odd = _four(x[0], x[2], x[4], x[6]), _four(x[1], x[3], x[5], x[7])
    one, three = _less_j(odd[1], odd[1]) * _ROOT_HALF, _plus_j(odd[3], odd[3]) * _ROOT_HALF
    low = even[0] + odd[0], even[1] + one, _less_j(even[2], odd[2]), even[3] - three
    return low + (even[0] - odd[0], even[1] - one, _plus_j(even[2], odd[2]), even[3] + three)  # noqa: RUF005


@inlined
def _across(x: Eight, twiddles: Floats, row: int) -> Eight:
    """The second half of a transform, with the lanes in the order MIXED before and after."""
    y = transpose(
        (
            x[0] * fetch(twiddles, row),
            x[1] * fetch(twiddles, row + 1),
            x[4] * fetch(twiddles, row + 4),
            x[5] * fetch(twiddles, row + 5),
            x[2] * fetch(twiddles, row + 2),
            x[3] * fetch(twiddles, row + 3),
            x[6] * fetch(twiddles, row + 6),
            x[7] * fetch(twiddles, row + 7),
        )
    )
    return _eight((y[0], y[1], y[4], y[5], y[2], y[3], y[6], y[7]))


@inlined
def transform_128(window: Floats, twiddles: Floats, odd: bool) -> Eight:
    """The even or the odd bins of 128 samples, in registers, which saves the default waveform a quarter of the time.

    `window` has the sum of the samples' two halves, and then their difference. Lanes are in the order MIXED.
    """
    row = odd * WIDTH
    x = (
        fetch(window, row),
        fetch(window, row + 1),
        fetch(window, row + 2),
        fetch(window, row + 3),
        fetch(window, row + 4),
        fetch(window, row + 5),
        fetch(window, row + 6),
        fetch(window, row + 7),
    )
    if odd:
        w = _SIXTEENTHS
        x = (
            x[0],
            x[1] * w[1],
            x[2] * w[2],
            x[3] * w[3],
            pairs(x[4].imag, 0.0 - x[4].real),
            x[5] * w[5],
            x[6] * w[6],
            x[7] * w[7],
        )
    return _across(_eight(x), twiddles, row)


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
        for part, bins in enumerate(_eight(x)):
            keep(spectrum, part * blocks + block, bins)
