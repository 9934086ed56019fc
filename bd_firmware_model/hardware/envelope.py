"""All that a tag hears: a square-law detector, an RC filter, a comparator, and a timer that picks out the mark."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bd_firmware_model.hardware.parts import WakeUp
from dsp.channel.paths import SPARE
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Record, Samples, expect_shape, kernel, subroutine
from dsp.compiled.simd import WIDTH, conj, fill, load, load_mixed, pairs, powers, store_mixed, total
from dsp.waveform.numerology import Waveform

QUIET_SYMBOLS = 1.25  # a mark is a rise of the comparator after it was low for this long,
HOLD_SYMBOLS = 0.5  # if it is then high for most of this time. Peaks of a signal that is too weak are shorter.

_STATE = np.dtype(
    [
        ("gain", "f8"),  # from a sample's power to units of the sensitivity, in which the next three are
        ("noise", "f8"),  # rms, before the filter
        ("share", "f8"),  # the threshold over a link of unit power gain
        ("level", "f8"),  # the filter's output
        ("filter_samples", "f8"),  # its RC time
        ("quiet_samples", "f8"),  # QUIET_SYMBOLS and HOLD_SYMBOLS, by the tag's own clock
        ("hold_samples", "f8"),
        ("last_high", "f8"),  # when the comparator was last high
        ("rise", "f8"),  # when it rose, if that may yet prove to be a mark
        ("high_samples", "f8"),  # since then
        ("seed", "i8"),
        ("listened_samples", "i8"),
        ("high", "?"),  # the comparator's output, for `crossings`
    ],
    align=True,
)
_NO_RISE = -1.0
_LARGEST_NOISE = 2 * math.sqrt(3)  # that `_noise` gives
_SETTLED_RC = 8  # after so many RC times, the filter keeps 0.03% of what it held
_EVEN_QUARTERS = np.uint64(0x0000FFFF0000FFFF)
_SHARED_SAMPLES = 4  # neighbours, for each look
_STRETCH = 64  # samples whose power is worked out at a time


class Incident(NamedTuple):
    """A stretch of the transmitted signal."""

    samples: Samples  # and then `SPARE`
    origin: int  # the index in the stream of the first


class EnvelopeSpec(NamedTuple):
    wake_up: WakeUp
    clock_ppm: float
    seed: int  # of its noise


class EnvelopeDetectors:
    """Those of any number of tags whose forward links have the same delays.

    Sample n drives the filter from time n to n + 1. Its noise depends only on n, not on when the tag listens.
    The threshold is a share of the mean power, which a slow RC filter holds, and at least the sensitivity. That filter
    is passive and always on, so it is taken as settled at what the forward link passes of the nominal signal.

    Attributes:
        listened_samples: [tag], by `listen` and `look`.
    """

    def __init__(self, waveform: Waveform, specs: Sequence[EnvelopeSpec], delays: Indices, rms: float) -> None:
        """`delays` is [path], of the forward links; `rms` is the size of samples that have `incident_dbm`."""
        self._delays, self._longest_delay = delays, int(delays.max())
        self._symbol_samples = waveform.symbol_samples
        self._overlaps = np.sinc(np.subtract.outer(delays, delays) / waveform.oversampling)
        self._states = np.zeros(len(specs), _STATE)
        self.listened_samples = self._states["listened_samples"]
        for state, (wake_up, clock_ppm, seed) in zip(self._states, specs, strict=True):
            filter_samples = max(1e-6 * wake_up.rc_us(waveform.subcarrier_spacing_hz) * waveform.sample_rate_hz, 1e-3)
            pole = math.exp(-1 / filter_samples)
            symbol_samples = waveform.symbol_samples / (1 + 1e-6 * clock_ppm)
            signal = 10 ** ((wake_up.incident_dbm - wake_up.sensitivity_dbm) / 10)
            noise = 10 ** ((wake_up.noise_dbm - wake_up.sensitivity_dbm) / 10)
            state["gain"], state["share"] = signal / rms**2, signal * wake_up.threshold_share
            state["noise"], state["seed"] = noise * math.sqrt((1 + pole) / (1 - pole)), seed
            state["filter_samples"] = filter_samples
            state["quiet_samples"] = QUIET_SYMBOLS * symbol_samples
            state["hold_samples"] = HOLD_SYMBOLS * symbol_samples

    def power_up(self, tags: Indices, samples: Indices) -> None:
        for name, value in (("level", 0), ("last_high", samples), ("rise", _NO_RISE), ("high_samples", 0)):
            self._states[name][tags] = value

    def listen(
        self, tags: Indices, incident: Incident, starts: Indices, stops: Indices, gains: Samples
    ) -> tuple[Indices, Doubles]:
        """Each listens from its start until a mark or its stop. Returns (the next samples, the marks' rises or NaN).

        `gains` is [tag, path], of the forward links of all the detectors.
        """
        expect_shape(self.listened_samples[tags].shape, starts=starts, stops=stops)
        expect_shape((len(self._states), len(self._delays)), gains=gains)
        self._check(incident, starts.min(), stops.max())
        reached, rises = stops.copy(), np.full(len(tags), np.nan)
        _listen(incident, self._delays, gains, self._overlaps, self._states, tags, starts, reached, rises)
        return reached, rises

    def look(self, tags: Indices, incident: Incident, times: Doubles, gains: Samples) -> Flags:
        """[tag, look]: each comparator's output at its rising `times`. It is on from the first of them to the last.

        Only the samples that the filter still remembers are worked out, at most a symbol of them, and each look has
        noise of its own. A time outside `incident` reads low. `gains` is as for `listen`.
        """
        expect_shape((len(tags), times.shape[-1]), times=times)
        expect_shape((len(self._states), len(self._delays)), gains=gains)
        high = np.zeros(times.shape, np.bool_)
        _look(incident, self._delays, gains, self._overlaps, self._states, tags, self._symbol_samples, times, high)
        self.listened_samples[tags] += (times[:, -1] - times[:, 0]).astype(np.int64)
        return high

    def crossings(self, tag: int, incident: Incident, start: int, stop: int, gains: Samples) -> Doubles:
        """The times at which a tag's comparator toggles, from sample `start` to `stop`. It starts low.

        `gains` is [path], of its forward link.
        """
        expect_shape(self._delays.shape, gains=gains)
        self._check(incident, start, stop)
        return _crossings(incident, start, stop, self._delays, gains, self._overlaps, self._states[tag])

    def _check(self, incident: Incident, start: int, stop: int) -> None:
        if start - self._longest_delay < incident.origin or stop + len(SPARE) > incident.origin + len(incident.samples):
            raise ValueError("incident must hold every sample that a path brings from start to stop, and `SPARE`")


# Without the rest of fast-math, which would let the compiler reorder these sums.
_inner = partial(subroutine, fastmath={"contract"}, forceinline=True)


@_inner
def _noise(seed: int, sample: int) -> float:
    """Nearly Gaussian, of unit power: the sum of the four quarters of a SplitMix64 hash."""
    bits = np.uint64(seed) + np.uint64(sample) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    halves = (bits & _EVEN_QUARTERS) + (bits >> np.uint64(16) & _EVEN_QUARTERS)
    return (np.int32(halves + (halves >> np.uint64(32))) - 2 * 65535) * (math.sqrt(3) / 65536)


@_inner
def _threshold(gains: Samples, overlaps: Doubles, share: float) -> float:
    """In units of the sensitivity. `overlaps` is [path, path], the signal's correlation between their delays."""
    power = 0.0
    for one in range(len(gains)):
        for other in range(len(gains)):
            power += overlaps[one, other] * (gains[one].real * gains[other].real + gains[one].imag * gains[other].imag)
    return max(1.0, share * power)


@_inner
def _powers(incident: Incident, first: int, count: int, delays: Indices, gains: Samples, out: Floats) -> None:
    """Of `count` samples of the field at the tag, from sample `first` on. It reads up to a vector past them."""
    for at in range(0, count, WIDTH):
        field = pairs(0.0, 0.0)
        for path in range(len(delays)):
            field += load_mixed(incident.samples, first - incident.origin + at - delays[path]) * gains[path]
        store_mixed(out, at, powers(field))


@kernel
def _listen(
    incident: Incident,
    delays: Indices,
    all_gains: Samples,
    overlaps: Doubles,
    states: Record,
    tags: Indices,
    starts: Indices,
    stops: Indices,
    rises: Doubles,
) -> None:
    """Powers are in units of the sensitivity. A tag that hears a mark has its stop set to the sample after it."""
    heard = np.empty(_STRETCH, np.float32)
    for row in range(len(tags)):
        state, gains = states[tags[row]], all_gains[tags[row]]
        gain, noise, seed, filter_samples = state.gain, state.noise, state.seed, state.filter_samples
        threshold = _threshold(gains, overlaps, state.share)
        quiet_samples, hold_samples = state.quiet_samples, state.hold_samples
        pole = np.exp(-1 / filter_samples)
        level, last_high, rise, high_samples = state.level, state.last_high, state.rise, state.high_samples
        first, stop = starts[row], stops[row]
        for sample in range(first, stop):
            place = np.uint64(sample - first) % np.uint64(_STRETCH)
            if not place:
                _powers(incident, sample, min(_STRETCH, stop - sample), delays, gains, heard)
            drive = gain * heard[place] + noise * _noise(seed, sample)
            before, level = level, pole * level + (1 - pole) * drive
            high = level > threshold
            # `&`, not `and`: one branch that is rarely taken is quicker than three.
            if high & (sample - last_high >= quiet_samples) & (before <= threshold):
                rise, high_samples = sample + filter_samples * np.log((drive - before) / (drive - threshold)), 0.0
            last_high, high_samples = sample + 1.0 if high else last_high, high_samples + high
            if rise != _NO_RISE and sample + 1 >= rise + hold_samples:
                if 2 * high_samples >= hold_samples:
                    stops[row], rises[row] = sample + 1, rise
                    break
                rise = _NO_RISE
        state.level, state.last_high, state.rise, state.high_samples = level, last_high, rise, high_samples
        state.listened_samples += stops[row] - starts[row]


@kernel
def _look(
    incident: Incident,
    delays: Indices,
    all_gains: Samples,
    overlaps: Doubles,
    states: Record,
    tags: Indices,
    most_samples: int,
    times: Doubles,
    high: Flags,
) -> None:
    """The level is sum_pq g_p conj(g_q) m_pq over the paths p and q, where m_pq is x_p conj(x_q) after the filter.

    Tags look at nearly the same samples, and so share the m. Both matrices are Hermitian, so the sum is that of the
    products of (real + imaginary) of one and (real - imaginary) of the other.
    """
    samples, paths, looks = incident.samples, len(delays), times.shape[1]
    size = (paths * paths + WIDTH - 1) // WIDTH * WIDTH
    form, moments = np.zeros(size, np.float32), np.zeros(looks * _SHARED_SAMPLES * size, np.float32)
    known, weights = np.empty(looks * _SHARED_SAMPLES, np.int64), np.empty(most_samples + WIDTH, np.float32)
    count, pole = 0, -1.0
    for row in range(len(tags)):
        state, gains = states[tags[row]], all_gains[tags[row]]
        if pole != np.exp(-1 / state.filter_samples):
            count = (int(min(max(_SETTLED_RC * state.filter_samples - 1, 0), most_samples)) // WIDTH + 1) * WIDTH
            pole = np.exp(-1 / state.filter_samples)
            for age in range(count):
                weights[count - 1 - age] = (1 - pole) * np.exp(-age / state.filter_samples)
            for slot in range(len(known)):
                known[slot] = -1
        threshold, noise = _threshold(gains, overlaps, state.share), state.noise * np.sqrt((1 - pole) / (1 + pole))
        for pair in range(paths * paths):
            product = gains[pair // paths] * gains[pair % paths].conjugate()
            form[pair] = state.gain * (product.real + product.imag)
        for look in range(looks):
            sample = int(times[row, look] + 0.5)
            first, slot = sample - count - incident.origin, look * _SHARED_SAMPLES + sample % _SHARED_SAMPLES
            if not delays[-1] <= first <= len(samples) - WIDTH - count:
                continue
            if known[np.uint64(slot)] != first:
                known[slot] = first
                for pair in range(paths * paths):
                    moment, one, other = fill(0.0), first - delays[pair // paths], first - delays[pair % paths]
                    for at in range(0, count, WIDTH):
                        both = load_mixed(samples, one + at) * conj(load_mixed(samples, other + at))
                        moment += (both.real - both.imag) * load_mixed(weights, at)
                    moments[slot * size + pair] = total(moment)
            level = fill(0.0)
            for at in range(0, size, WIDTH):
                level += load(form, at) * load(moments, slot * size + at)
            margin = total(level) - threshold
            if abs(margin) < _LARGEST_NOISE * noise:
                margin += noise * _noise(state.seed, sample)
            high[row, look] = margin > 0


@kernel
def _crossings(
    incident: Incident,
    start: int,
    stop: int,
    delays: Indices,
    gains: Samples,
    overlaps: Doubles,
    state: Record,
) -> Doubles:
    threshold, pole = _threshold(gains, overlaps, state.share), np.exp(-1 / state.filter_samples)
    times, count, level, high = np.empty(max(stop - start, 0)), 0, state.level, state.high
    heard = np.empty(len(times) + WIDTH, np.float32)
    _powers(incident, start, len(times), delays, gains, heard)
    for sample in range(start, stop):
        drive = state.gain * heard[sample - start] + state.noise * _noise(state.seed, sample)
        before, level = level, pole * level + (1 - pole) * drive
        if (level > threshold) != high:
            times[count] = sample
            if (before > threshold) == high and drive != threshold:  # else it was the threshold that moved
                times[count] += state.filter_samples * np.log((drive - before) / (drive - threshold))
            count, high = count + 1, not high
    state.level, state.high = level, high
    return times[:count]
