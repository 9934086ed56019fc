"""Between the nulls and the chips of any odd offset from the data, a block at a time, which stays in the nearest cache.

An echo `offset` subcarriers from the data puts data carrier k on null k + lane, where lane = (offset - 1) / 2. Here the
last axis of chips and cells counts the data's carriers. A block is moved as one piece, so a carrier whose echo leaves
the band meets a null of the next symbol: `carrier_weights` give it none. The nulls have a spare row at either end.
"""

import numpy as np

from dsp.compiled.kernel import Floats, Samples, inlined, kernel
from dsp.compiled.planes import Planes, get, put
from dsp.compiled.simd import WIDTH, add_product, clip, conj, fill, load, pairs, powers, total


@inlined
def _lane(offset: int, carriers: int) -> int:
    return min(max((offset - 1) // 2, -carriers), carriers)


@kernel
def carrier_weights(null_weights: Floats, offset: int) -> Floats:
    """[carrier]: the weight of the null on which each one's echo lands. A carrier whose own null has none is empty."""
    weights, lane = np.zeros(len(null_weights), np.float32), _lane(offset, len(null_weights))
    for k in range(max(0, -lane), len(weights) - max(0, lane)):
        weights[k] = null_weights[k + lane] if null_weights[k] else 0
    return weights


@inlined
def gather(nulls: Planes, data: Planes, block: int, offset: int, chips: Planes) -> None:
    """chips[m, k] = nulls[1 + block M + m, k + lane] conj(data[block M + m, k]) / M, ready to be correlated."""
    _, length, carriers = chips.shape
    start, apart = block * length * carriers, carriers + _lane(offset, carriers)
    for at in range(start, start + length * carriers, WIDTH):
        put(chips, at - start, get(nulls, at + apart) * conj(get(data, at)) * (1 / length))


@inlined
def add_chips(chips: Planes, data: Planes, block: int, offset: int, nulls: Planes) -> None:
    """Add the echoes that `gather` would turn into these chips over M."""
    _, length, carriers = chips.shape
    start, apart = block * length * carriers, carriers + _lane(offset, carriers)
    for at in range(start, start + length * carriers, WIDTH):
        put(nulls, at + apart, add_product(get(nulls, at + apart), get(chips, at - start), get(data, at)))


@inlined
def inner(cells: Planes, row: int, filters: Planes, code: int) -> np.complex64:
    """cells[row] @ filters[code]"""
    straight = crossed = pairs(0.0, 0.0)
    carriers = filters.shape[2]
    for k in range(0, carriers, WIDTH):
        cell, taps = get(cells, row * carriers + k), get(filters, code * carriers + k)
        straight, crossed = straight + cell * taps.real, crossed + cell * taps.imag
    return np.complex64(complex(total(straight.real - crossed.imag), total(straight.imag + crossed.real)))


@inlined
def negate_heard(channels: Planes, shift: int, weights: Floats, out: Planes, place: int, length: int) -> None:
    """out[place, code] = -channels[shift, code] on the carriers that have a weight, and 0 on the rest."""
    carriers = len(weights)
    for code in range(length):
        for k in range(0, carriers, WIDTH):
            minus = clip(load(weights, k) * -1e30, -1.0, 0.0)
            put(
                out,
                (place * length + code) * carriers + k,
                get(channels, (shift * length + code) * carriers + k) * minus,
            )


@inlined
def put_echoes(cells: Planes, amplitudes: Samples, first: int, channels: Planes, place: int, add: bool) -> None:
    """Set each cells[code] to amplitudes[first + code] * channels[place, code], or `add` that."""
    _, length, carriers = cells.shape
    for code in range(length):
        amplitude = pairs(0.0, 0.0) + amplitudes[np.uint64(first + code)]
        for at in range(code * carriers, (code + 1) * carriers, WIDTH):
            channel = get(channels, place * length * carriers + at)
            put(cells, at, add_product(get(cells, at), channel, amplitude) if add else channel * amplitude)


@inlined
def match_filters(channels: Planes, shift: int, weights: Floats, filters: Planes, gains: Floats) -> None:
    """Make each code's filter give a cell's multiple of its channel, and note its noise gain."""
    _, length, carriers = filters.shape
    for code in range(length):
        norms, first = fill(0.0), (shift * length + code) * carriers
        for k in range(0, carriers, WIDTH):
            norms += powers(get(channels, first + k)) * load(weights, k)
        gains[code] = np.float32(1) / (total(norms) + np.float32(1e-12))
        for k in range(0, carriers, WIDTH):
            put(filters, code * carriers + k, conj(get(channels, first + k)) * (load(weights, k) * gains[code]))
