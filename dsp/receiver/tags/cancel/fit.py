"""Fits the tags' echoes to one frame's nulls.

The codes of one shift are orthogonal, so all of them are fitted at once, listened to or not. Tags on other shifts lie
under other data, which makes them nearly orthogonal. Each shift is fitted in turn to what the others have left, which
is the Gauss-Seidel way to the joint least-squares fit. In that, T tags cost T of a block's M K dimensions.

The axis `shift` counts the shifts in use. Carriers are as in `offsets`.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Samples, inlined, kernel
from dsp.compiled.simd import WIDTH, Lanes, fill, load_mixed, powers, store_mixed, total
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.cancel.offsets import carrier_weights, gather, inner, match_filters, put_echo, subtract
from dsp.receiver.tags.channels import Smoother, add_evidence, step_channel
from dsp.waveform.codes import Codes
from dsp.waveform.numerology import Waveform

_LEAST_LEVEL = 1e-14
_POWER_MEMORY_BLOCKS = 16


class Fit(NamedTuple):
    codes: Codes
    shifts: Indices  # [shift]
    channels: Samples  # [shift, code, carrier], as they were learnt before this fit
    recent_power: Floats  # [shift, code], `Learnt.power` itself
    data: Samples  # [symbol, carrier], what falls on the tags
    reference: Samples  # the same over each carrier's mean power, which is 1 but for an echoed carrier leak
    rest: Samples  # [1 + symbol + 1, null], less all that has been fitted
    null_weights: Floats  # [null], in inverse proportion to its noise; 0 if its carrier is not active
    harmless_noise: float  # on a null: cancelling further would help no tag that is listened to
    for_search: bool  # what is left will be searched for other tags
    amplitudes: Samples  # [shift, block, code], of what has been taken from the nulls
    level: Floats  # [shift, block], the noise power in a cell, on a null of weight 1
    matched_energy: Floats  # [shift, code], summed over the blocks, against the filter's noise gain
    gradients: Samples  # [shift, code, carrier], for `step_channel`, but for a division by the level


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


def start_fit(waveform: Waveform, shifts: Indices, learnt: Learnt, given: FrameInput) -> Fit:
    """On a frame, or its first blocks, from which nothing has been taken yet."""
    (count, length, carriers), dc = learnt.channels.shape, waveform.fft_size // 4
    blocks = len(given.nulls) // length
    rest, reference = np.zeros((len(given.nulls) + 2, carriers), np.complex64), given.data.copy()
    rest[1:-1] = given.nulls
    reference[:, dc] /= max(np.vdot(reference[:, dc], reference[:, dc]).real / len(reference), 1)
    return Fit(
        waveform.codes,
        shifts,
        learnt.channels.copy(),
        learnt.power,
        given.data,
        reference,
        rest,
        given.null_weights,
        given.harmless_noise,
        given.for_search,
        amplitudes=np.zeros((count, blocks, length), np.complex64),
        level=np.empty((count, blocks), np.float32),
        matched_energy=np.empty((count, length), np.float32),
        gradients=np.empty_like(learnt.channels),
    )


@kernel
def fit_round(fit: Fit) -> float:
    """Fit each shift again, to what the others have left. Return the power of the change over the noise on a null."""
    (_, blocks, length), change = fit.amplitudes.shape, 0.0
    cells, filters = np.empty_like(fit.channels[0]), np.empty_like(fit.channels[0])
    gains, matched = np.empty(length, np.float32), np.empty(length, np.complex64)
    fit.matched_energy[:], fit.gradients[:] = 0, 0
    for index, shift in enumerate(fit.shifts):
        channels, gradients, dimensions = fit.channels[index], fit.gradients[index], -length
        weights = carrier_weights(fit.null_weights, shift)
        match_filters(channels, weights, filters, gains)
        for weight in weights:
            dimensions += length * (weight > 0)
        for block in range(blocks):
            amplitudes, misfit = fit.amplitudes[index, block], fill(0.0)
            gather(fit.codes, fit.rest, fit.reference, block, shift, cells)
            for code in range(length):
                more = inner(cells, filters, code)
                matched[code] = amplitudes[code] + more
                factor = scaled(matched[code].conjugate(), np.float32(1) / gains[code])
                fit.matched_energy[index, code] += (factor * matched[code]).real
                misfit += _add_gradient(cells, more, channels, weights, factor, code, gradients)
            level = fit.level[index, block] = total(misfit) / dimensions + _LEAST_LEVEL
            for code in range(length):  # each is shrunk by its share of noise, so that a silent address takes little
                noise = np.float32(level * gains[code])
                amplitude = scaled(matched[code], np.float32(1) - noise / max(power(matched[code]), noise))
                change += power(amplitude - amplitudes[code]) / noise
                put_echo(cells, amplitude - amplitudes[code], channels, code, False)
                amplitudes[code] = amplitude
            subtract(fit.codes, cells, fit.data, block, shift, fit.rest)
    return change / fit.data.size


def rest_power(fit: Fit) -> float:
    """On a null, with the share that fitting the amplitudes has taken of the noise."""
    return float(np.vdot(fit.rest, fit.rest).real) / max(fit.data.size - fit.amplitudes.size, 1)


@inlined
def _add_gradient(
    cells: Samples,
    amplitude: complex,
    channels: Samples,
    weights: Floats,
    factor: complex,
    code: int,
    gradients: Samples,
) -> Lanes:
    """Add what one cell's echo leaves of it, times `factor`. Return the energy of that misfit, lane by lane."""
    energy = fill(0.0)
    for k in range(0, len(weights), WIDTH):
        at, weight = code * len(weights) + k, load_mixed(weights, k)
        misfit = load_mixed(cells, at) - load_mixed(channels, at) * amplitude
        store_mixed(gradients, at, load_mixed(gradients, at) + misfit * weight * factor)
        energy += powers(misfit) * weight
    return energy


@kernel
def learn_channels(fit: Fit, index: int, smoother: Smoother, channels: Samples, evidence: Floats) -> float:
    """Learn one shift's channels and powers. Return the power by which its echoes move, over the harmless noise."""
    (_, blocks, length), moved = fit.amplitudes.shape, 0.0
    level = fit.level[index].sum() / blocks
    for code in range(length):
        evidence[code] = add_evidence(
            evidence[code], fit.matched_energy[index, code] / (level * blocks), blocks, smoother
        )
        step = step_channel(channels[code], fit.gradients[index, code], evidence[code] * level, smoother)
        now, recent = np.float32(0), fit.recent_power[index, code]
        for block in range(blocks):
            now += power(fit.amplitudes[index, block, code]) / blocks
        fit.recent_power[index, code] = max(now / 2, recent + (now - recent) * min(1, blocks / _POWER_MEMORY_BLOCKS))
        moved += step * float(now)
    return moved / fit.harmless_noise
