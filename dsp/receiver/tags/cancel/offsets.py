"""Between the nulls and the cells of any odd offset from the data, a block at a time, which stays in the nearest cache.

An echo `offset` subcarriers from the data puts data carrier k on null k + lane, where lane = (offset - 1) / 2. Here a
cell's last axis counts the data's carriers, and is 0 where the echo leaves the band. Every such axis is a whole number
of vectors, and the nulls have a spare row before and after them.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Samples, inlined, kernel, subroutine
from dsp.compiled.simd import WIDTH, Lanes, clip, conj, fill, load_mixed, pairs, powers, store_mixed, total
from dsp.receiver.tags.despread import chips_to_codes, codes_to_chips
from dsp.waveform.codes import Codes

_LANES = np.arange(WIDTH, dtype=np.float32)


@inlined
def _in_band(offset: int, carriers: int) -> tuple[int, int, int]:
    """(the lane, the first carrier whose echo is on a null, the carrier after the last)."""
    lane = (offset - 1) // 2
    first = min(max(0, -lane), carriers)
    return lane, first, max(first, min(carriers, carriers - lane))


@kernel
def carrier_weights(null_weights: Floats, offset: int) -> Floats:
    """[carrier]: the weight of the null on which each one's echo lands. A carrier whose own null has none is empty."""
    lane, first, stop = _in_band(offset, len(null_weights))
    weights = np.zeros(len(null_weights), np.float32)
    for k in range(first, stop):
        weights[k] = null_weights[k + lane] if null_weights[k] else 0
    return weights


@inlined
def _inside(at: int, first: int, stop: int) -> Lanes:
    """1 for those of the eight carriers from `at` that lie from `first` to `stop`, and 0 for the rest."""
    lanes = load_mixed(_LANES, 0)
    return clip(lanes + (at + 1 - first), 0.0, 1.0) * clip((stop - at) - lanes, 0.0, 1.0)


@subroutine
def gather(codes: Codes, nulls: Samples, data: Samples, block: int, offset: int, cells: Samples) -> None:
    """cells[p, k] = (1 / M) sum_m C[p, m] nulls[1 + block M + m, k + lane] conj(data[block M + m, k])."""
    length, carriers = cells.shape
    (lane, first, stop), start, zero = _in_band(offset, carriers), block * cells.size, fill(0.0)
    guard(start + cells.size <= data.size == nulls.size - 2 * carriers)
    for k in range(0, carriers, WIDTH):
        if first - WIDTH < k < stop:
            share = _inside(k, first, stop) * (1 / length)
            for at in range(k, cells.size, carriers):
                heard = load_mixed(nulls, start + carriers + lane + at)
                store_mixed(cells, at, heard * conj(load_mixed(data, start + at)) * share)
        else:
            for at in range(k, cells.size, carriers):
                store_mixed(cells, at, pairs(zero, zero))
    chips_to_codes(codes, cells)


@subroutine
def subtract(codes: Codes, cells: Samples, data: Samples, block: int, offset: int, nulls: Samples) -> None:
    """Take from `nulls` the echoes that `gather` would turn into these cells, which are used up."""
    carriers = cells.shape[1]
    (lane, first, stop), start = _in_band(offset, carriers), block * cells.size
    guard(start + cells.size <= data.size == nulls.size - 2 * carriers)
    codes_to_chips(codes, cells)
    for k in range(first - first % WIDTH, stop if first < stop else 0, WIDTH):
        inside = _inside(k, first, stop)
        for at in range(k, cells.size, carriers):
            echo, place = load_mixed(cells, at) * load_mixed(data, start + at), start + carriers + lane + at
            store_mixed(nulls, place, load_mixed(nulls, place) - echo * inside)


@inlined
def inner(cells: Samples, filters: Samples, code: int) -> np.complex64:
    """cells[code] @ filters[code]"""
    carriers, sums = filters.shape[1], pairs(fill(0.0), fill(0.0))
    for at in range(code * carriers, (code + 1) * carriers, WIDTH):
        sums += load_mixed(cells, at) * load_mixed(filters, at)
    return np.complex64(complex(total(sums.real), total(sums.imag)))


@inlined
def put_echo(cells: Samples, amplitude: complex, channels: Samples, code: int, add: bool) -> None:
    """Set cells[code] to amplitude * channels[code], or `add` that."""
    carriers = channels.shape[1]
    for at in range(code * carriers, (code + 1) * carriers, WIDTH):
        echo = load_mixed(channels, at) * amplitude
        store_mixed(cells, at, echo + load_mixed(cells, at) if add else echo)


@subroutine
def match_filters(channels: Samples, weights: Floats, filters: Samples, gains: Floats) -> None:
    """Make each code's filter give a cell's multiple of its channel, and note its noise gain."""
    carriers = len(weights)
    for code in range(len(channels)):
        norms = fill(0.0)
        for k in range(0, carriers, WIDTH):
            norms += powers(load_mixed(channels, code * carriers + k)) * load_mixed(weights, k)
        gains[code] = np.float32(1) / (total(norms) + np.float32(1e-12))
        for k in range(0, carriers, WIDTH):
            taps = conj(load_mixed(channels, code * carriers + k)) * (load_mixed(weights, k) * gains[code])
            store_mixed(filters, code * carriers + k, taps)
