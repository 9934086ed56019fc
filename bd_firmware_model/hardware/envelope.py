"""All that a tag hears: a square-law detector, an RC filter, a comparator, and a timer that picks out the mark."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bd_firmware_model.hardware.parts import WakeUp
from dsp.channel.paths import SPARE
from dsp.compiled.eight import MIXED, WIDTH, fill, load, load_mixed, store, store_mixed
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Record, Samples, expect_shape, kernel, subroutine
from dsp.compiled.simd import Lanes, conj, pairs, powers, total
from dsp.compiled.words import load_words, to_floats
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
        ("pole", "f8"),  # how much of its output is left a sample later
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
_NO_RISE = math.inf
_LARGEST_NOISE = 2 * math.sqrt(3)  # that `_noise` gives
_SETTLED_RC = 8  # after so many RC times, the filter keeps 0.03% of what it held
_LANES = np.array(MIXED, np.int32)
_SHARED_SAMPLES = 4  # neighbours, for each look
_STRETCH = 128  # samples whose drive is worked out at a time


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
            state["filter_samples"], state["pole"] = filter_samples, pole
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
        reached, rises, drives = stops.copy(), np.full(len(tags), np.nan), np.empty(_STRETCH, np.float32)
        _listen(incident, self._delays, gains, self._overlaps, self._states, tags, starts, reached, rises, drives)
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


@subroutine
def _noise(seed: int, first: int) -> Lanes:
    """Of eight samples, in the order MIXED. It is nearly Gaussian, of unit power: the sum of a hash's four bytes."""
    bits = (load_words(_LANES, 0) + first) * 0x9E3779B9 + seed
    bits = (bits ^ bits >> 16 & 0xFFFF) * 0x21F0AAAD ^ seed >> 32
    bits = (bits ^ bits >> 15 & 0x1FFFF) * 0x735A2D97
    bits = bits ^ bits >> 15 & 0x1FFFF
    halves = (bits & 0xFF00FF) + (bits >> 8 & 0xFF00FF)
    return (to_floats(halves + (halves >> 16) & 0xFFFF) - 2 * 255) * (math.sqrt(3) / 256)


@subroutine
def _threshold(gains: Samples, overlaps: Doubles, share: float) -> float:
    """In units of the sensitivity. `overlaps` is [path, path], the signal's correlation between their delays."""
    power = 0.0
    for one in range(len(gains)):
        for other in range(len(gains)):
            power += overlaps[one, other] * (gains[one].real * gains[other].real + gains[one].imag * gains[other].imag)
    return share * power if share * power > 1 else 1.0


@subroutine
def _drives(
    state: Record, incident: Incident, first: int, stop: int, delays: Indices, gains: Samples, out: Floats
) -> None:
    """The filter's input from sample `first` to `stop`. It reads and fills up to a vector more."""
    for sample in range(first, stop, WIDTH):
        field = pairs(fill(0.0), 0.0)
        for path in range(len(delays)):
            field += load_mixed(incident.samples, sample - incident.origin - delays[path]) * gains[path]
        store_mixed(out, sample - first, powers(field) * state.gain + _noise(state.seed, sample) * state.noise)


# The rest of fast-math would reorder its sum, and lengthen the wait from one sample to the next.
@partial(subroutine, fastmath={"contract"})
def _follow(
    state: Record, drives: Floats, first: int, sample: int, stop: int, threshold: float, high: bool
) -> tuple[int, float]:
    """Run the filter from `sample` on, while the comparator stays as `high` says. `drives` starts with sample `first`.

    Returns (the sample that would toggle it, or else `stop`; the time of that toggle).
    """
    pole, level, time = state.pole, state.level, 0.0
    while sample < stop:
        drive = drives[np.uint64(sample - first)]
        after = pole * level + np.float32((1 - pole) * drive)
        if (after > threshold) != high:
            time = sample
            if (level > threshold) == high and drive != threshold:  # else it was the threshold that moved
                time += state.filter_samples * np.log((drive - level) / (drive - threshold))
            break
        sample, level = sample + 1, after
    state.level = level
    return sample, time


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
    drives: Floats,
) -> None:
    """Powers are in units of the sensitivity. A tag that hears a mark has its stop set to the sample after it."""
    for row in range(len(tags)):
        state, gains = states[tags[row]], all_gains[tags[row]]
        threshold, sample, stop = _threshold(gains, overlaps, state.share), starts[row], stops[row]
        high, first, filled = state.level > threshold, sample, sample
        while sample < stop:
            if sample == filled:
                first, filled = sample, sample + len(drives) if sample + len(drives) < stop else stop
                _drives(state, incident, first, filled, delays, gains, drives)
            proved = state.rise + state.hold_samples
            until = filled if filled < proved else math.ceil(proved) if sample < proved else sample + 1
            reached, time = _follow(state, drives, first, sample, until, threshold, high)
            if high and reached > sample:
                state.last_high, state.high_samples = reached, state.high_samples + reached - sample
            sample = reached
            if sample < until:
                high = not high
                if high and sample - state.last_high >= state.quiet_samples:
                    state.rise, state.high_samples = time, 0
            elif sample >= proved:
                if 2 * state.high_samples >= state.hold_samples:
                    stops[row], rises[row] = sample, state.rise
                    break
                state.rise = _NO_RISE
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
    count, pole, noises = 0, -1.0, np.empty(WIDTH, np.float32)
    for row in range(len(tags)):
        state, gains = states[tags[row]], all_gains[tags[row]]
        if pole != state.pole:
            count = (int(min(max(_SETTLED_RC * state.filter_samples - 1, 0), most_samples)) // WIDTH + 1) * WIDTH
            pole = state.pole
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
                store(noises, 0, _noise(state.seed, sample))
                margin += noise * noises[0]
            high[row, look] = margin > 0


@kernel
def _crossings(
    incident: Incident, start: int, stop: int, delays: Indices, gains: Samples, overlaps: Doubles, state: Record
) -> Doubles:
    threshold, times = _threshold(gains, overlaps, state.share), np.empty(max(stop - start, 0) + 1)
    drives, count, sample = np.empty(len(times) + WIDTH, np.float32), 0, start
    _drives(state, incident, start, stop, delays, gains, drives)
    while True:
        sample, times[count] = _follow(state, drives, start, sample, stop, threshold, state.high)
        if sample >= stop:
            return times[:count]
        count, state.high = count + 1, not state.high
