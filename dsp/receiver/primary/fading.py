"""The equaliser for a moving channel, and the slow loops that steer the CFO and the timing meanwhile.

The nulls are left as they are: a tag's path fades apart from the direct one, so only the oscillators may derotate them,
and those are followed from frame to frame.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import FALSE, TRUE, Doubles, Floats, Record, Samples, allocating, record, subroutine
from dsp.compiled.simd import WIDTH, load, store
from dsp.compiled.trig import phasor, power, scaled
from dsp.receiver.primary.channel_filter import Pass, Start, follow_channel
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.sync.delays import smooth_basis
from dsp.receiver.sync.kalman import OUTLIER, Track, advance, observe, start_track
from dsp.receiver.sync.leak import leak_point
from dsp.receiver.sync.link import DirectLink
from dsp.receiver.sync.sizes import Sizes
from dsp.receiver.sync.state import LIKELY_SFO
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

_MEMORY_FRAMES = 16  # of how fast the channel moves: a third of a second by default
_SLOWEST_HZ = 15.0  # the filters are set for at least this Doppler shift, which is a fast walk at 2.45 GHz
# The rest is empirical, for the least loss of packets in rooms with Doppler shifts of 10 to 100 Hz.
_SPARE_FUNCTIONS = 4  # of the basis, followed beyond the last that is seen to move
_ACCELERATION_SYMBOLS = 5.0  # for which a filter takes the channel's acceleration to last
_FADED_LEVEL, _FADED_GAIN = 0.1, 0.25  # with both lower, too many decisions are wrong to decide a tag by
_SLIPPED = 0.3  # of the next preamble's power: the share by which the followed channel may miss it
# Standard deviations for the CFO's track: at first, on a settled link and on another; of its drift; and their wander.
_SETTLED_HZ, _UNSETTLED_HZ, _DRIFT_HZ_S, _CFO_WANDER_HZ, _DRIFT_WANDER_HZ_S = 2.0, 50.0, 30.0, 0.3, 2.0
_LAG_SYMBOLS = 8  # over which the channel's rotation is measured: it is unambiguous up to 800 Hz by default

_STEERING = np.dtype(
    [
        ("rotation_variance", "f8"),  # recent means, as in `_Motion`
        ("slope_variance", "f8"),
        ("phase_slope", "f8"),  # at which the timing is held
    ]
)


class Fading(NamedTuple):
    """The equaliser's state. Carriers are padded to whole vectors."""

    basis: Floats  # [function, carrier]
    rate_powers: Doubles  # [function], the mean power of each weight's change in a symbol
    cfo: Track  # in radians a symbol, moving on by frames
    steering: Record


class Followed(NamedTuple):
    """What `smooth_backward` needs of a frame."""

    forward: Pass
    wander: Doubles
    start: Start
    end: Samples  # [carrier], the channel in the middle of the next preamble
    to_next: Samples  # [carrier], the rotation that the sync state will have taken out there


class _Motion(NamedTuple):
    """A channel's mean behaviour over a frame."""

    power: float
    rotation: float  # radians a symbol
    rotation_variance: float  # times the power; what motion may have added to the oscillators' rotation
    phase_slope: float  # radians a subcarrier
    slope_variance: float


def new_fading(waveform: Waveform) -> Fading:
    basis = np.pad(smooth_basis(waveform), ((0, 0), (0, -len(waveform.carriers) % WIDTH)))
    return Fading(basis, np.zeros(len(basis)), start_track(0, 0, 0, 0), record(_STEERING))


