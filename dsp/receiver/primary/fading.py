"""Decides a frame's data symbols on a channel that moves, and follows it symbol by symbol by those decisions.

The channel is a sum of a few smooth shapes over the band. Each has a Kalman filter for its weight and that weight's
slope, which carries it through a fade. The nulls are left as they are: a tag's path fades apart from the direct one,
so only the oscillators may turn them back, and those are followed slowly, from frame to frame.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Floats, Samples, kernel
from dsp.compiled.simd import WIDTH, clip, conj, fetch, fill, keep, load, pairs, powers, store, total
from dsp.compiled.trig import power, scaled
from dsp.receiver.primary.equaliser import LEAK_GAIN, Equalised, Slicer, gray_labels, slice_points, slicer_of
from dsp.receiver.sync.delays import smooth_shapes
from dsp.receiver.sync.kalman import OUTLIER, advance, observe, start_track
from dsp.receiver.sync.leak import leak_point
from dsp.receiver.sync.lock import Link
from dsp.receiver.sync.placement import LIKELY_SFO
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

_MEMORY_FRAMES = 16
_SPARE_SHAPES = 4  # followed beyond the last that is seen to move
_SLOWEST_HZ = 15.0  # the filters are set for at least this Doppler shift, which costs next to nothing
_ACCELERATION_SYMBOLS = 5.0  # for which a filter takes the channel's acceleration to last
_PHASE_WANDER = 2e-3**2  # of the oscillators, in radians squared a symbol
_SURPRISE = 16.0  # in variances: such an error is a step, as from an on/off tag's mean
_FADED_LEVEL, _FADED_TRUST = 0.1, 0.25  # with both lower, too many decisions are wrong to decide a tag by
_SLIPPED = 0.3  # of the next preamble's power: the share by which the followed channel may miss it


class _Pass(NamedTuple):
    """A frame decided from one of its ends. The first axis of each is the symbol."""

    points: Samples
    decided: Samples
    ranks: np.ndarray
    path: Samples  # the channel
    error: Floats
    trust: Floats  # 0 where no decision can be believed, and 1 where all can


class FadingEqualiser:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._slicer = waveform, slicer_of(waveform)
        self._padding = -len(waveform.carriers) % WIDTH
        self._active = np.flatnonzero(waveform.active) if waveform.empty_dc or self._padding else None
        self._shapes = np.pad(smooth_shapes(waveform), ((0, 0), (0, self._padding)))
        self._bins = np.pad(waveform.carriers, (0, self._padding)).astype(np.float32)
        self._segment = min(waveform.code_length, 16)
        known = waveform.preamble_symbols - GAP_SYMBOLS
        self._known, self._lead, self._trail = known, (known + 1) / 2, (known + 1) / 2 + GAP_SYMBOLS
        self._rad_per_hz = 2 * math.pi * waveform.symbol_samples / waveform.sample_rate_hz  # in a symbol
        self._slopes = np.zeros(len(self._shapes))  # each shape's, as a mean power

    def equalise(self, data: Samples, nulls: Samples, link: Link) -> Equalised:
        """Decide `data`, [symbol, carrier]. What it shows of the CFO and the timing goes into the link's tracks."""
        frames = int(link.motion["frames_in_state"])
        self._data, self._nulls = self._padded(data), nulls
        self._noise, self._leak, self._gain = (
            float(link.status["noise"]),
            leak_point(link.leak),
            float(link.placement["gain"]),
        )
        channel, slope = self._padded(link.channels[0]), self._padded(link.channels[1])
        self._wander = self._learn_pace(channel, slope, min(frames, _MEMORY_FRAMES))
        self._forward, self._end = self._follow(channel, slope, self._lead, 1)
        self._steer(link, frames)
        return self._result(self._forward)

    def mend(self, equalised: Equalised, link: Link) -> Equalised:
        """If the frame came out of a fade with its phase slipped, decide its end backwards from the next preamble."""
        back = self._turn * np.float32(self._gain / link.placement["gain"])
        channel = self._padded(link.channels[0]) * back
        miss = channel - self._end
        if np.vdot(miss, miss).real < _SLIPPED * np.vdot(channel, channel).real + self._noise * len(channel):
            return equalised
        forward, (backward, _) = (
            self._forward,
            self._follow(channel, self._padded(link.channels[1]) * back, self._trail, -1),
        )
        # Join the two where they meet, which is in the fade, unless one of them fits the data better.
        better = np.cumsum(np.minimum(forward.error, 1) - np.minimum(backward.error, 1))
        joint = int(np.argmin(better + np.mean(np.abs(forward.path - backward.path) ** 2, axis=1)))
        for early, late in zip(forward, backward, strict=True):
            early[joint:] = late[joint:]
        forward.trust[joint] = min(forward.trust[joint], forward.trust[max(joint - 1, 0)])
        return self._result(forward)

    def _padded(self, array: Samples) -> Samples:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, self._padding)]) if self._padding else array

    def _learn_pace(self, channel: Samples, slope: Samples, frames: int) -> Doubles:
        """[shape], the variance that a symbol adds to the slope of each shape that is worth following."""
        slope_noise = self._noise * 12 / (self._known * (self._known**2 - 1))
        self._slopes += (np.abs(self._shapes @ slope) ** 2 - self._slopes) / frames
        slopes = np.maximum(self._slopes - 0.7 * slope_noise, 0.05 * slope_noise)
        slopes += np.abs(self._shapes @ channel) ** 2 * (self._rad_per_hz * _SLOWEST_HZ / 5) ** 2
        moves = np.flatnonzero(slopes > slope_noise * (0.3 + 4 / math.sqrt(frames)))
        fastest = max(4 * slopes.sum() / self._waveform.active_carriers, (self._rad_per_hz * _SLOWEST_HZ) ** 2)
        return slopes[: (moves[-1] if len(moves) else 0) + 1 + _SPARE_SHAPES] * fastest * _ACCELERATION_SYMBOLS

    def _follow(self, channel: Samples, slope: Samples, lead: float, direction: int) -> tuple[_Pass, Samples]:
        """From a preamble whose middle is `lead` symbols away. Also gives the channel in the middle of the next one."""
        layout = self._waveform.active_carriers, self._waveform.fft_size // 4, self._segment, self._known
        start = channel, slope * np.float32(direction), self._noise, self._leak
        shapes, times = self._shapes[: len(self._wander)], (lead, self._trail, direction)
        *arrays, end = _follow(self._data, shapes, self._wander, *start, self._slicer, layout, times)
        return _Pass(*arrays), end

    def _steer(self, link: Link, frames: int) -> None:
        """The CFO is the channel's mean rotation, and the timing its mean delay, both over very many frames."""
        phase, tilt, hz = link.phase, link.tilt, self._rad_per_hz
        level, rotation, spread, delay, roughness = _survey(self._forward.path, self._forward.trust)
        if frames == 1:
            settled = bool(link.motion["settled"])
            frame_s = self._waveform.frame_samples / self._waveform.sample_rate_hz
            drift = (30 * hz * frame_s) ** 2, (0.3 * hz) ** 2, (2 * hz * frame_s) ** 2
            self._cfo = start_track(0, *drift)  # in radians a symbol, moving on by frames
            self._cfo["value_variance"] = ((2 if settled else 50) * hz) ** 2
            self._spread = self._roughness = 0.0
            self._delay = delay if settled else 0.0
            if not settled:  # one preamble cannot tell an SFO from paths that move
                tilt["value_variance"], tilt["covariance"] = 1.0, 0.0
                tilt["rate_variance"] += (LIKELY_SFO * hz * self._waveform.subcarrier_spacing_hz) ** 2
        self._spread += (spread - self._spread) / min(frames, _MEMORY_FRAMES)
        self._roughness += (roughness - self._roughness) / min(frames, _MEMORY_FRAMES)
        advance(tilt, self._lead + DATA_SYMBOLS / 2)
        if level > 0:
            for track, error, variance in (
                (self._cfo, rotation, self._spread),
                (tilt, delay - self._delay, self._roughness + self._noise * 1e-6),
            ):
                if error**2 > OUTLIER * (track["value_variance"] + variance / level):
                    track["value_variance"] += error**2
                observe(track, error - track["value"], variance / level, 1.0)
        advance(tilt, DATA_SYMBOLS / 2)
        advance(self._cfo, 1.0)
        phase["rate"], phase["rate_variance"], self._cfo["value"] = self._cfo["value"], self._cfo["value_variance"], 0
        phase["value_variance"], phase["covariance"] = math.pi**2, 0
        angles = (phase["rate"] + tilt["rate"] * self._bins) * self._trail + tilt["value"] * self._bins
        self._turn = np.exp(1j * angles).astype(np.complex64)  # what the placement is about to take out
        link.channels[0] = (self._end * self._turn.conj())[: link.channels.shape[1]]

    def _result(self, found: _Pass) -> Equalised:
        bits, active = self._slicer[0], self._waveform.active_carriers
        channels, error, noise = _by_block(
            found.path, found.error, found.trust, self._waveform.code_length, self._segment, active
        )
        arrays: list[np.ndarray] = [found.points, self._nulls, found.decided, gray_labels(found.ranks.copy(), bits)]
        arrays += [found.path[-1].copy(), channels, found.path]
        if self._active is not None:
            arrays = [array.take(self._active, axis=-1) for array in arrays]
        points, nulls, decided, labels, channel, channels, path = arrays
        return Equalised(points, nulls, decided, labels, channel, error, noise, channels, path)


