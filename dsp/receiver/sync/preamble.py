"""Channel estimation from a preamble. `heard` and `known` are its training and header, [symbol, carrier]."""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Floats, Samples, kernel, subroutine
from dsp.compiled.trig import phasor, power, scaled
from dsp.receiver.sync.kalman import OUTLIER, anchor
from dsp.receiver.sync.leak import leak_point
from dsp.receiver.sync.link import DirectLink, mean_power
from dsp.receiver.sync.motion import update_motion
from dsp.receiver.sync.sizes import Sizes
from dsp.receiver.sync.state import absorb_tracks
from dsp.waveform.numerology import DATA_SYMBOLS

LEAST_NOISE = 1e-8  # single precision, and the emulator's filters, end here
_WIDEST_STEP = 1e6  # of power; past it single precision gives out, and the search starts afresh
_LEVEL_MEMORY_FRAMES = 100  # of a moving channel's mean power: two seconds by default, or twenty fades at a walk
_SETTLED_FRAMES = 16  # what a long still time counts for in that mean
_LEAST_STEP = 0.1  # of a still channel towards a new estimate: it averages ten preambles at most
# Empirical: under this correlation or this power, a moving channel has changed too much to show its delay.
_FADED_CORRELATION, _FADED_LEVEL = 0.7, 0.03


class ChannelEstimate(NamedTuple):
    channel: Samples  # [carrier], in mid-preamble
    rate: Samples  # [carrier], its change in a symbol
    noises: Floats  # [carrier]
    noise: float  # their mean


class Rates(NamedTuple):
    """In radians a symbol: the residual CFO and SFO."""

    phase: float
    phase_slope: float
    phase_variance: float
    phase_slope_variance: float


class Alignment(NamedTuple):
    """What best turns one channel into another, and their correlation after that."""

    phase: float
    phase_slope: float
    correlation: float


@kernel
def estimate_channel(heard: Samples, known: Samples, sizes: Sizes) -> ChannelEstimate:
    """A least-squares line through each carrier's values."""
    symbols, carriers = heard.shape
    guard(known.shape == heard.shape)
    channel, rate = np.zeros(carriers, np.complex64), np.zeros(carriers, np.complex64)
    for symbol in range(symbols):
        weight = np.float32((symbol - (symbols - 1) / 2) / _time_spread(symbols))
        for k in range(carriers):
            seen = heard[symbol, k] * known[symbol, k].conjugate()
            channel[k] += scaled(seen, np.float32(1 / symbols))
            rate[k] += scaled(seen, weight)
    noises, noise = np.zeros(carriers, np.float32), 0.0
    for symbol in range(symbols):
        time = np.float32(symbol - (symbols - 1) / 2)
        for k in range(carriers):
            miss = heard[symbol, k] * known[symbol, k].conjugate() - channel[k] - scaled(rate[k], time)
            noises[k] += power(miss) / np.float32(symbols - 2)
    for k in range(carriers):
        noise += noises[k] / sizes.active_carriers
    return ChannelEstimate(channel, rate, noises, noise)


@subroutine
def _time_spread(symbols: int) -> float:
    """The sum of the symbols' squared distances from their middle."""
    return symbols * (symbols**2 - 1) / 12


