"""Despreading, of all codes at once. A cell is one code in one block: its values across the nulls."""

from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.hadamard import butterflies
from dsp.compiled.kernel import FALSE, TRUE, Floats, Samples, kernel, subroutine
from dsp.compiled.simd import WIDTH, aligned, conj, load_mixed, powers, prefetch, store_mixed
from dsp.receiver.tags.reference import NullGrid
from dsp.receiver.tags.shifts import under_nulls
from dsp.waveform.codes import Codes
from dsp.waveform.numerology import Waveform


class Cells(NamedTuple):
    values: Samples  # [frame, block, code, null]: a reflecting tag's channel, and noise at 1/M of a null's power
    noise_gain: Floats  # [frame, block, null], by which taking out the data raised that noise; 1 for BPSK and QPSK


def despread(waveform: Waveform, grid: NullGrid, shift: int, residual: bool = False) -> Cells:
    """z[b, p, k] = (1 / M) sum_m C[p, m] y[b M + m, k] / x[b M + m, k], where x is what the tags echo onto null k.

    Under QAM, dividing by x raises the noise, but weighting by its conjugate lets tags leak into each other's codes. So
    that is done only with a `residual`, from which the tags have been cancelled.
    """
    (frames, _, nulls), constant_modulus = grid.nulls.shape, waveform.bits_per_carrier <= 2
    lane = (shift - 1) // 2 if constant_modulus and not waveform.empty_dc else 0  # the kernel's way saves a copy
    data = grid.incident if lane else under_nulls(waveform, shift, grid.incident)
    by_block = frames, waveform.blocks_per_frame, waveform.code_length, nulls
    if constant_modulus:
        noise_gain = np.ones((frames, waveform.blocks_per_frame, nulls), np.float32)
    elif residual:
        sizes = (data.real**2 + data.imag**2).reshape(by_block)
        noise_gain = 1 / sizes.mean(axis=2)
        data = (data.reshape(by_block) / (sizes * noise_gain[:, :, None])).reshape(data.shape)
    else:
        noise_gain = (1 / (data.real**2 + data.imag**2)).reshape(by_block).mean(axis=2)
    return Cells(divide_and_correlate(waveform.codes, grid.nulls, data, lane).reshape(by_block), noise_gain)


@kernel
def divide_and_correlate(codes: Codes, nulls: Samples, data: Samples, lane: int) -> Samples:
    """The sum of `despread`. The arrays are [frame, symbol, null]; in the result, each block's symbols are its codes.

    The data are moved up by `lane` nulls, as `under_nulls` would.

    >>> from dsp.waveform.codes import walsh_codes
    >>> nulls = np.complex64([2j, -2j, 2j, -2j]).repeat(4).reshape(1, 4, 4)
    >>> divide_and_correlate(walsh_codes(4), nulls, np.full_like(nulls, 1j), 0)[0, :, 0].real.tolist()
    [0.0, 2.0, 0.0, 0.0]
    """
    length, floats = len(codes.chips), aligned(2 * nulls.size)
    values, size, edge = floats.view(np.complex64), nulls[0].size, np.empty(WIDTH, np.complex64)
    piece = min(max(length, WIDTH) * nulls.shape[2], size)  # whole blocks and vectors, which stay in the nearest cache
    guard(data.shape == nulls.shape and nulls.shape[1] % length == size % piece == piece % WIDTH == 0)
    for frame in range(0, nulls.size, size):
        for first in range(0, size, piece):
            for at in range(first, first + piece, WIDTH):
                if 0 <= at - lane <= size - WIDTH:
                    sent = load_mixed(data, frame + at - lane)
                else:
                    for n in range(WIDTH):
                        edge[n] = data.flat[frame + (at + n - lane) % size]
                    sent = load_mixed(edge, 0)
                heard = load_mixed(nulls, frame + at)
                store_mixed(values, frame + at, heard * conj(sent) * ((1 / length) / powers(sent)))
                prefetch(values, frame + at)
            chips_to_codes(codes, floats[2 * (frame + first) : 2 * (frame + first + piece)], 2 * nulls.shape[2])
    return values.reshape(nulls.shape)


@subroutine
def chips_to_codes(codes: Codes, blocks: Floats, row: int) -> None:
    """Correlate whole blocks in place. `blocks` is flat, and each symbol takes `row` floats, in any order."""
    if codes.walsh:
        butterflies(blocks, row, len(codes.chips))
    else:
        _multiply(codes.correlators, FALSE, blocks, row)


@subroutine
def codes_to_chips(codes: Codes, blocks: Floats, row: int) -> None:
    """Spread whole blocks in place: M times the inverse of `chips_to_codes`."""
    if codes.walsh:
        butterflies(blocks, row, len(codes.chips))
    else:
        _multiply(codes.chips, TRUE, blocks, row)


@kernel
def _multiply(matrix: Floats, transposed: bool, blocks: Floats, row: int) -> None:
    length, given = len(matrix), np.empty(len(matrix) * row, np.float32)
    for first in range(0, len(blocks), length * row):
        for n in range(len(given)):
            given[n], blocks[np.uint64(first + n)] = blocks[np.uint64(first + n)], 0
        for code in range(length):
            for other in range(length):
                factor = matrix[other, code] if transposed else matrix[code, other]
                for k in range(row):
                    blocks[np.uint64(first + code * row + k)] += factor * given[np.uint64(other * row + k)]
