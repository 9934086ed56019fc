"""The energy on each address that noise, the direct link and the other tags do not explain.

A tag's mirror, its harmonics and its leak into other codes all follow its own symbols from block to block. So each
address loses whatever follows the symbols of a likelier source, and a tag of its own keeps the rest.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Samples, allocating, kernel, subroutine
from dsp.compiled.simd import WIDTH, clip, fill, load, load_mixed, powers, store, store_mixed
from dsp.compiled.trig import power, scaled
from dsp.receiver.search.scan import Scan

_LARGEST_NOISE = 1.5  # against the nulls' mean. If a shift's median code has more, most of its codes hold tags.
_WORTH_EXPLAINING, _SOURCE = 2.0, 5.0  # standard deviations of the noise's energy
_UNFOLLOWED = 0.04  # of a harmonic's energy, since a tag's clock turns it faster than the wanted sideband
_LEAKING_RATIO = 6.0  # by which a tag must be stronger to be taken for the source of energy on another code
_MOST_SOURCES, _MOST_LEAKING = 8, 2  # for one address. Each takes one of the blocks' dimensions.


class Energies(NamedTuple):
    energy: Doubles  # [code, shift], against the nulls' mean
    noise: Doubles  # [shift]
    spread: Doubles  # [shift], the standard deviation of the noise's energy


class Excess(NamedTuple):
    """Each is [code, shift]."""

    deviations: Doubles  # of the unexplained energy over the noise's mean
    explained: Flags  # there was clearly some, and the other tags explain it
    energy: Doubles  # all of it, against the nulls' mean
    of_others: Doubles  # the part that they explain


def excess(scan: Scan, groups: Indices, odds: Doubles) -> Excess:
    """`odds`, [code, shift], weighs the energies when the likeliest sources are chosen."""
    energy, noise, spread = energies(scan.cells, scan.block_powers, groups)
    before = (energy - noise) / spread
    codes, places = (before > _WORTH_EXPLAINING).nonzero()
    order, deviations = (energy * -odds)[codes, places].argsort(kind="stable"), before.copy()
    _explain(scan.cells, codes[order], places[order], groups, energy, noise, spread, deviations)
    explained = (before > _SOURCE) & (deviations < _WORTH_EXPLAINING)
    return Excess(
        deviations, explained, energy, np.maximum(before - np.maximum(deviations, 0), 0) * spread * (before > _SOURCE)
    )


@kernel
def energies(cells: Samples, block_powers: Floats, groups: Indices) -> Energies:
    """Each shift's noise is the energy of its median code."""
    blocks, codes, width, shifts = cells.shape
    energy, noise, spread = np.empty((codes, shifts)), np.empty(shifts), np.empty(shifts)
    sums, unevenness = np.empty((codes, shifts), np.float32), 0.0
    for code in range(codes):
        for place in range(0, shifts, WIDTH):
            summed = fill(0.0)
            for block in range(blocks):
                for group in range(width):
                    summed += powers(load_mixed(cells, ((block * codes + code) * width + group) * shifts + place))
            store_mixed(sums, code * shifts + place, summed)
    for block in range(blocks):  # blocks of uneven power count for fewer
        unevenness += block_powers[block] ** 2 / blocks
    medians = _medians(sums)
    for place in range(shifts):
        terms = blocks * max(groups[place], 1)
        noise[place] = min(max(medians[place] / terms, 1e-9), _LARGEST_NOISE)
        # The median is itself an estimate.
        spread[place] = max(noise[place] * np.sqrt(unevenness * (1 + 1.5 / codes) / terms), 1e-12)
        for code in range(codes):
            energy[code, place] = sums[code, place] / terms
    return Energies(energy, noise, spread)