@allocating
def equalise_fading(data: Samples, link: DirectLink, sizes: Sizes, state: Fading, out: Equalised) -> Followed:
    """Decide `data`, [symbol, padded carrier]. What it shows of the CFO and the timing goes into the link's tracks."""
    ones, carriers = np.ones(data.shape[1], np.complex64), sizes.carriers
    channel, rate = _turned(link.channel, ones), _turned(link.channel_rate, ones)
    start = Start(channel, rate, link.status.noise, leak_point(link.leak), FALSE)
    wander = _process_noise(state, start, sizes, min(link.motion.frames_in_state, _MEMORY_FRAMES))
    errors = np.empty((2, len(data)), np.float32)
    forward = Pass(out.points, out.decided, out.ranks, np.empty_like(data), errors[0], errors[1])
    end = follow_channel(data, state.basis, wander, start, sizes, forward)
    _steer(state, link, sizes, _measure_motion(forward))
    to_next, lead = ones, GAP_SYMBOLS + (sizes.known_symbols + 1) / 2
    for k in range(carriers):
        slope = link.phase_slope.value + link.phase_slope.rate * lead
        to_next[k] = phasor(np.float32((link.phase.rate * lead + slope * 2 * (k - carriers // 2)) / (2 * np.pi)))
        link.channel[k] = end[k] * to_next[k].conjugate()
    _summarise(forward, sizes, out)
    return Followed(forward, wander, start, end, to_next)


@allocating
def smooth_backward(
    data: Samples, link: DirectLink, sizes: Sizes, basis: Floats, followed: Followed, gain_step: float, out: Equalised
) -> None:
    """If the phase slipped in a fade, decide the frame's end again, backward from the next preamble.

    `link` has read that preamble, and multiplied its gain by `gain_step`.
    """
    forward, back = followed.forward, followed.to_next.copy()
    for k in range(len(back)):
        back[k] = scaled(back[k], np.float32(1 / gain_step))
    channel, noise, excess = _turned(link.channel, back), followed.start.noise, 0.0
    for k in range(len(channel)):
        excess += power(channel[k] - followed.end[k]) - _SLIPPED * power(channel[k]) - noise
    if excess < 0:
        return
    start = Start(channel, _turned(link.channel_rate, back), noise, followed.start.leak, TRUE)
    grids, errors = np.empty((3, *data.shape), np.complex64), np.empty((2, len(data)), np.float32)
    backward = Pass(grids[0], grids[1], np.empty_like(out.ranks), grids[2], errors[0], errors[1])
    follow_channel(data, basis, followed.wander, start, sizes, backward)
    joint = _best_joint(forward, backward, sizes.carriers)
    backward.gain[joint] = min(backward.gain[joint], forward.gain[max(joint - 1, 0)])
    for symbol in range(joint, len(data)):
        forward.error[symbol], forward.gain[symbol] = backward.error[symbol], backward.gain[symbol]
        for k in range(data.shape[1]):
            forward.points[symbol, k], forward.decided[symbol, k] = grids[0, symbol, k], grids[1, symbol, k]
            forward.channels[symbol, k], forward.ranks[symbol, k] = grids[2, symbol, k], backward.ranks[symbol, k]
    _summarise(forward, sizes, out)


@subroutine
def _best_joint(forward: Pass, backward: Pass, carriers: int) -> int:
    """The symbol at which the two channels meet, which is in the fade, unless one of them fits the data better."""
    joint, least, forward_excess = 0, np.inf, 0.0
    for symbol in range(len(forward.error)):
        forward_excess += min(forward.error[symbol], 1) - min(backward.error[symbol], 1)
        cost = forward_excess
        for k in range(carriers):
            cost += power(forward.channels[symbol, k] - backward.channels[symbol, k]) / carriers
        if cost < least:
            joint, least = symbol, cost
    return joint


@allocating
def _turned(values: Samples, factors: Samples) -> Samples:
    """Their product, padded with zeros to the length of `factors`."""
    product = np.zeros_like(factors)
    for k in range(len(values)):
        product[k] = values[k] * factors[k]
    return product


@allocating
def _process_noise(state: Fading, start: Start, sizes: Sizes, frames: int) -> Doubles:
    """The variance that a symbol adds to the rate of each function of the basis that is worth following."""
    noise = (
        start.noise * 12 / (sizes.known_symbols * (sizes.known_symbols**2 - 1))
    )  # in a preamble's estimate of a rate
    slowest = (2 * np.pi * _SLOWEST_HZ * sizes.symbol_samples / sizes.sample_rate_hz) ** 2
    rates, moving, summed = np.empty(len(state.basis)), 1, 0.0
    for function, row in enumerate(state.basis):
        weight = rate = np.complex64(0)
        for k in range(len(row)):
            weight, rate = weight + scaled(start.channel[k], row[k]), rate + scaled(start.rate[k], row[k])
        state.rate_powers[function] += (power(rate) - state.rate_powers[function]) / frames
        # Too little process noise loses the channel, and too much costs little. So not all the noise is taken off.
        rates[function] = max(state.rate_powers[function] - 0.7 * noise, 0.05 * noise) + power(weight) * slowest / 25
        if rates[function] > noise * (0.3 + 4 / math.sqrt(frames)):  # four standard deviations above what noise leaves
            moving = function + 1
        summed += rates[function]
    fastest = max(4 * summed / sizes.active_carriers, slowest)  # twice the rms Doppler shift, squared
    for function in range(len(rates)):
        rates[function] *= fastest * _ACCELERATION_SYMBOLS
    return rates[: moving + _SPARE_FUNCTIONS]


@subroutine
def _measure_motion(followed: Pass) -> _Motion:
    channels, lag = followed.channels, _LAG_SYMBOLS
    level, in_time, in_frequency, rotated, sloped, terms = 0.0, 0.0, 0.0, 0j, 0j, 1e-30
    for symbol in range(lag, len(channels), lag):
        for k in range(1, channels.shape[1] if min(followed.gain[symbol], followed.gain[symbol - lag]) > 0 else 0):
            here, before, below = channels[symbol, k], channels[symbol - lag, k], channels[symbol, k - 1]
            if here != 0 and below != 0:
                level, terms = level + power(here), terms + 1
                in_time, in_frequency = in_time + power(here - before), in_frequency + power(here - below)
                rotated, sloped = rotated + here * before.conjugate(), sloped + here * below.conjugate()
    rotation, slope = math.atan2(rotated.imag, rotated.real), math.atan2(sloped.imag, sloped.real)
    # What is left is mostly change of size, and motion turns the channel as much again.
    in_time = max(in_time - level * rotation**2, in_time / 20)
    in_frequency = max(in_frequency - level * slope**2, in_frequency / 20)
    return _Motion(level / terms, rotation / lag, 2 * in_time / terms / lag**2, slope / 2, 2 * in_frequency / terms / 4)


@subroutine
def _steer(state: Fading, link: DirectLink, sizes: Sizes, motion: _Motion) -> None:
    """The CFO is the channel's mean rotation, and the timing its mean delay, both over very many frames."""
    cfo, steering, phase, slope = state.cfo, state.steering, link.phase, link.phase_slope
    if link.motion.frames_in_state == 1:
        _start_steering(state, link, sizes, motion)
    share = 1 / min(link.motion.frames_in_state, _MEMORY_FRAMES)
    steering.rotation_variance += (motion.rotation_variance - steering.rotation_variance) * share
    steering.slope_variance += (motion.slope_variance - steering.slope_variance) * share
    advance(slope, (sizes.known_symbols + 1 + DATA_SYMBOLS) / 2)
    if motion.power > 0:
        _observe_value(cfo, motion.rotation, steering.rotation_variance / motion.power)
        variance = steering.slope_variance + link.status.noise * 1e-6  # never quite 0, on a channel with one path
        _observe_value(slope, motion.phase_slope - steering.phase_slope, variance / motion.power)
    advance(slope, DATA_SYMBOLS / 2)
    advance(cfo, 1.0)
    phase.rate, phase.rate_variance, cfo.value = cfo.value, cfo.value_variance, 0.0
    phase.value_variance, phase.covariance = math.pi**2, 0.0


@subroutine
def _start_steering(state: Fading, link: DirectLink, sizes: Sizes, motion: _Motion) -> None:
    cfo, slope, settled = state.cfo, link.phase_slope, link.motion.settled
    hz = 2 * math.pi * sizes.symbol_samples / sizes.sample_rate_hz  # in radians a symbol
    hz_s = hz * sizes.frame_symbols * sizes.symbol_samples / sizes.sample_rate_hz  # and that in a frame
    cfo.value = cfo.rate = cfo.covariance = 0.0
    cfo.value_variance, cfo.rate_variance = (
        ((_SETTLED_HZ if settled else _UNSETTLED_HZ) * hz) ** 2,
        (_DRIFT_HZ_S * hz_s) ** 2,
    )
    cfo.value_wander, cfo.rate_wander = (_CFO_WANDER_HZ * hz) ** 2, (_DRIFT_WANDER_HZ_S * hz_s) ** 2
    state.steering.phase_slope = motion.phase_slope if settled else 0.0
    if not settled:  # one preamble cannot tell an SFO from paths that move
        slope.value_variance, slope.covariance = 1.0, 0.0
        slope.rate_variance += (LIKELY_SFO * hz * sizes.subcarrier_spacing_hz) ** 2


@subroutine
def _observe_value(track: Track, value: float, variance: float) -> None:
    if value**2 > OUTLIER * (track.value_variance + variance):
        track.value_variance += value**2
    observe(track, value - track.value, variance, 1.0)


@subroutine
def _summarise(followed: Pass, sizes: Sizes, out: Equalised) -> None:
    """Fill in each segment's mean channel, and the errors."""
    carriers, length = out.channels.shape[1], sizes.segment_symbols
    out.channels[:] = 0
    out.segment_noise[:] = 0
    for symbol in range(len(followed.error)):
        level, segment, gain = np.float32(0), symbol // length, followed.gain[symbol]
        for k in range(carriers):
            level += power(followed.channels[symbol, k])
        for k in range(0, carriers, WIDTH):
            more = load(followed.channels, symbol * carriers + k) * (1 / length)
            store(out.channels, segment * carriers + k, load(out.channels, segment * carriers + k) + more)
        level /= sizes.active_carriers
        error = followed.error[symbol] / max(level, 1)  # the radios' own noise rises with the signal
        out.segment_noise[segment] += error / length
        out.symbol_error[symbol] = np.inf if gain == 0 or (level < _FADED_LEVEL and gain < _FADED_GAIN) else error
