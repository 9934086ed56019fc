"""Despreads every address at once, coarsely: each is summed over a few groups of neighbouring carriers.

A tag's channel is nearly flat across such a group, so nothing needs to be known of it.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Indices, Samples, allocating, inlined, kernel
from dsp.compiled.planes import Planes, get, put
from dsp.compiled.simd import WIDTH, add_product, conj, fill, load, load_mixed, pairs, powers, store, store_mixed, total
from dsp.compiled.trig import scaled
from dsp.receiver.tags.cancel.echoes import Echoes
from dsp.receiver.tags.despread import chips_to_codes
from dsp.receiver.tags.shifts import padded_active, widen
from dsp.waveform.codes import Codes
from dsp.waveform.numerology import Waveform

LARGEST_SHIFT = 63  # which covers every address of an FFT of up to 64 points
_LEAST_GROUP, _MOST_GROUPS = 8, 16  # eight carriers are 240 kHz by default, which loses 1 dB on a path 1 us late


class Scan(NamedTuple):
    cells: Samples  # [block, code, group, shift], of power 1 where the nulls hold only white noise
    block_powers: Floats  # [block], of the weighted nulls, with a mean of 1
    null_power: float  # before any weight


class _Band(NamedTuple):
    """Its carriers are all of the waveform's, padded to whole vectors."""

    active: Floats  # [carrier], 1 or 0
    bounds: Indices  # of the groups
    scales: Floats  # [group, shift], which bring noise to a power of 1


