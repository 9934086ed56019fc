"""What a preamble tells of the direct link. `data` and `known` are its training and header, [symbol, carrier]."""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Record, Samples, kernel
from dsp.compiled.trig import phasor, power, scaled
from dsp.receiver.sync.kalman import OUTLIER, Track, anchor
from dsp.receiver.sync.leak import Leak, leak_point
from dsp.receiver.sync.motion import note_preamble
from dsp.receiver.sync.placement import Geometry, Placement, fold
from dsp.waveform.numerology import DATA_SYMBOLS

LEAST_NOISE = 1e-8  # single precision, and the emulator's filters, end here
_WIDEST_STEP = 1e6  # of power; past it single precision gives out, and the search starts afresh
_LEVEL_MEMORY_FRAMES = 100  # of a moving channel's mean power


class Measurement(NamedTuple):
    channel: Samples  # [carrier], in mid-preamble
    slope: Samples  # [carrier], its change in a symbol
    noises: Floats  # [carrier]
    noise: float  # their mean
    rates: tuple[float, float]  # of the phase and of the tilt
    variances: tuple[float, float]  # of those


@kernel
def header_evidence(data: Samples, known: Samples, training: int, smoother: Floats, leak: Leak) -> Floats:
    """Re(y conj(h)) for each [symbol, carrier] of the header, over the noise that the training shows on the carrier."""
    symbols, carriers = data.shape
    guard(known.shape == data.shape and smoother.shape == (carriers, carriers))
    rough, channel = np.zeros(carriers, np.complex64), np.empty(carriers, np.complex64)
    heard = np.zeros(carriers, np.float32)
    for symbol in range(symbols):
        for k in range(carriers):
            heard[k] += power(data[symbol, k]) / np.float32(symbols)
    # A tone would swamp the rest, so no carrier may be much louder than the typical one.
    ceiling = np.float32(0)
    for k in range(carriers):
        ceiling += np.log(heard[k] + np.float32(1e-20)) / np.float32(carriers)
    ceiling = np.float32(3) * np.exp(ceiling)
    for k in range(carriers):
        heard[k] = ceiling / max(heard[k], ceiling)
    if leak_point(leak):
        heard[carriers // 2] = 0
    for symbol in range(training):
        for k in range(carriers):
            rough[k] += data[symbol, k] * known[symbol, k].conjugate() * np.sqrt(heard[k])
    for k in range(carriers):
        real, imag = np.float32(0), np.float32(0)
        for other in range(carriers):
            real += smoother[k, other] * rough[other].real
            imag += smoother[k, other] * rough[other].imag
        channel[k] = complex(real * heard[k], -imag * heard[k])
    evidence = np.empty((symbols - training, carriers), np.float32)
    for symbol in range(training, symbols):
        for k in range(carriers):
            evidence[symbol - training, k] = (data[symbol, k] * channel[k]).real
    return evidence


@kernel
def measure(data: Samples, known: Samples) -> Measurement:
    symbols, carriers = data.shape
    guard(known.shape == data.shape)
    channel, slope = np.zeros(carriers, np.complex64), np.zeros(carriers, np.complex64)
    for symbol in range(symbols):
        time = np.float32(symbol - (symbols - 1) / 2)
        for k in range(carriers):
            seen = data[symbol, k] * known[symbol, k].conjugate()
            channel[k] += seen * np.float32(1 / symbols)
            slope[k] += seen * time
    leverage = symbols * (symbols**2 - 1) / 12
    error = np.zeros(carriers, np.float32)
    for symbol in range(symbols):
        time = np.float32((symbol - (symbols - 1) / 2) / leverage)
        for k in range(carriers):
            error[k] += power(data[symbol, k] * known[symbol, k].conjugate() - channel[k] - slope[k] * time)
    active, noise = 0, 0.0
    for k in range(carriers):
        active += known[0, k] != 0
        error[k] /= symbols - 2
        noise += error[k]
    noise /= active
    total, moment, spread, lead, lead_tilt = 1e-30, 0.0, 1e-30, 0.0, 0.0
    for k in range(carriers):
        place, weight = 2 * (k - carriers // 2), power(channel[k])
        turning = (slope[k] * channel[k].conjugate()).imag / leverage
        total, moment, spread = total + weight, moment + weight * place, spread + weight * place**2
        lead, lead_tilt = lead + turning, lead_tilt + turning * place
    centre = moment / total
    spread = max(spread - centre * moment, 1e-30)
    tilt_rate = (lead_tilt - centre * lead) / spread
    variance = (noise + LEAST_NOISE * total / active) / (2 * leverage)
    rates = lead / total - centre * tilt_rate, tilt_rate
    for k in range(carriers):
        slope[k] = scaled(slope[k], np.float32(1 / leverage))
    variances = variance * (1 / total + centre**2 / spread), variance / spread
    return Measurement(channel, slope, error, noise, rates, variances)


@kernel
def fit(measured: Samples, channel: Samples) -> tuple[float, float, float]:
    """The angle and the tilt that best turn `channel` into `measured`, and how alike the two then are, from 0 to 1."""
    carriers = len(channel)
    guard(len(measured) == carriers)
    overlap = np.empty(carriers, np.complex64)
    energy, other_energy, neighbours = 1e-30, 1e-30, 0j
    for k in range(carriers):
        overlap[k] = measured[k] * channel[k].conjugate()
        energy, other_energy = energy + power(measured[k]), other_energy + power(channel[k])
    for k in range(1, carriers):
        neighbours += overlap[k] * overlap[k - 1].conjugate()
    best_tilt, best_sum = 0.0, 0j
    # Newton's method finds the peak from no tilt, and from the neighbours' coarse guess, which a slip needs.
    for tilt in (0.0, math.atan2(neighbours.imag, neighbours.real) / 2):
        for _ in range(3):
            total, first, second = 0j, 0j, 0j
            for k in range(carriers):
                place = 2.0 * (k - carriers // 2)
                term = overlap[k] * phasor(np.float32(-tilt * place / (2 * np.pi)))
                total, first, second = total + term, first + term * place, second + term * place * place
            if abs(total) > abs(best_sum):
                best_tilt, best_sum = tilt, total
            curvature = (second * total.conjugate()).real - abs(first) ** 2
            if curvature > 0:
                tilt += (first * total.conjugate()).imag / curvature
    return math.atan2(best_sum.imag, best_sum.real), best_tilt, abs(best_sum) / math.sqrt(energy * other_energy)


@kernel
def _turn_back(values: Samples, angle: float, tilt: float) -> None:
    for k in range(len(values)):
        values[k] *= phasor(np.float32(-(angle + tilt * 2 * (k - len(values) // 2)) / (2 * np.pi)))


@kernel
def mean_power(channel: Samples, active: int) -> float:
    level = 1e-12
    for k in range(len(channel)):
        level += power(channel[k]) / active
    return level


@kernel
def take_in(
    data: Samples,
    known: Samples,
    active: int,
    link: Samples,
    placement: Placement,
    phase: Track,
    tilt: Track,
    motion: Record,
    geometry: Geometry,
    use_rates: bool,
) -> tuple[float, bool]:
    """Update the link, the tracks and the placement. Return the noise, and whether the preamble was in its place.

    Args:
        link: three rows of [carrier]: the channel as it was followed, its slope, and the last preamble's own channel.
    """
    (symbols, carriers), (size, cp, _) = data.shape, geometry
    guard(link.shape == (3, carriers))
    (channel, slope, before), seen, was_moving = link, measure(data, known), motion.moving
    angle, lean, likeness = fit(seen.channel, channel)
    harmless_tilt, seen_level = max(cp / 4, 1) * 2 * np.pi / size, mean_power(seen.channel, active)
    if was_moving:  # in a fade the channel can take any shape
        in_place = abs(lean) < harmless_tilt or likeness < 0.7 or seen_level < 0.03
    else:
        in_place = lean**2 < OUTLIER * tilt.value_variance + harmless_tilt**2
        _turn_back(seen.channel, angle, lean)
        _turn_back(seen.slope, angle, lean)
    note_preamble(motion, seen.channel, seen.slope, before, seen.noises, symbols)
    if not was_moving:
        variance = max(seen.noise / seen_level, LEAST_NOISE) / (2 * symbols * active)
        rates, variances = seen.rates, seen.variances if use_rates else (np.inf, np.inf)
        anchor(phase, angle, variance, rates[0], variances[0], DATA_SYMBOLS)
        anchor(tilt, lean, variance * 3 / carriers**2, rates[1], variances[1], DATA_SYMBOLS)

    # A still channel moves towards the new one by as much as their difference exceeds the noise.
    change = 1e-30
    for k in range(carriers):
        change += power(seen.channel[k] - channel[k])
    share = np.float32(1 if motion.moving else max(1 - seen.noise / symbols * active / change, 0.1))
    for k in range(carriers):
        channel[k] += scaled(seen.channel[k] - channel[k], share)
    level = mean_power(channel, active)
    if motion.moving and (motion.settled or motion.frames_in_state > 1):  # its mean power stays 1, through any fade
        level = 1 + (level - 1) / min(motion.frames_in_state + 16 * motion.settled, _LEVEL_MEMORY_FRAMES)
    if not 1 / _WIDEST_STEP < level < _WIDEST_STEP:
        return np.inf, False
    gain = np.float32(1 / np.sqrt(level))
    for k in range(carriers):
        folded = np.complex64(1j * (phase.rate + tilt.rate * 2 * (k - carriers // 2)))
        channel[k], before[k] = scaled(channel[k], gain), scaled(seen.channel[k], gain)
        slope[k] = scaled(seen.slope[k], gain) - folded * channel[k]
    placement.gain *= gain
    fold(placement, phase, tilt, geometry)
    return max(seen.noise / level, LEAST_NOISE), in_place