@kernel
def _follow(
    data: Samples,
    shapes: Floats,
    wander: Doubles,
    channel: Samples,
    first_slope: Samples,
    noise: float,
    leak: complex,
    slicer: Slicer,
    layout: tuple[int, int, int, int],
    times: tuple[float, float, int],
) -> tuple[Samples, Samples, np.ndarray, Samples, Floats, Floats, Samples]:
    (bits, levels, step), (active, centre, segment, known), (lead, trail, direction) = slicer, layout, times
    (symbols, carriers), count = data.shape, len(shapes)
    guard(carriers % WIDTH == 0 and carriers == shapes.shape[1] == len(channel) == len(first_slope) > centre)
    guard(len(wander) == count < active)
    vectors, zero = carriers // WIDTH, fill(0.0)
    points, decided, path = np.empty_like(data), np.empty_like(data), np.empty_like(data)
    ranks = np.empty((symbols, carriers), np.uint8)
    errors, trusts = np.empty(symbols, np.float32), np.empty(symbols, np.float32)
    pulls, offsets = np.empty(2 * carriers, np.float32), np.zeros(carriers, np.complex64)
    offsets[centre] = leak

    weight, slope, pull = np.zeros(count, np.complex64), np.zeros(count, np.complex64), np.empty(count, np.complex64)
    rest = channel.copy()  # what the shapes leave, which is taken to stand still
    for shape in range(count):
        for k in range(carriers):
            weight[shape] += scaled(channel[k], shapes[shape, k])
            slope[shape] += scaled(first_slope[k], shapes[shape, k])
        for k in range(carriers):
            rest[k] -= scaled(weight[shape], shapes[shape, k])
    left = 1e-30
    for k in range(carriers):
        left += power(rest[k])
    for k in range(carriers):
        rest[k] = scaled(rest[k], np.float32(max(0.0, 1 - (active - count) * noise / known / left)))
    variance, covariance = np.full(count, noise / known), np.zeros(count)
    slope_variance = np.full(count, noise * 12 / (known * (known**2 - 1)))

    for done in range(symbols):
        symbol, time = done if direction > 0 else symbols - 1 - done, 1.0 if done else lead
        for shape in range(count):
            weight[shape] += scaled(slope[shape], np.float32(time))
            variance[shape] += time * (
                2 * covariance[shape] + time * (slope_variance[shape] + wander[shape] * time / 3)
            )
            variance[shape] += time * _PHASE_WANDER * power(weight[shape])
            covariance[shape] += time * (slope_variance[shape] + wander[shape] * time / 2)
            slope_variance[shape] += time * wander[shape]
        missed, pulled, trusted, heard, expected = zero, zero, zero, zero, zero
        for vector in range(vectors):
            at, gain = symbol * carriers + vector * WIDTH, load(rest, vector * WIDTH)
            for shape in range(count):
                gain += load(shapes, shape * carriers + vector * WIDTH) * weight[shape]
            strength = powers(gain)
            point = load(data, at) * conj(gain) * (1.0 / (strength + 1e-12)) - load(offsets, vector * WIDTH)
            nearest, rank = slice_points(point, bits, levels, step)
            store(points, at, point)
            store(decided, at, nearest)
            store(ranks, at, rank)
            store(path, at, gain)
            # The share of an error of the channel that shows against decisions: wrong ones hide the rest.
            margin = clip(strength * (step * step / noise), 0.0, 1e6)
            trust, miss = margin * margin / (margin * margin + 1.3), (point - nearest) * gain
            keep(pulls, vector, miss * conj(nearest) * trust)
            missed, pulled, trusted = missed + powers(miss), pulled + powers(fetch(pulls, vector)), trusted + trust
            heard, expected = heard + powers(load(data, at)), expected + strength
        trust_all, along = total(trusted) / active, 0.0
        for shape in range(count):
            summed = pairs(zero, zero)
            for vector in range(vectors):
                summed += fetch(pulls, vector) * load(shapes, shape * carriers + vector * WIDTH)
            pull[shape] = complex(total(summed.real), total(summed.imag))
            along += power(pull[shape])
        # What the shapes cannot take up is noise. So a burst weighs little, and a step of the channel is no burst.
        unsteady = max(total(pulled) - along, 1e-5 * along) / (active - count) / max(trust_all, 0.1)
        error, level = total(missed) / active, total(expected) / active
        errors[symbol] = min(error, unsteady) if symbol % segment < 2 and trust_all > 0.9 else error
        silent = total(heard) < 0.02 * (level + noise) * active
        trusts[symbol] = 0 if silent or not error < level + 4 * noise else trust_all
        if trusts[symbol] == 0:
            continue
        doubt = max(noise, unsteady)
        for shape in range(count):
            if trust_all > 0.9 and power(pull[shape]) > _SURPRISE * (variance[shape] + doubt):
                variance[shape] += power(pull[shape])
            share = 1 / (trust_all * variance[shape] + doubt)
            weight[shape] += scaled(pull[shape], np.float32(variance[shape] * share))
            slope[shape] += scaled(pull[shape], np.float32(covariance[shape] * share))
            slope_variance[shape] -= covariance[shape] ** 2 * share * trust_all
            covariance[shape] *= doubt * share
            variance[shape] *= doubt * share
        if leak and power(path[symbol, centre]) * step * step > 4 * doubt:
            offsets[centre] += scaled(points[symbol, centre] - decided[symbol, centre], np.float32(LEAK_GAIN))

    for shape in range(count):
        for k in range(carriers):
            rest[k] += scaled(weight[shape] + scaled(slope[shape], np.float32(trail)), shapes[shape, k])
    return points, decided, ranks, path, errors, trusts, rest


