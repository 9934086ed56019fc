"""An FFT that runs inside a kernel, on a symbol that is still in the processor's first cache.

SciPy's transform alone takes longer than the whole demodulator, which is why the project has one of its own. It sees N
samples as N/8 rows of eight lanes: a transform down the rows, twiddles, a transpose, and a transform of eight across.
Other sizes than the powers of two from 64 up go through two of those, by Bluestein's algorithm.
Where vectors have sixteen lanes, it transforms two signals side by side.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Samples, inlined, lean_kernel
from dsp.compiled.pool import aligned_zeros
from dsp.compiled.simd import WIDTH, Pairs, conj, fetch, keep, pairs, transpose

Eight = tuple[Pairs, ...]
ROW = 8  # samples
SIDE_BY_SIDE = WIDTH // ROW  # signals
_ROOT_HALF = 0.5**0.5


class BandTransform(NamedTuple):
    """Gives some neighbouring bins of a DFT. Complex values in `Floats` are laid out for `dsp.compiled.simd.fetch`."""

    length: int  # of the FFT, and of the arrays that it works in
    lowest_bin: int
    first_slot: int  # where `fetch` finds that bin, modulo the length
    row_twiddles: Samples
    lane_twiddles: Floats
    bit_reversed: Indices  # [row]
    chirps: Floats  # [before the first FFT, between the two, after the second], or no rows where one FFT does


@cache
def band_transform(size: int, lowest_bin: int, bins: int) -> BandTransform:
    direct = size >= ROW * ROW and size.bit_count() == 1 and lowest_bin % ROW == 0
    length = size if direct else max(1 << (size + bins - 2).bit_length(), ROW * ROW)
    rows, n = np.arange(length // ROW), np.arange(length)
    chirp = np.exp(-1j * np.pi * n**2 / size)
    before = chirp * np.exp(-2j * np.pi * n * lowest_bin / size) * (n < size)
    between = np.fft.fft(np.exp(1j * np.pi * np.where(n < bins, n, n - length) ** 2 / size)) / length
    return BandTransform(
        length,
        lowest_bin,
        first_slot=lowest_bin // ROW if direct else 0,
        row_twiddles=np.exp(-2j * np.pi * rows / len(rows)).astype(np.complex64),
        lane_twiddles=_for_fetch(np.exp(-2j * np.pi * np.outer(rows, np.arange(ROW)) / length)),
        bit_reversed=np.array([int(f"{row:0{len(rows).bit_length() - 1}b}"[::-1], 2) for row in rows]),
        chirps=_for_fetch(np.array([before, between, chirp])).reshape(3, -1)[: 0 if direct else 3],
    )


def _for_fetch(values: np.ndarray) -> Floats:
    vectors = np.tile(values.reshape(-1, ROW), SIDE_BY_SIDE)
    parts = aligned_zeros((len(vectors), 2, WIDTH), np.float32)
    parts[:, 0], parts[:, 1] = vectors.real, vectors.imag
    return parts.ravel()


@inlined
def transform_band(plan: BandTransform, window: Floats, spectrum: Floats) -> None:
    """Fill `spectrum` from the first samples of `window`, which is spoilt. The rest of it must be 0, and stays so."""
    slots, bluestein = plan.length // ROW, len(plan.chirps) > 0
    for slot in range(slots if bluestein else 0):
        keep(window, slot, fetch(window, slot) * fetch(plan.chirps, slot))
    fft(plan, window, spectrum)
    if bluestein:  # the inverse transform is the conjugate of the conjugate's
        for slot in range(slots):
            keep(window, slot, conj(fetch(spectrum, slot) * fetch(plan.chirps, slots + slot)))
        fft(plan, window, spectrum)
        for slot in range(slots):
            keep(spectrum, slot, conj(fetch(spectrum, slot)) * fetch(plan.chirps, 2 * slots + slot))
            keep(window, slot, pairs(0.0, 0.0))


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


@lean_kernel
def fft(plan: BandTransform, window: Floats, spectrum: Floats) -> None:
    """All `plan.length` bins. `window` is spoilt."""
    row_twiddles, lane_twiddles, order = plan.row_twiddles, plan.lane_twiddles, plan.bit_reversed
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

    blocks = rows // ROW
    for block in range(blocks):
        row = block * ROW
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
