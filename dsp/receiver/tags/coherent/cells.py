"""Between the nulls and the cells of any odd offset from the data, a block at a time, which stays in the nearest cache.

An echo `offset` subcarriers from the data puts data carrier k on null k + lane, where lane = (offset - 1) / 2.
A cell is one code in one block. Its last axis counts the data's carriers, and is 0 where the echo leaves the band.
Here every such axis is a whole number of vectors, and the nulls have a spare row before and after them.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.hadamard import butterflies
from dsp.compiled.kernel import Floats, Samples, inlined, kernel
from dsp.compiled.simd import WIDTH, Lanes, clip, conj, fill, load_mixed, pairs, powers, store_mixed, total

_LANES = np.arange(WIDTH, dtype=np.float32)


@inlined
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


@inlined
def _inside(at: int, first: int, stop: int) -> Lanes:
    """1 for those of the eight carriers from `at` that lie from `first` to `stop`, and 0 for the rest."""
    lanes = load_mixed(_LANES, 0)
    return clip(lanes + (at + 1 - first), 0.0, 1.0) * clip((stop - at) - lanes, 0.0, 1.0)


@kernel
def gather(nulls: Samples, data: Samples, block: int, offset: int, cells: Samples) -> None:
    """cells[p, k] = (1 / M) sum_m C[p, m] nulls[1 + block M + m, k + lane] conj(data[block M + m, k])."""
    codes, carriers = cells.shape
    (lane, first, stop), start, zero = in_band(offset, carriers), block * cells.size, fill(0.0)
    for k in range(0, carriers, WIDTH):
        if first - WIDTH < k < stop:
            share = _inside(k, first, stop) * (1 / codes)
            for at in range(k, cells.size, carriers):
                heard = load_mixed(nulls, start + carriers + lane + at)
                store_mixed(cells, at, heard * conj(load_mixed(data, start + at)) * share)
        else:
            for at in range(k, cells.size, carriers):
                store_mixed(cells, at, pairs(zero, zero))
    butterflies(cells.view(np.float32), 2 * carriers, codes)


@kernel
def subtract(cells: Samples, data: Samples, block: int, offset: int, nulls: Samples) -> None:
    """Take from `nulls` the echoes that `gather` would turn into these cells, which are used up."""
    codes, carriers = cells.shape
    (lane, first, stop), start = in_band(offset, carriers), block * cells.size
    butterflies(cells.view(np.float32), 2 * carriers, codes)
    for k in range(first - first % WIDTH, stop if first < stop else 0, WIDTH):
        inside = _inside(k, first, stop)
        for at in range(k, cells.size, carriers):
            echo, place = load_mixed(cells, at) * load_mixed(data, start + at), start + carriers + lane + at
            store_mixed(nulls, place, load_mixed(nulls, place) - echo * inside)


@inlined
def inner(cells: Samples, row: int, filters: Samples, tag: int) -> np.complex64:
    """cells[row] @ filters[tag]"""
    carriers, sums = filters.shape[1], pairs(fill(0.0), fill(0.0))
    for k in range(0, carriers, WIDTH):
        sums += load_mixed(cells, row * carriers + k) * load_mixed(filters, tag * carriers + k)
    return np.complex64(complex(total(sums.real), total(sums.imag)))


@inlined
def add_shape(cells: Samples, row: int, amplitude: complex, shapes: Samples, tag: int) -> None:
    """cells[row] += amplitude * shapes[tag]"""
    carriers = shapes.shape[1]
    for k in range(0, carriers, WIDTH):
        more = load_mixed(shapes, tag * carriers + k) * amplitude
        store_mixed(cells, row * carriers + k, load_mixed(cells, row * carriers + k) + more)


@inlined
def clear(cells: Samples) -> None:
    for at in range(0, cells.size, WIDTH):
        store_mixed(cells, at, pairs(fill(0.0), fill(0.0)))


@kernel
def match_filter(shapes: Samples, tag: int, weights: Floats, filters: Samples) -> np.float32:
    """Make filters[tag] give a cell's multiple of shapes[tag]. Return its noise gain."""
    start, norms = tag * len(weights), fill(0.0)
    for k in range(0, len(weights), WIDTH):
        norms += powers(load_mixed(shapes, start + k)) * load_mixed(weights, k)
    gain = np.float32(1) / (total(norms) + np.float32(1e-12))
    for k in range(0, len(weights), WIDTH):
        store_mixed(filters, start + k, conj(load_mixed(shapes, start + k)) * (load_mixed(weights, k) * gain))
    return gain
