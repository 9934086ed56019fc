"""Between the nulls and the cells of any odd offset from the data.

An echo `offset` subcarriers from the data puts data carrier k on null k + lane, where lane = (offset - 1) / 2.
A cell is one code in one block. Its last axis counts the data's carriers, and is 0 where the echo leaves the band.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.hadamard import butterflies
from dsp.compiled.kernel import Floats, Samples, kernel


@kernel
def in_band(offset: int, carriers: int) -> tuple[int, int, int]:
    """(the lane, the first carrier whose echo is on a null, the carrier after the last)."""
    lane = (offset - 1) // 2
    first = min(max(0, -lane), carriers)
    return lane, first, max(first, min(carriers, carriers - lane))


@kernel
def carrier_weights(null_weights: Floats, active: Floats, offset: int) -> Floats:
    """[carrier]: the weight of the null on which each one's echo lands."""
    guard(len(null_weights) == len(active))
    lane, first, stop = in_band(offset, len(active))
    weights = np.zeros(len(active), np.float32)
    for k in range(first, stop):
        weights[k] = null_weights[k + lane] * active[k]
    return weights


@kernel
def gather(nulls: Samples, data: Samples, offset: int, cells: Samples) -> None:
    """cells[b, p, k] = (1 / M) sum_m C[p, m] nulls[b M + m, k + lane] conj(data[b M + m, k])."""
    blocks, codes, carriers = cells.shape
    guard(nulls.shape == data.shape == (blocks * codes, carriers))
    lane, first, stop = in_band(offset, carriers)
    chips, share = cells.reshape(-1), np.float32(1 / codes)
    # One long loop vectorises best. What it carries from one symbol into the next is then wiped.
    out, sent, heard = chips[first : len(chips) - carriers + stop], data.reshape(-1)[first:], nulls.reshape(-1)
    heard = heard[first + lane :]
    for n in range(len(out) if first < stop else 0):
        value = heard[n] * sent[n].conjugate()
        out[n] = complex(value.real * share, value.imag * share)
    _wipe(cells, first, stop)
    butterflies(chips.view(np.float32), 2 * carriers, codes)


@kernel
def subtract(cells: Samples, data: Samples, offset: int, nulls: Samples) -> None:
    """Take from `nulls` the echoes that `gather` would turn into these cells, which are used up."""
    blocks, codes, carriers = cells.shape
    guard(nulls.shape == data.shape == (blocks * codes, carriers))
    lane, first, stop = in_band(offset, carriers)
    chips = cells.reshape(-1)
    butterflies(chips.view(np.float32), 2 * carriers, codes)
    _wipe(cells, first, stop)
    echo, sent, heard = chips[first : len(chips) - carriers + stop], data.reshape(-1)[first:], nulls.reshape(-1)
    heard = heard[first + lane :]
    for n in range(len(echo) if first < stop else 0):
        heard[n] -= echo[n] * sent[n]


@kernel
def inner(cell: Samples, matched: Samples) -> np.complex64:
    real, imag = np.float32(0), np.float32(0)
    for k in range(len(matched)):
        term = cell[k] * matched[k]
        real, imag = real + term.real, imag + term.imag
    return np.complex64(complex(real, imag))


@kernel
def matched_filters(shapes: Samples, weights: Floats) -> tuple[Samples, Floats]:
    """For each row of `shapes`: the filter that gives a cell's multiple of it, and that filter's noise gain."""
    guard(shapes.shape[1] == len(weights))
    filters, gains = np.empty_like(shapes), np.empty(len(shapes), np.float32)
    for row, shape in enumerate(shapes):
        norm = np.float32(1e-12)
        for k in range(len(shape)):
            norm += weights[k] * (shape[k].real ** 2 + shape[k].imag ** 2)
        gains[row] = 1 / norm
        for k in range(len(shape)):
            filters[row, k] = complex(shape[k].real * weights[k] / norm, -shape[k].imag * weights[k] / norm)
    return filters, gains


@kernel
def _wipe(cells: Samples, first: int, stop: int) -> None:
    for row in cells.reshape(-1, cells.shape[2]):
        for k in range(first):
            row[k] = 0
        for k in range(stop, len(row)):
            row[k] = 0
