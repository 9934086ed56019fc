"""Measures a packet that has been read. Its symbols are then known, so no decision biases the result."""

import math

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Doubles, Floats, Indices, Samples, allocating, kernel, subroutine
from dsp.compiled.trig import phasor, power
from dsp.receiver.sensing.echoes import IMAG, NOISE, POWER, REAL
from dsp.receiver.sensing.frame_phase import LEAST_SNR, UNDO_QUARTERS, turns_of, wrapped
from dsp.waveform.tag.codec import ABSORB, REFLECT

_LAG_STEP = 4  # each lag's estimate of the frequency is good enough to unwrap that of one so much longer
_LAST_PARTS = 5  # through which a line gives the phase at the packet's end: 0.1 s, unless the tag is weak
_WITHIN_1_DB = 20.0  # a mean over its standard error, at which 1 dB is four of those
_HARMLESS_ECHO = 0.13  # of the power, which is 0.6 dB
_HARMLESS_FLOOR = 0.1  # of the echo's power
# Under this Es/N0, a phase-keyed tag's first blocks may be combined by a channel that is still being learnt.
_SOON_LEARNT, _LEARNING_BLOCKS = 30.0, 32


@kernel
def fit_packet(
    echoes: Floats,
    blocks: Indices,
    symbols: Bytes,
    end_block: int,
    keyed: bool,
    nulls: int,
    frame_blocks: int,
    frame_length: float,
) -> tuple[float, float, float, float]:
    """(power, Es/N0, the phase at the last block's start in turns, its mean rate in turns a block), or NaNs.

    Args:
        echoes, blocks: one tag's, [block, field], and the blocks' counts since frame 0, in order.
        keyed: its power is a matched filter's, and not the sum over the `nulls`.
        frame_length: in blocks, with the preamble.
    """
    guard(len(echoes) == len(blocks))
    values, times = np.empty(len(blocks), np.complex64), np.empty(len(blocks))
    powers, noises, count, energy = np.empty(len(blocks)), np.empty(len(blocks)), 0, 0.0
    for row in range(len(blocks)):
        place = blocks[row] - end_block + len(symbols) - 1
        if 0 <= place < len(symbols) and symbols[place] != ABSORB:
            preambles = end_block // frame_blocks - blocks[row] // frame_blocks
            times[count] = blocks[row] + 0.5 - end_block - preambles * (frame_length - frame_blocks)
            values[count] = complex(echoes[row, REAL], echoes[row, IMAG]) * UNDO_QUARTERS[symbols[place] - REFLECT & 3]
            powers[count], noises[count] = echoes[row, POWER], echoes[row, NOISE]
            energy, count = energy + power(values[count]) - 1, count + 1
    # A part holds about a frame, or as much more as a sure phase takes.
    parts = min(int(energy / LEAST_SNR), max(2, len(symbols) // frame_blocks), count // 2) if energy > 0 else 0
    phase, rate = _fit_phase(values[:count], times[:count], parts) if parts >= 2 else (np.nan, np.nan)
    level, snr = _mean_power(powers[:count], noises[:count], keyed, nulls)
    return np.nan if _has_another_echo(values[:count]) else level, snr, phase, rate


@subroutine
def _has_another_echo(values: Samples) -> bool:
    """Such as a harmonic that is still being learnt. It adds to the power, but does not follow the packet's symbols.

    `values` have a noise of 1, and the symbols taken out.
    """
    mean, product = 0.0, 0j
    for index in range(1, len(values)):
        mean += (power(values[index]) + power(values[index - 1])) / (2 * len(values) - 2)
        product += values[index] * values[index - 1].conjugate() / (len(values) - 1)
    return mean - abs(product) > 2 + _HARMLESS_ECHO * mean


@subroutine
def _mean_power(powers: Doubles, noises: Doubles, keyed: bool, nulls: int) -> tuple[float, float]:
    """The power, or NaN if it may be over 1 dB out; and Es/N0.

    A block whose floor is raised, by interference or to allow for other tags, reads low. So it has less weight.
    """
    mean, mean_noise = 0.0, 0.0
    for index in range(len(powers)):
        mean, mean_noise = mean + powers[index] / len(powers), mean_noise + noises[index] / len(powers)
    first = min(_LEARNING_BLOCKS, len(powers) // 2) if keyed and mean < _SOON_LEARNT * mean_noise else 0
    weights, total, noise, variance = 1e-300, 0.0, 0.0, 0.0
    for index in range(first, len(powers)):
        own = noises[index]
        weight = 1 / (1 + (nulls * own / (_HARMLESS_FLOOR * mean)) ** 2)
        weights, total, noise = weights + weight, total + weight * powers[index], noise + weight * own
        variance += weight**2 * own * ((1 if keyed else nulls) * own + 2 * abs(mean))
    return total / weights if total > _WITHIN_1_DB * math.sqrt(variance) else math.nan, total / (noise + 1e-300)


@allocating
def _fit_phase(values: Samples, times: Doubles, parts: int) -> tuple[float, float]:
    """Unwrap the phases of some equal parts about a coarse rate, and fit lines to them."""
    coarse, lag = 0.0, 1
    while lag <= len(values) // parts:
        products, spans = 0j, 0.0
        for index in range(lag, len(values)):
            span = times[index] - times[index - lag]
            products += values[index] * values[index - lag].conjugate() * phasor(np.float32(-coarse * span))
            spans += span
        coarse, lag = coarse + turns_of(products) * (len(values) - lag) / spans, lag * _LAG_STEP
    middles, phases, phase = np.empty(parts), np.empty(parts), 0.0
    for part in range(parts):
        first, stop, total, moment = part * len(values) // parts, (part + 1) * len(values) // parts, 0j, 0.0
        for index in range(first, stop):
            total += values[index] * phasor(np.float32(wrapped(-coarse * times[index])))
            moment += times[index]
        phase += wrapped(turns_of(total) - phase)
        middles[part], phases[part] = moment / (stop - first), phase
    last = max(0, parts - _LAST_PARTS)
    return wrapped(_line(middles[last:], phases[last:])[0]), coarse + _line(middles[0:], phases[0:])[1]


@subroutine
def _line(x: Doubles, y: Doubles) -> tuple[float, float]:
    """The least-squares line's value at 0, and its slope."""
    mean_x, mean_y, spread, moment = 0.0, 0.0, 0.0, 0.0
    for index in range(len(x)):
        mean_x, mean_y = mean_x + x[index] / len(x), mean_y + y[index] / len(x)
    for index in range(len(x)):
        spread, moment = spread + (x[index] - mean_x) ** 2, moment + (x[index] - mean_x) * y[index]
    slope = moment / spread if spread > 0 else math.nan
    return mean_y - slope * mean_x, slope
