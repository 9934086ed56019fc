"""Fits the tags to the nulls. Those of one shift are a group: their codes keep them apart, so all are fitted at once.

A tag's cell is `amplitude[block] * shape[carrier]`. The amplitude holds its symbol and its path's phase, and is free in
each block. The shape is its channel across the band. So nothing here needs a tag's modulation, or where its packets
start.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Flags, Floats, Indices, Samples, inlined, kernel
from dsp.compiled.simd import WIDTH, fill, load_mixed, powers, store_mixed, total
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.coherent.cells import (
    add_shape,
    carrier_weights,
    clear,
    gather,
    in_band,
    inner,
    match_filter,
    subtract,
)
from dsp.waveform.numerology import Waveform

_LEAST_FLOOR = 1e-14


class Groups(NamedTuple):
    codes: Indices  # [tag]
    on_off: Flags  # [tag]
    shifts: Indices  # [group]
    members: Indices  # the tags, group by group
    bounds: Indices  # [group + 1], in `members`
    active: Floats  # [carrier], 1 unless it is an empty one at DC, or fills up the last vector
    heard: Floats  # [group, carrier], 1 if its echo is on a null
    shapes: Samples  # [tag, carrier], of mean power 1 where it is heard
    power: Floats  # [tag], the recent mean of |amplitude|^2


class Fit(NamedTuple):
    """One frame's trusted blocks."""

    rest: Samples  # [1 + symbol + 1, null], less all that has been fitted
    data: Samples  # [symbol, carrier]
    scratch: Samples  # [code, carrier]
    weights: Floats  # [group, carrier], of the null on which its echo lands
    filters: Samples  # [tag, carrier]
    gains: Floats  # [tag], of each filter's noise
    amplitudes: Samples  # [block, tag], what has been taken from the nulls
    matched: Samples  # [block, tag], each cell's multiple of its shape, with the other tags taken out
    cells: Samples  # [block, tag, carrier], behind `matched`
    level: Floats  # [group, block], the noise power in a cell, on a null of weight 1
    null_noise: Floats  # [group, carrier], the quiet cells' noise against their blocks' level, summed
    quiet_cells: Indices  # [group], in that sum


def new_groups(waveform: Waveform, codes: Indices, shifts: Indices, on_off: Flags) -> Groups:
    """The last three are [tag]. The groups come in the order of their first tags."""
    if not all(0 <= code < waveform.code_length for code in codes):
        raise ValueError(f"codes must be from 0 to {waveform.code_length - 1}, not {codes.tolist()}")
    carriers = len(waveform.carriers)
    own = {shift: np.flatnonzero(shifts == shift) for shift in dict.fromkeys(shifts.tolist())}
    active = np.pad(waveform.active, (0, -carriers % WIDTH)).astype(np.float32)
    heard = np.array([carrier_weights(active, active, shift) for shift in own])
    for shift, row in zip(own, heard, strict=True):
        if row.sum() < 2:
            raise ValueError(f"a shift of {shift} leaves the band of {waveform.fft_size} subcarriers")
    shapes = np.zeros((len(codes), len(active)), np.complex64)
    shapes[:, :carriers] = 1
    members, bounds = np.concatenate(list(own.values())), np.cumsum([0, *map(len, own.values())])
    return Groups(
        codes.copy(), on_off, np.array(list(own)), members, bounds, active, heard, shapes, np.zeros(len(codes), "f4")
    )


def new_fit(groups: Groups, rest: Samples, data: Samples, code_length: int, null_weights: Floats) -> Fit:
    """Start on a frame, from which nothing has been taken yet."""
    (tags, carriers), blocks, count = groups.shapes.shape, len(data) // code_length, len(groups.shifts)
    if data.shape != (blocks * code_length, carriers) or rest.shape != (len(data) + 2, carriers):
        raise ValueError(f"whole blocks of {carriers} carriers are needed, not {data.shape} and {rest.shape}")
    fit = Fit(
        rest,
        data,
        scratch=np.empty((code_length, carriers), np.complex64),
        weights=np.empty((count, carriers), np.float32),
        filters=np.empty((tags, carriers), np.complex64),
        gains=np.empty(tags, np.float32),
        amplitudes=np.zeros((blocks, tags), np.complex64),
        matched=np.empty((blocks, tags), np.complex64),
        cells=np.empty((blocks, tags, carriers), np.complex64),
        level=np.empty((count, blocks), np.float32),
        null_noise=np.empty((count, carriers), np.float32),
        quiet_cells=np.empty(count, np.int64),
    )
    _make_filters(groups, fit, null_weights)
    return fit


@inlined
def members_of(groups: Groups, group: int) -> Indices:
    return groups.members[groups.bounds[group] : groups.bounds[group + 1]]


@kernel
def _make_filters(groups: Groups, fit: Fit, null_weights: Floats) -> None:
    for group in range(len(groups.shifts)):
        weights = carrier_weights(null_weights, groups.active, groups.shifts[group])
        for k in range(len(weights)):
            fit.weights[group, k] = weights[k]
        for tag in members_of(groups, group):
            fit.gains[tag] = match_filter(groups.shapes, tag, weights, fit.filters)


