"""Despreads every address at once, coarsely: each is summed over a few groups of neighbouring carriers.

A tag's channel is nearly flat across such a group, so nothing needs to be known of it.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Indices, Samples, inlined, kernel, subroutine
from dsp.compiled.simd import WIDTH, fill, load, pairs, store
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.cancel.echoes import Echoes
from dsp.receiver.tags.despread import chips_to_codes
from dsp.waveform.codes import Codes
from dsp.waveform.numerology import Waveform

LARGEST_SHIFT = 63  # which covers every address of an FFT of up to 64 points
_LEAST_GROUP, _MOST_GROUPS = 8, 16  # eight carriers are 240 kHz by default, which loses 1 dB on a path 1 us late


class Scan(NamedTuple):
    cells: Samples  # [block, code, group, shift], of power 1 where the nulls hold only white noise
    block_powers: Floats  # [block], of the weighted nulls, with a mean of 1
    null_power: float  # before any weight


class _Band(NamedTuple):
    carriers: Indices  # the active ones
    bounds: Indices  # of the groups, among all the carriers
    scales: Floats  # [group, shift], which bring noise to a power of 1


class Scanner:
    """
    Attributes:
        shifts: [shift], in rising order.
        groups: [shift], the number of groups with an echo in the band; 0 where no tag can be.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, carriers = waveform, len(waveform.active)
        margin = min(-(-carriers // WIDTH) * WIDTH, (LARGEST_SHIFT + 1) // 2)
        self.shifts, self._largest_shift = 2 * np.arange(-margin, margin) + 1, 2 * margin - 1
        count = min(max(carriers // _LEAST_GROUP, 1), _MOST_GROUPS)
        bounds = np.arange(count + 1) * carriers // count
        landed = np.lib.stride_tricks.sliding_window_view(np.pad(waveform.active, margin), carriers)[:-1]
        heard = np.add.reduceat(landed & waveform.active, bounds[:-1], axis=1, dtype=int)
        heard[heard.sum(axis=1) < 2] = 0
        self.groups = np.count_nonzero(heard, axis=1)
        scales = (heard > 0).T / np.sqrt(np.maximum(heard.T, 1) * waveform.code_length)
        self._band = _Band(np.flatnonzero(waveform.active), bounds, np.ascontiguousarray(scales, np.float32))

    def scan(self, nulls: Samples, incident: Samples, echoes: dict[int, Echoes]) -> Scan:
        """A frame's first blocks, [symbol, carrier]. `echoes` were cancelled from it, and are put back."""
        waveform, band = self._waveform, self._band
        block_weights, null_weights = np.empty(len(nulls) // waveform.code_length, "f4"), np.empty(nulls.shape[1], "f4")
        scan = Scan(*_scan(waveform.codes, band, nulls, incident, block_weights, null_weights))
        for shift, own in echoes.items():
            if abs(shift) <= self._largest_shift:
                place = (shift + self._largest_shift) // 2
                _put_back(band, own.amplitudes[0], own.channels[0], block_weights, null_weights, place, scan.cells)
        return scan


@kernel
def _scan(
    codes: Codes, band: _Band, nulls: Samples, incident: Samples, block_weights: Floats, null_weights: Floats
) -> tuple[Samples, Floats, float]:
    """The fields of a `Scan`. It fills in the weights, by which the cells were scaled."""
    (groups, shifts), length, carriers = band.scales.shape, len(codes.chips), band.bounds[-1]
    guard(nulls.shape == incident.shape == (len(block_weights) * length, len(band.carriers)) and shifts % WIDTH == 0)
    block_powers, null_power = _weigh(nulls, block_weights, null_weights)
    inverse_power = np.float32(0)
    for symbol in range(len(nulls)):
        for k in range(nulls.shape[1]):
            inverse_power += np.float32(1) / power(incident[symbol, k])
    cells = np.empty((len(nulls), groups * shifts), np.complex64)
    # I and Q lie apart, so that eight neighbours can be loaded from anywhere without shuffling.
    width = carriers + shifts
    heard, inverses = np.zeros((length, 2 * width), np.float32), np.zeros((length, carriers), np.complex64)
    for block in range(len(block_weights)):
        block_weights[block] *= np.sqrt(nulls.size / inverse_power)
        for chip in range(length):
            for k, carrier in enumerate(band.carriers):
                sent, null = incident[block * length + chip, k], nulls[block * length + chip, k]
                weight, at = block_weights[block] * null_weights[k], np.uint64(shifts // 2 + carrier)
                heard[chip, at], heard[chip, at + np.uint64(width)] = null.real * weight, null.imag * weight
                inverses[chip, np.uint64(carrier)] = scaled(sent.conjugate(), np.float32(1) / power(sent))
        own = cells[block * length : (block + 1) * length]
        _correlate(band, heard, inverses, own)
        chips_to_codes(codes, own)
    return cells.reshape(len(block_weights), length, groups, shifts), block_powers, null_power


@inlined
def _correlate(band: _Band, heard: Floats, inverses: Samples, cells: Samples) -> None:
    """Eight shifts at a time: each carrier against the eight nulls on which those would put it."""
    (groups, shifts), (chips, carriers), width = band.scales.shape, inverses.shape, heard.shape[1] // 2
    for group in range(groups):
        for place in range(0, shifts, WIDTH):
            first = max(band.bounds[group], shifts // 2 - place - WIDTH)
            stop, at = min(band.bounds[group + 1], shifts // 2 + carriers - place), group * shifts + place
            for chip in range(0, chips, 2):  # two sums at once keep the multipliers busy
                one = two = pairs(fill(0.0), fill(0.0))
                for k in range(first, stop):
                    n = 2 * width * chip + k + place
                    one += pairs(load(heard, n), load(heard, n + width)) * inverses[chip, np.uint64(k)]
                    two += (
                        pairs(load(heard, n + 2 * width), load(heard, n + 3 * width)) * inverses[chip + 1, np.uint64(k)]
                    )
                store(cells, chip * groups * shifts + at, one * load(band.scales, at))
                store(cells, (chip + 1) * groups * shifts + at, two * load(band.scales, at))


@subroutine
def _weigh(nulls: Samples, block_weights: Floats, null_weights: Floats) -> tuple[Floats, float]:
    """Fill in the weights. Return the blocks' powers after them, and the mean power before.

    They keep a burst or a tone from counting for more than the rest, and bring the mean power to 1.
    """
    blocks, count, length = len(block_weights), nulls.shape[1], len(nulls) // len(block_weights)
    sizes, by_block = np.zeros((blocks, count), np.float32), np.empty(blocks, np.float32)
    typical, mean = 0.0, 0.0
    for block in range(blocks):
        for symbol in range(block * length, (block + 1) * length):
            for k in range(count):
                sizes[block, k] += power(nulls[symbol, k]) * np.float32(1 / length)
        by_block[block] = 1e-30
        for k in range(count):
            by_block[block] += sizes[block, k] * np.float32(1 / count)
        typical, mean = typical + np.log(by_block[block]) / blocks, mean + by_block[block] / blocks
    for block in range(blocks):
        block_weights[block], by_block[block] = 1 / np.sqrt(max(by_block[block], np.exp(typical))), 0
    for k in range(count):
        size = 1e-30
        for block in range(blocks):
            size += sizes[block, k] * block_weights[block] ** 2 / blocks
        null_weights[k] = 1 / np.sqrt(size)
        for block in range(blocks):
            by_block[block] += sizes[block, k] * block_weights[block] ** 2 / (size * count)
    return by_block, mean


@kernel
def _put_back(
    band: _Band,
    amplitudes: Samples,
    channels: Samples,
    block_weights: Floats,
    null_weights: Floats,
    place: int,
    cells: Samples,
) -> None:
    """Add one shift's echoes, `amplitudes`, [block, code], times `channels`, [code, null], to its cells."""
    blocks, length, groups, shifts = cells.shape
    for code in range(length):
        for group in range(groups):
            summed = np.complex64(0)
            for k, carrier in enumerate(band.carriers):
                if band.bounds[group] <= carrier + shifts // 2 - place < band.bounds[group + 1]:
                    summed += scaled(channels[code, k], null_weights[k] * band.scales[group, place])
            for block in range(blocks):
                cells[block, code, group, place] += scaled(
                    amplitudes[block, code] * summed, block_weights[block] * length
                )
