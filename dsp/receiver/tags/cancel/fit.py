"""Fits the tags' echoes to one frame's nulls.

The codes of one shift are orthogonal, so all of them are fitted at once, listened to or not. Tags on other shifts lie
under other data, which makes them nearly orthogonal. Each shift is fitted in turn to what the others have left, which
is the Gauss-Seidel way to the joint least-squares fit. In that, T tags cost T of a block's M K dimensions.

The axis `shift` counts the shifts in use. Carriers are as in `offsets`. In `Planes`, shift and code are one axis.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Samples, allocating, expect_shape, inlined, kernel, subroutine
from dsp.compiled.planes import Planes, blank_planes, get, put, to_planes
from dsp.compiled.simd import WIDTH, Lanes, add_product, fill, load, total
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.cancel.offsets import (
    add_chips,
    carrier_weights,
    gather,
    inner,
    match_filters,
    negate_heard,
    put_echoes,
)
from dsp.receiver.tags.channels import Smoother, add_evidence, step_channel
from dsp.receiver.tags.despread import chips_to_codes, codes_to_chips
from dsp.waveform.codes import Codes
from dsp.waveform.numerology import Waveform

_LEAST_LEVEL, _ROUNDING = 1e-14, 1e-5
_POWER_MEMORY_BLOCKS = 16


class Fit(NamedTuple):
    codes: Codes
    shifts: Indices  # [shift]
    channels: Planes  # [shift, code, carrier], as they were learnt before this fit
    recent_power: Floats  # [shift, code], `Learnt.power` itself
    data: Planes  # [symbol, carrier], what falls on the tags
    reference: Planes  # the same over each carrier's mean power, which is 1 but for an echoed carrier leak
    rest: Planes  # [1 + symbol + 1, null], less all that has been fitted
    null_weights: Floats  # [null], in inverse proportion to its noise; 0 if its carrier is not active
    points: int  # on the active nulls
    harmless_noise: float  # on a null: cancelling further would help no tag that is listened to
    for_search: bool  # what is left will be searched for other tags
    amplitudes: Samples  # [shift, block, code], of what has been taken from the nulls
    level: Floats  # [shift, block], the noise power in a cell, on a null of weight 1
    matched_energy: Floats  # [shift, code], summed over the blocks, against the filter's noise gain
    gradients: Planes  # [shift, code, carrier], for `step_channel`, but for a division by the level


class Learnt(NamedTuple):
    """What is known of each address from earlier frames. The first two axes are [shift, code]."""

    channels: Samples  # [carrier], of mean power 1 where they are heard
    evidence: Floats  # behind them
    power: Floats  # of its echo, lately


class FrameInput(NamedTuple):
    nulls: Samples  # [symbol, null], 0 in the blocks that are not trusted
    data: Samples  # [symbol, carrier]
    null_weights: Floats
    harmless_noise: float
    for_search: bool = False


class Room(NamedTuple):
    """To work on one block at one offset."""

    cells: Planes  # [code, carrier]
    flat: Floats  # the same memory
    filters: Planes  # from `match_filters`, like the next
    gains: Floats
    matched: Samples  # [code]


@allocating
def room_for(length: int, carriers: int) -> Room:
    cells, filters = blank_planes(length, carriers), blank_planes(length, carriers)
    return Room(cells, cells.reshape(-1), filters, np.empty(length, np.float32), np.empty(length, np.complex64))


def start_fit(waveform: Waveform, shifts: Indices, learnt: Learnt, given: FrameInput) -> Fit:
    """On a frame, or its first blocks, from which nothing has been taken yet."""
    (count, length, carriers), dc = learnt.channels.shape, waveform.fft_size // 4
    blocks, channels = len(given.nulls) // length, to_planes(learnt.channels.reshape(-1, carriers), 0)
    expect_shape((blocks * length, carriers), nulls=given.nulls, data=given.data)
    data = reference = to_planes(given.data, 0)
    if (dc_power := np.vdot(given.data[:, dc], given.data[:, dc]).real / len(given.data)) > 1 + _ROUNDING:
        reference = data.copy()
        reference[..., dc] /= dc_power
    return Fit(
        waveform.codes,
        shifts,
        channels,
        learnt.power,
        data,
        reference,
        to_planes(given.nulls, 1),
        given.null_weights,
        len(given.nulls) * waveform.active_carriers,
        given.harmless_noise,
        given.for_search,
        amplitudes=np.zeros((count, blocks, length), np.complex64),
        level=np.empty((count, blocks), np.float32),
        matched_energy=np.empty((count, length), np.float32),
        gradients=np.empty_like(channels),
    )


@kernel
def fit_round(fit: Fit) -> float:
    """Fit each shift again, to what the others have left. Return the power of the change over the noise on a null."""
    (_, blocks, length), carriers, change = fit.amplitudes.shape, len(fit.null_weights), 0.0
    room, negated = room_for(length, carriers), blank_planes(length, carriers)
    fit.matched_energy[:], fit.gradients[:] = 0, 0
    for index, shift in enumerate(fit.shifts):
        weights, dimensions = carrier_weights(fit.null_weights, shift), -length
        match_filters(fit.channels, index, weights, room.filters, room.gains)
        negate_heard(fit.channels, index, weights, negated, 0, length)
        for weight in weights:
            dimensions += length * (weight > 0)
        for block in range(blocks):
            change += _fit_block(fit, index, block, weights, dimensions, negated, room)
    return change / fit.points


@subroutine
def _fit_block(
    fit: Fit, index: int, block: int, weights: Floats, dimensions: int, negated: Planes, room: Room
) -> float:
    """Of one shift. Return the energy of the change, over the noise."""
    (cells, flat, _, gains, more), shift, misfit, change = room, fit.shifts[index], fill(0.0), 0.0
    match_rest(fit, block, shift, room)
    for code in range(len(gains)):
        matched, row = fit.amplitudes[index, block, code] + more[code], index * len(gains) + code
        factor = scaled(matched.conjugate(), np.float32(1) / gains[code])
        fit.matched_energy[index, code] += (factor * matched).real
        misfit += _add_gradient(cells, code, more[code], fit.channels, weights, factor, row, fit.gradients)
    level = fit.level[index, block] = np.float32(total(misfit) / dimensions + _LEAST_LEVEL)
    for code in range(len(gains)):  # each is shrunk by its share of noise, so that a silent address takes little
        before, noise = fit.amplitudes[index, block, code], level * gains[code]
        matched = before + more[code]
        amplitude = scaled(matched, np.float32(1) - noise / max(power(matched), noise))
        fit.amplitudes[index, block, code], more[code] = amplitude, amplitude - before
        change += power(amplitude - before) / noise
    put_echoes(cells, more, 0, negated, 0, False)
    codes_to_chips(fit.codes, flat, len(weights))
    add_chips(cells, fit.data, block, shift, fit.rest)
    return change


@subroutine
def match_rest(fit: Fit, block: int, offset: int, room: Room) -> None:
    """Despread what is left of a block at this offset into the `room`, and pass each cell through its filter."""
    gather(fit.rest, fit.reference, block, offset, room.cells)
    chips_to_codes(fit.codes, room.flat, len(fit.null_weights))
    for code in range(len(room.matched)):
        room.matched[code] = inner(room.cells, code, room.filters, code)


def rest_power(fit: Fit) -> float:
    """On a null, with the share that fitting the amplitudes has taken of the noise."""
    return _summed_power(fit.rest) / max(fit.points - fit.amplitudes.size, 1)


@kernel
def _summed_power(planes: Planes) -> float:
    real = imag = fill(0.0)
    for at in range(0, planes.size >> 1, WIDTH):
        values = get(planes, at)
        real, imag = real + values.real * values.real, imag + values.imag * values.imag
    return float(total(real + imag))


@inlined
def _add_gradient(
    cells: Planes,
    code: int,
    amplitude: complex,
    channels: Planes,
    weights: Floats,
    factor: complex,
    row: int,
    gradients: Planes,
) -> Lanes:
    """Add what the echo on a `row` of the channels leaves of its cell, times `factor`. Return that misfit's energy."""
    energy, carriers = fill(0.0), len(weights)
    for k in range(0, carriers, WIDTH):
        at = row * carriers + k
        misfit = add_product(get(cells, code * carriers + k), get(channels, at), -amplitude)
        weighted = misfit * load(weights, k)
        put(gradients, at, add_product(get(gradients, at), weighted, factor))
        energy += weighted.real * misfit.real + weighted.imag * misfit.imag
    return energy


@kernel
def learn_channels(fit: Fit, smoothers: Smoother, learnt: Learnt) -> float:
    """Return the power by which the echoes move, over the harmless noise. `smoothers` are stacked by shift."""
    (shifts, blocks, length), (channels, evidence, recent_power), moved = fit.amplitudes.shape, learnt, 0.0
    for index in range(shifts):
        level = 0.0
        for block in range(blocks):
            level += fit.level[index, block] / blocks
        smoother = Smoother(smoothers.matrix[index], smoothers.heard[index], smoothers.dimensions[index])
        for code in range(length):
            snr, row = fit.matched_energy[index, code] / (level * blocks), index * length + code
            evidence[index, code] = add_evidence(evidence[index, code], snr, blocks, smoother)
            step = step_channel(channels[index, code], fit.gradients, row, evidence[index, code] * level, smoother)
            now, recent = np.float32(0), recent_power[index, code]
            for block in range(blocks):
                now += power(fit.amplitudes[index, block, code]) / blocks
            recent_power[index, code] = max(now / 2, recent + (now - recent) * min(1, blocks / _POWER_MEMORY_BLOCKS))
            moved += step * float(now)
    return moved / fit.harmless_noise