@kernel
def fit_round(groups: Groups, fit: Fit) -> float:
    """Fit each group again, to what the others have left. Return the change's energy, in units of a cell's noise."""
    rest, data, scratch, _, filters, gains, amplitudes, matched, cells, level, null_noise, quiet_cells = fit
    codes, shapes, (code_length, carriers) = groups.codes, groups.shapes, scratch.shape
    heard, cell_powers = np.zeros(len(level), np.float32), np.empty(code_length, np.float32)
    shares = np.empty((len(level), code_length), np.float32)  # of each code's degrees of freedom
    for group in range(len(level)):
        quiet_cells[group] = 0
        for k in range(carriers):
            heard[group], null_noise[group, k] = heard[group] + (fit.weights[group, k] != 0), 0
        for code in range(code_length):
            shares[group, code] = 1 / heard[group]
        for tag in members_of(groups, group):
            shares[group, codes[tag]] = 1 / (heard[group] - 1)
    change = 0.0
    for block in range(len(matched)):
        for group in range(len(level)):
            tags = members_of(groups, group)
            gather(rest, data, block, groups.shifts[group], scratch)
            for tag in tags:
                taken, more = amplitudes[block, tag], inner(scratch, codes[tag], filters, tag)
                matched[block, tag] = taken + more
                for k in range(0, carriers, WIDTH):
                    at, shape = codes[tag] * carriers + k, load_mixed(shapes, tag * carriers + k)
                    left = load_mixed(scratch, at)
                    store_mixed(cells, (block * len(codes) + tag) * carriers + k, left + shape * taken)
                    store_mixed(scratch, at, left - shape * more)
            level[group, block], quiet = _floor(
                scratch, fit.weights[group], shares[group], heard[group], cell_powers, null_noise[group]
            )
            quiet_cells[group] += quiet
            clear(scratch)
            for tag in tags:  # each is shrunk by its share of noise, so that a silent address takes little
                value, noise = matched[block, tag], level[group, block] * gains[tag]
                amplitude = scaled(value, np.float32(1) - noise / max(power(value), noise))
                step, amplitudes[block, tag] = amplitude - amplitudes[block, tag], amplitude
                change += power(step) / noise
                add_shape(scratch, codes[tag], step, shapes, tag)
            subtract(scratch, data, block, groups.shifts[group], rest)
    return change


@inlined
def _floor(
    left: Samples, weights: Floats, shares: Floats, heard: float, cell_powers: Floats, null_noise: Floats
) -> tuple[np.float32, int]:
    """The level of the quiet cells, whose noise is added to `null_noise`, and their number.

    The floor is what is `left` of each cell beside its tag's shape, so it needs no silent code. A cell that stands out
    from the median holds a tag that is not listened to, or not yet learnt.
    """
    code_length, carriers = left.shape
    for code in range(code_length):
        sums = fill(0.0)
        for k in range(0, carriers, WIDTH):
            sums += powers(load_mixed(left, code * carriers + k)) * load_mixed(weights, k)
        cell_powers[code] = total(sums) * shares[code]
    limit, summed, quiet = _lower_median(cell_powers) * np.float32(1 + 5 / np.sqrt(heard)), np.float32(0), 0
    for code in range(code_length):
        if cell_powers[code] <= limit:
            summed, quiet = summed + cell_powers[code], quiet + 1
    level = np.float32(summed / max(quiet, 1) + _LEAST_FLOOR)
    for k in range(0, carriers, WIDTH):
        sums = fill(0.0)
        for code in range(code_length):
            if cell_powers[code] <= limit:
                sums += powers(load_mixed(left, code * carriers + k))
        store_mixed(null_noise, k, load_mixed(null_noise, k) + sums * (1 / level))
    return level, quiet


@inlined
def _lower_median(values: Floats) -> np.float32:
    """At most a few percent over it, by bisecting the floats' bits: Numba's sort is slower, and slow to compile."""
    bits = values.view(np.int32)
    low = high = np.float32(_LEAST_FLOOR).view(np.int32)
    for index in range(len(bits)):
        high = max(high, bits[index])
    for _ in range(10):
        middle, under = np.int32(low + (high - low) // 2), np.int32(0)
        for index in range(len(bits)):
            under = np.int32(under + (bits[index] <= middle))
        low, high = (low, middle) if 2 * under >= len(bits) else (middle, high)
    return np.int32(high).view(np.float32)


@kernel
def restore(groups: Groups, fit: Fit, group: int, nulls: Samples) -> None:
    """Put a group's wanted sidebands back into `nulls`, a copy of the rest."""
    for block in range(len(fit.amplitudes)):
        clear(fit.scratch)
        for tag in members_of(groups, group):
            add_shape(fit.scratch, groups.codes[tag], -fit.amplitudes[block, tag], groups.shapes, tag)
        subtract(fit.scratch, fit.data, block, groups.shifts[group], nulls)


@kernel
def place_on_nulls(groups: Groups, fit: Fit, cells: Samples) -> None:
    """Fill `cells`, which are zeros like the fit's, with its heard carriers in the places of their nulls."""
    blocks, tags, carriers = cells.shape
    for group in range(len(groups.shifts)):
        lane, first, stop = in_band(groups.shifts[group], carriers)
        for block in range(blocks):
            for tag in members_of(groups, group):
                row = (block * tags + tag) * carriers
                for k in range(first, stop if stop - first >= WIDTH else 0, WIDTH):
                    at = min(k, stop - WIDTH)  # the last eight may overlap those before
                    heard = load_mixed(groups.heard, group * carriers + at)
                    store_mixed(cells, row + at + lane, load_mixed(fit.cells, row + at) * heard)
                for k in range(first, stop if stop - first < WIDTH else 0):
                    cells[block, tag, k + lane] = scaled(fit.cells[block, tag, k], groups.heard[group, k])