@kernel
def _survey(path: Samples, trust: Floats) -> tuple[float, float, float, float, float]:
    """The mean power; the mean rotation a symbol, and the power of the rest of the motion; the same across the band."""
    guard(len(trust) == len(path))
    level, moved, rough, turned, tilted, terms, lag = 0.0, 0.0, 0.0, 0j, 0j, 0, 8
    for symbol in range(lag, len(path), lag):
        if min(trust[symbol], trust[symbol - lag]) > 0:
            for k in range(1, path.shape[1]):
                gain, before, below = path[symbol, k], path[symbol - lag, k], path[symbol, k - 1]
                if gain != 0 and below != 0:
                    level, moved, rough = level + power(gain), moved + power(gain - before), rough + power(gain - below)
                    turned, tilted, terms = (
                        turned + gain * before.conjugate(),
                        tilted + gain * below.conjugate(),
                        terms + 1,
                    )
    if not terms:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    rotation, delay = math.atan2(turned.imag, turned.real), math.atan2(tilted.imag, tilted.real)
    # What is left is mostly change of size, and motion turns the channel as much again.
    moved, rough = max(moved - level * rotation**2, moved / 20), max(rough - level * delay**2, rough / 20)
    return level / terms, rotation / lag, 2 * moved / terms / lag**2, delay / 2, 2 * rough / terms / 4


@kernel
def _by_block(
    path: Samples, error: Floats, trust: Floats, code_length: int, segment: int, active: int
) -> tuple[Samples, Floats, Floats]:
    """Each block's mean channel, and the errors as the judge takes them: by symbol, and by segment."""
    symbols, carriers = path.shape
    guard(len(error) == len(trust) == symbols and symbols % code_length == symbols % segment == 0)
    channels = np.zeros((symbols // code_length, carriers), np.complex64)
    symbol_error, segment_noise = np.empty_like(error), np.zeros(symbols // segment, np.float32)
    for symbol in range(symbols):
        level, block = np.float32(0), symbol // code_length
        for k in range(carriers):
            level += power(path[symbol, k])
            channels[block, k] += scaled(path[symbol, k], np.float32(1 / code_length))
        level /= active
        lost = trust[symbol] == 0 or (level < _FADED_LEVEL and trust[symbol] < _FADED_TRUST)
        # The radios' own noise rises with the signal.
        segment_noise[symbol // segment] += error[symbol] / max(level, 1) / segment
        symbol_error[symbol] = np.inf if lost else error[symbol] / max(level, 1)
    return channels, symbol_error, segment_noise
