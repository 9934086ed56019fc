"""What a preamble tells of the direct link. `data` and `known` are its training and header, [symbol, carrier]."""

import math

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Samples, kernel
from dsp.compiled.trig import phasor, power
from dsp.receiver.sync.kalman import OUTLIER, Track, anchor
from dsp.receiver.sync.placement import Geometry, Placement, fold
from dsp.waveform.numerology import DATA_SYMBOLS

LEAST_NOISE = 1e-8  # single precision, and the emulator's filters, end here
_WIDEST_STEP = 1e6  # of power; past it single precision gives out, and the search starts afresh


@kernel
def header_evidence(data: Samples, known: Samples, training: int, smoother: Floats) -> Floats:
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
def measure(data: Samples, known: Samples) -> tuple[Samples, float, tuple[float, float], tuple[float, float]]:
    """Return the channel in mid-preamble, the noise power, the rates of phase and tilt, and those rates' variances."""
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
        noise += error[k] / (symbols - 2)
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
    return channel, noise, rates, (variance * (1 / total + centre**2 / spread), variance / spread)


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
def _blend(channel: Samples, measured: Samples, angle: float, tilt: float, noise: float) -> float:
    """Move `channel` towards `measured` by as much as their difference exceeds the noise. Return the latter's power."""
    carriers = len(channel)
    change, level, active = 1e-30, 1e-30, 0
    for k in range(carriers):
        measured[k] *= phasor(np.float32(-(angle + tilt * 2 * (k - carriers // 2)) / (2 * np.pi)))
        change += power(measured[k] - channel[k])
        level += power(measured[k])
        active += measured[k] != 0
    share = np.float32(max(1 - noise * active / change, 0.1))
    for k in range(carriers):
        channel[k] += (measured[k] - channel[k]) * share
    return level / max(active, 1)


@kernel
def normalise(channel: Samples, active: int) -> float:
    """Bring the channel's mean power to 1, and return what it was."""
    level = 1e-12
    for k in range(len(channel)):
        level += power(channel[k]) / active
    for k in range(len(channel)):
        channel[k] *= np.float32(1 / np.sqrt(level))
    return level


@kernel
def take_in(
    data: Samples,
    known: Samples,
    active: int,
    channel: Samples,
    placement: Placement,
    phase: Track,
    tilt: Track,
    geometry: Geometry,
    use_rates: bool,
) -> tuple[float, bool]:
    """Update the channel, the tracks and the placement. Return the noise, and whether the preamble was in its place."""
    (symbols, carriers), (size, cp, _) = data.shape, geometry
    measured, noise, rates, variances = measure(data, known)
    angle, slope, _ = fit(measured, channel)
    harmless_tilt = max(cp / 4, 1) * 2 * np.pi / size
    in_place = slope**2 < OUTLIER * tilt.value_variance + harmless_tilt**2
    measured_level = _blend(channel, measured, angle, slope, noise / symbols)
    variance = max(noise / measured_level, LEAST_NOISE) / (2 * symbols * active)
    anchor(phase, angle, variance, rates[0], variances[0] if use_rates else np.inf, DATA_SYMBOLS)
    anchor(tilt, slope, variance * 3 / carriers**2, rates[1], variances[1] if use_rates else np.inf, DATA_SYMBOLS)
    level = normalise(channel, active)
    if not 1 / _WIDEST_STEP < level < _WIDEST_STEP:
        return np.inf, False
    placement.gain /= np.sqrt(level)
    fold(placement, phase, tilt, geometry)
    return max(noise / level, LEAST_NOISE), in_place