@kernel
def estimate_rates(seen: ChannelEstimate, sizes: Sizes) -> Rates:
    """A weighted least-squares line through each carrier's rotation, against its subcarrier."""
    total, moment, spread, rotation, sloped_rotation = 1e-30, 0.0, 1e-30, 0.0, 0.0
    for k in range(len(seen.channel)):
        place, weight = 2 * (k - len(seen.channel) // 2), power(seen.channel[k])
        turning = (seen.rate[k] * seen.channel[k].conjugate()).imag
        total, moment, spread = total + weight, moment + weight * place, spread + weight * place**2
        rotation, sloped_rotation = rotation + turning, sloped_rotation + turning * place
    centre = moment / total
    spread = max(spread - centre * moment, 1e-30)
    slope = (sloped_rotation - centre * rotation) / spread
    variance = (seen.noise + LEAST_NOISE * total / sizes.active_carriers) / (2 * _time_spread(sizes.known_symbols))
    return Rates(
        rotation / total - centre * slope, slope, variance * (1 / total + centre**2 / spread), variance / spread
    )


@kernel
def align(measured: Samples, channel: Samples) -> Alignment:
    """From `channel` to `measured`."""
    carriers = len(channel)
    guard(len(measured) == carriers)
    overlap = np.empty(carriers, np.complex64)
    energy, other_energy, neighbours = 1e-30, 1e-30, 0j
    for k in range(carriers):
        overlap[k] = measured[k] * channel[k].conjugate()
        energy, other_energy = energy + power(measured[k]), other_energy + power(channel[k])
    for k in range(1, carriers):
        neighbours += overlap[k] * overlap[k - 1].conjugate()
    best_slope, best_sum = 0.0, 0j
    # Newton's method climbs the correlation from no slope, and from a coarse estimate, which a slip of samples needs.
    for slope in (0.0, math.atan2(neighbours.imag, neighbours.real) / 2):
        for _ in range(3):
            total, first, second = 0j, 0j, 0j
            for k in range(carriers):
                place = 2.0 * (k - carriers // 2)
                term = overlap[k] * phasor(np.float32(-slope * place / (2 * np.pi)))
                total, first, second = total + term, first + term * place, second + term * place * place
            if abs(total) > abs(best_sum):
                best_slope, best_sum = slope, total
            curvature = (second * total.conjugate()).real - abs(first) ** 2
            if curvature > 0:
                slope += (first * total.conjugate()).imag / curvature
    phase = math.atan2(best_sum.imag, best_sum.real)
    return Alignment(phase, best_slope, abs(best_sum) / math.sqrt(energy * other_energy))


@kernel
def update_link(link: DirectLink, sizes: Sizes, heard: Samples, use_rates: bool) -> bool:
    """Take in a preamble whose header has been read. Return whether it lay where the timing had predicted."""
    seen, was_moving = estimate_channel(heard, link.known, sizes), link.motion.moving
    rates, offset = estimate_rates(seen, sizes), align(seen.channel, link.channel)
    level = mean_power(seen.channel, sizes.active_carriers)
    harmless_slope = max(sizes.cp_samples / 4, 1) * 2 * np.pi / sizes.fft_samples
    if was_moving:
        faded = offset.correlation < _FADED_CORRELATION or level < _FADED_LEVEL
        in_place = faded or abs(offset.phase_slope) < harmless_slope
    else:
        in_place = offset.phase_slope**2 < OUTLIER * link.phase_slope.value_variance + harmless_slope**2
        for k in range(sizes.carriers):
            angle = offset.phase + offset.phase_slope * 2 * (k - sizes.carriers // 2)
            undo = phasor(np.float32(-angle / (2 * np.pi)))
            seen.channel[k], seen.rate[k] = seen.channel[k] * undo, seen.rate[k] * undo
        variance = max(seen.noise / level, LEAST_NOISE) / (2 * sizes.known_symbols * sizes.active_carriers)
        slope_variance, unused = variance * 3 / sizes.carriers**2, 0.0 if use_rates else np.inf
        anchor(link.phase, offset.phase, variance, rates.phase, rates.phase_variance + unused, DATA_SYMBOLS)
        rate, rate_variance = rates.phase_slope, rates.phase_slope_variance + unused
        anchor(link.phase_slope, offset.phase_slope, slope_variance, rate, rate_variance, DATA_SYMBOLS)
    update_motion(link.motion, seen.channel, seen.rate, link.preamble_channel, seen.noises, sizes.known_symbols)
    if not _update_channel(link, sizes, seen):
        link.status.noise = np.inf
        return False
    absorb_tracks(link.sync, link.phase, link.phase_slope, sizes)
    return in_place


@subroutine
def _update_channel(link: DirectLink, sizes: Sizes, seen: ChannelEstimate) -> bool:
    """Move the channel towards `seen`, and set the gain. False if the level has changed beyond measure."""
    channel, motion, change = link.channel, link.motion, 1e-30
    for k in range(len(channel)):
        change += power(seen.channel[k] - channel[k])
    # A still channel moves by the share of the difference that noise does not explain, as in a Wiener filter.
    noise = seen.noise / sizes.known_symbols * sizes.active_carriers
    step = np.float32(1 if motion.moving else max(1 - noise / change, _LEAST_STEP))
    for k in range(len(channel)):
        channel[k] += scaled(seen.channel[k] - channel[k], step)
    level = mean_power(channel, sizes.active_carriers)
    if motion.moving and (motion.settled or motion.frames_in_state > 1):  # its mean power stays 1, through any fade
        level = 1 + (level - 1) / min(motion.frames_in_state + _SETTLED_FRAMES * motion.settled, _LEVEL_MEMORY_FRAMES)
    if not 1 / _WIDEST_STEP < level < _WIDEST_STEP:
        return False
    gain = np.float32(1 / np.sqrt(level))
    for k in range(len(channel)):
        tracked = np.complex64(1j * (link.phase.rate + link.phase_slope.rate * 2 * (k - len(channel) // 2)))
        channel[k], link.preamble_channel[k] = scaled(channel[k], gain), scaled(seen.channel[k], gain)
        link.channel_rate[k] = scaled(seen.rate[k], gain) - tracked * channel[k]
    link.sync.gain *= gain
    # Fitting the carrier leak has taken one more of the noise's degrees of freedom.
    dof = (sizes.known_symbols - 2) * sizes.active_carriers
    leak_dof = leak_point(link.leak) != 0 and sizes.active_carriers == sizes.carriers
    link.status.noise = max(seen.noise / level * dof / (dof - leak_dof), LEAST_NOISE)
    return True