class Scanner:
    """
    Attributes:
        shifts: [shift], in rising order.
        groups: [shift], the number of groups with an echo in the band; 0 where no tag can be.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, carriers = waveform, len(waveform.active)
        margin = min(-(-carriers // _LEAST_GROUP) * _LEAST_GROUP, (LARGEST_SHIFT + 1) // 2)
        self.shifts, self._largest_shift = 2 * np.arange(-margin, margin) + 1, 2 * margin - 1
        count = min(max(carriers // _LEAST_GROUP, 1), _MOST_GROUPS)
        bounds = np.arange(count + 1) * carriers // count
        landed = np.lib.stride_tricks.sliding_window_view(np.pad(waveform.active, margin), carriers)[:-1]
        heard = np.add.reduceat(landed & waveform.active, bounds[:-1], axis=1, dtype=int)
        heard[heard.sum(axis=1) < 2] = 0
        self.groups = np.count_nonzero(heard, axis=1)
        scales = (heard > 0).T / np.sqrt(np.maximum(heard.T, 1) * waveform.code_length)
        self._band = _Band(padded_active(waveform), bounds, np.ascontiguousarray(scales, np.float32))

    def scan(self, nulls: Samples, incident: Samples, echoes: dict[int, Echoes]) -> Scan:
        """A frame's first blocks, [symbol, carrier]. `echoes` were cancelled from it, and are put back."""
        band, codes = self._band, self._waveform.codes
        weights = _Weights(np.empty(len(nulls) // len(codes.chips), np.float32), np.empty(len(band.active), np.float32))
        scan = Scan(*_scan(codes, band, widen(nulls, band.active), widen(incident, band.active), weights))
        for shift, own in echoes.items():
            if abs(shift) <= self._largest_shift:
                place, channels = (shift + self._largest_shift) // 2, widen(own.channels[0], band.active)
                _put_back(band, own.amplitudes[0], channels, weights, place, scan.cells)
        return scan


class _Weights(NamedTuple):
    """They keep a burst or a tone from counting for more than the rest, and bring the mean power to 1."""

    blocks: Floats
    nulls: Floats


@kernel
def _scan(
    codes: Codes, band: _Band, nulls: Samples, incident: Samples, weights: _Weights
) -> tuple[Samples, Floats, float]:
    """Fill in the `weights`, and return the fields of a `Scan`."""
    (groups, shifts), length, (blocks, carriers) = (
        band.scales.shape,
        len(codes.chips),
        (len(weights.blocks), len(band.active)),
    )
    guard(nulls.shape == incident.shape == (blocks * length, carriers) and shifts % WIDTH == length % 4 == 0)
    block_powers, null_power = _weigh(nulls, band.active, weights)
    inverses, inverse_powers, points = np.empty_like(incident), fill(0.0), fill(0.0)
    for symbol in range(len(nulls)):
        for k in range(0, carriers, WIDTH):
            sent, active = load_mixed(incident, symbol * carriers + k), load_mixed(band.active, k)
            inverse = active / (powers(sent) + 1e-30)
            store_mixed(inverses, symbol * carriers + k, conj(sent) * inverse)
            inverse_powers, points = inverse_powers + inverse, points + active
    width, cells = carriers + shifts, np.empty((len(nulls), groups * shifts), np.complex64)
    heard = np.zeros((2, length, width), np.float32)
    for block in range(blocks):
        weights.blocks[block] *= np.sqrt(total(points) / total(inverse_powers))
        first, stop = block * length, (block + 1) * length
        for chip in range(length):
            for k in range(0, carriers, WIDTH):
                null = load(nulls, (first + chip) * carriers + k) * (load(weights.nulls, k) * weights.blocks[block])
                put(heard, width * chip + shifts // 2 + k, null)
        _correlate(band, heard, inverses[first:stop], cells[first:stop])
        chips_to_codes(codes, cells[first:stop].reshape(-1).view(np.float32), 2 * groups * shifts)
    return cells.reshape(blocks, length, groups, shifts), block_powers, null_power


@inlined
def _correlate(band: _Band, heard: Planes, inverses: Samples, cells: Samples) -> None:
    """A vector of shifts at a time: each carrier against the nulls on which those would put it."""
    (groups, shifts), (chips, carriers), width = band.scales.shape, inverses.shape, heard.shape[2]
    flat, step = inverses.flat, np.uint64(carriers)
    for group in range(groups):
        for place in range(0, shifts, WIDTH):
            first = max(band.bounds[group], shifts // 2 - place - WIDTH)
            stop, at = min(band.bounds[group + 1], shifts // 2 + carriers - place), group * shifts + place
            scale = load(band.scales, at)
            for chip in range(0, chips, 4):  # four sums at once keep the multipliers busy
                a = b = c = d = pairs(fill(0.0), fill(0.0))
                for k in range(first, stop):
                    n, m = chip * width + k + place, np.uint64(chip * carriers + k)
                    a = add_product(a, get(heard, n), flat[m])
                    b = add_product(b, get(heard, n + width), flat[m + step])
                    c = add_product(c, get(heard, n + 2 * width), flat[m + step + step])
                    d = add_product(d, get(heard, n + 3 * width), flat[m + step + step + step])
                for row, summed in enumerate((a, b, c, d)):
                    store(cells, (chip + row) * groups * shifts + at, summed * scale)


@allocating
def _weigh(nulls: Samples, active: Floats, weights: _Weights) -> tuple[Floats, float]:
    """Fill in the `weights`. Return the blocks' powers after them, and the mean power before."""
    blocks, carriers, length = len(weights.blocks), len(active), len(nulls) // len(weights.blocks)
    sizes, by_block = np.empty((blocks, carriers), np.float32), np.empty(blocks, np.float32)
    typical, mean, count = 0.0, 0.0, 0.0
    for k in range(carriers):
        count += active[k]
    for block in range(blocks):
        by_block[block] = 1e-30
        for k in range(0, carriers, WIDTH):
            summed = fill(0.0)
            for symbol in range(block * length, (block + 1) * length):
                summed += powers(load_mixed(nulls, symbol * carriers + k))
            store_mixed(sizes, block * carriers + k, summed * (1 / length))
            by_block[block] += total(summed) / (length * count)
        typical, mean = typical + np.log(by_block[block]) / blocks, mean + by_block[block] / blocks
    for block in range(blocks):
        weights.blocks[block], by_block[block] = 1 / np.sqrt(max(by_block[block], np.exp(typical))), 0
    for k in range(carriers):
        size = 1e-30
        for block in range(blocks):
            size += sizes[block, k] * weights.blocks[block] ** 2 / blocks
        weights.nulls[k] = active[k] / np.sqrt(size)
        for block in range(blocks):
            by_block[block] += sizes[block, k] * weights.blocks[block] ** 2 / (size * count)
    return by_block, mean


@kernel
def _put_back(
    band: _Band, amplitudes: Samples, channels: Samples, weights: _Weights, place: int, cells: Samples
) -> None:
    """Add one shift's echoes, `amplitudes`, [block, code], times `channels`, [code, null], to its cells."""
    blocks, length, groups, shifts = cells.shape
    lane = place - shifts // 2
    for code in range(length):
        for group in range(groups):
            summed = np.complex64(0)
            for k in range(max(band.bounds[group] + lane, 0), min(band.bounds[group + 1] + lane, len(band.active))):
                summed += scaled(channels[code, k], weights.nulls[k] * band.scales[group, place])
            for block in range(blocks):
                cells[block, code, group, place] += scaled(
                    amplitudes[block, code] * summed, weights.blocks[block] * length
                )