@allocating
def _medians(values: Floats) -> Floats:
    """Down the rows, whose number is a power of two, by Batcher's bitonic sort on a vector of columns at a time."""
    (rows, columns), size, values = values.shape, 2, values.copy()
    while size <= rows:
        distance = size // 2
        while distance:
            for row in range(rows):
                other = row ^ (size - 1 if 2 * distance == size else distance)
                for at in range(0, columns if row < other else 0, WIDTH):
                    first, second = load(values, row * columns + at), load(values, other * columns + at)
                    store(values, row * columns + at, clip(first, 0.0, second))
                    store(values, other * columns + at, clip(first, second, np.inf))
            distance //= 2
        size *= 2
    for at in range(0, columns, WIDTH):
        store(values, at, (load(values, (rows // 2 - 1) * columns + at) + load(values, rows // 2 * columns + at)) * 0.5)
    return values[0]


@kernel
def _explain(
    cells: Samples,
    codes: Indices,
    places: Indices,
    groups: Indices,
    energy: Doubles,
    noise: Doubles,
    spread: Doubles,
    deviations: Doubles,
) -> None:
    """Lower the `deviations` of some addresses, in their order, each by the sources before it."""
    blocks, _, width, _ = cells.shape
    symbols, sources = np.empty((len(codes), blocks), np.complex64), np.empty(len(codes), np.int64)
    rows, doubts, known = np.empty((width + _MOST_SOURCES, blocks), np.complex64), np.empty(_MOST_SOURCES), 0
    for index in range(len(codes)):
        code, place, used, leaking = codes[index], places[index], 0, 0
        for group in range(width):
            for block in range(blocks):
                rows[group, block] = cells[block, code, group, place]
        for each in range(known):
            other = codes[sources[each]], places[sources[each]]
            leaks = (
                other[0] != code and leaking < _MOST_LEAKING and energy[other] > _LEAKING_RATIO * energy[code, place]
            )
            if used < _MOST_SOURCES and (other[0] == code or leaks):
                for block in range(blocks):
                    rows[width + used, block] = symbols[each, block]
                # A source's symbols are only known up to its own noise.
                doubts[used] = _UNFOLLOWED + 2 * noise[other[1]] / (energy[other] * groups[other[1]])
                used, leaking = used + 1, leaking + leaks
        left = energy[code, place]
        for source in range(used):
            left -= _project_out(rows, width, width + source, width + used) * (1 + doubts[source]) / groups[place]
        deviations[code, place] = (left - noise[place] * (1 - used / blocks)) / spread[place]
        if deviations[code, place] > _SOURCE:
            _principal(rows[:width], symbols[known])
            sources[known], known = index, known + 1


@subroutine
def _project_out(rows: Samples, width: int, source: int, stop: int) -> float:
    """A step of Gram-Schmidt, on the first `width` rows and the later sources. Return the former's loss in a block."""
    norm, lost = _dot(rows[source], rows[source]).real + np.float32(1e-20), 0.0
    for row in range(stop):
        if row < width or row > source:
            share = scaled(_dot(rows[row], rows[source]), np.float32(1) / norm)
            for block in range(rows.shape[1]):
                rows[row, block] -= share * rows[source, block]
            lost += power(share) * norm * (row < width)
    return lost / rows.shape[1]


@subroutine
def _principal(rows: Samples, symbols: Samples) -> None:
    """The sequence that the rows share: one step of the power method, from the strongest."""
    strongest = 0
    for row in range(len(rows)):
        if _dot(rows[row], rows[row]).real > _dot(rows[strongest], rows[strongest]).real:
            strongest = row
    symbols[:], norm = 0, _dot(rows[strongest], rows[strongest]).real
    for row in range(len(rows)):
        share = scaled(_dot(rows[strongest], rows[row]), np.float32(1) / norm)
        for block in range(len(symbols)):
            symbols[block] += share * rows[row, block]


@subroutine
def _dot(first: Samples, second: Samples) -> np.complex64:
    total = np.complex64(0)
    for block in range(len(first)):
        total += first[block] * second[block].conjugate()
    return total
