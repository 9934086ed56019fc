"""All that a tag hears: a square-law detector, an RC filter, a comparator, and a timer that picks out the mark."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from bd_firmware_model.hardware.parts import WakeUp
from dsp.channel.paths import SPARE
from dsp.compiled.kernel import Doubles, Floats, Indices, Record, Samples, expect_shape, kernel, record
from dsp.compiled.simd import WIDTH, fill, load_mixed, pairs, powers, store_mixed
from dsp.waveform.numerology import Waveform

QUIET_SYMBOLS = 1.25  # a mark is a rise of the comparator after it was low for this long,
HOLD_SYMBOLS = 0.5  # if it is then high for most of this time. Peaks of a signal that is too weak are shorter.

_FIGURES = ("gain", "noise", "share", "filter_samples", "quiet_samples", "hold_samples")
_LEVELS = ("level", "high", "last_high", "rise", "high_samples")
_STATE = np.dtype([(name, "f8") for name in (*_FIGURES, *_LEVELS)] + [("seed", "i8"), ("listened_samples", "i8")])
_NO_RISE = -1.0
_STRETCH = 64  # samples whose power is worked out at a time


class EnvelopeDetector:
    """Sample n drives the filter from time n to n + 1. Its noise depends only on n, not on when the tag listens.

    The threshold is a share of the mean power, which a slow RC filter holds, and at least the sensitivity. That filter
    is passive and always on, so it is taken as settled at what the forward link passes of the nominal signal.
    """

    def __init__(
        self, waveform: Waveform, wake_up: WakeUp, delays: Indices, rms: float, clock_ppm: float, seed: int
    ) -> None:
        """`delays` is [path], of the forward link; `rms` is the size of samples that have `incident_dbm`."""
        filter_samples = max(1e-6 * wake_up.rc_us(waveform.subcarrier_spacing_hz) * waveform.sample_rate_hz, 1e-3)
        kept = math.exp(-1 / filter_samples)
        symbol_samples = waveform.symbol_samples / (1 + 1e-6 * clock_ppm)
        self._state = record(
            _STATE,
            gain=10 ** ((wake_up.incident_dbm - wake_up.sensitivity_dbm) / 10) / rms**2,
            noise=10 ** ((wake_up.noise_dbm - wake_up.sensitivity_dbm) / 10) * math.sqrt((1 + kept) / (1 - kept)),
            share=10 ** ((wake_up.incident_dbm - wake_up.sensitivity_dbm) / 10) * wake_up.threshold_share,
            filter_samples=filter_samples,
            quiet_samples=QUIET_SYMBOLS * symbol_samples,
            hold_samples=HOLD_SYMBOLS * symbol_samples,
            seed=seed,
        )
        self._delays, self._longest_delay = delays, int(delays.max())
        self._overlaps = np.sinc(np.subtract.outer(delays, delays) / waveform.oversampling)

    @property
    def listened_samples(self) -> int:
        return int(self._state["listened_samples"])

    def crossings(self, incident: Samples, origin: int, start: int, stop: int, gains: Samples) -> Doubles:
        """The times at which the comparator toggles, from sample `start` to `stop`. It is low before the first call.

        Args:
            incident: the transmitted samples from sample `origin` on, and then `SPARE`.
            gains: [path], of the forward link.
        """
        expect_shape(self._delays.shape, gains=gains)
        self._check(incident, origin, start, stop)
        return _crossings(incident, origin, start, stop, self._delays, gains, self._overlaps, self._state)

    def _check(self, incident: Samples, origin: int, start: int, stop: int) -> None:
        if start - self._longest_delay < origin or stop + len(SPARE) > origin + len(incident):
            raise ValueError("incident must hold every sample that a path brings from start to stop, and `SPARE`")


class EnvelopeDetectors:
    """Detectors whose links have the same delays, listening for marks. `which` is [asked], their indices."""

    def __init__(self, detectors: Sequence[EnvelopeDetector]) -> None:
        self._first, self._states = detectors[0], np.zeros(len(detectors), _STATE)
        for index, detector in enumerate(detectors):
            self._states[index] = detector._state
            detector._state = self._states[index]

    def power_up(self, which: Indices, samples: Indices) -> None:
        for name, value in (("level", 0), ("last_high", samples), ("rise", _NO_RISE), ("high_samples", 0)):
            self._states[name][which] = value

    def listen(
        self, which: Indices, incident: Samples, origin: int, starts: Indices, stops: Indices, gains: Samples
    ) -> tuple[Indices, Doubles]:
        """Each listens from its start until a mark or its stop. Returns (the next samples, the marks' rises or NaN).

        Args:
            incident: the transmitted samples from sample `origin` on, and then `SPARE`.
            gains: [detector, path], of the forward links.
        """
        first = self._first
        expect_shape(self._states[which].shape, starts=starts, stops=stops)
        expect_shape((len(self._states), len(first._delays)), gains=gains)
        first._check(incident, origin, starts.min(), stops.max())
        reached, rises = stops.copy(), np.full(len(which), np.nan)
        _listen(incident, origin, first._delays, gains, first._overlaps, self._states, which, starts, reached, rises)
        return reached, rises


_inner = partial(kernel, fastmath={"contract"}, forceinline=True)


@_inner
def _noise(seed: int, sample: int) -> float:
    """Nearly Gaussian, of unit power: the sum of the four quarters of a SplitMix64 hash."""
    bits = np.uint64(seed) + np.uint64(sample) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    total = 0
    for shift in range(0, 64, 16):
        total += int(np.uint16(bits >> np.uint64(shift)))
    return (total - 2 * 65535) * (math.sqrt(3) / 65536)


@_inner
def _threshold(gains: Samples, overlaps: Doubles, share: float) -> float:
    """In units of the sensitivity. `overlaps` is [path, path], the signal's correlation between their delays."""
    power = 0.0
    for one in range(len(gains)):
        for other in range(len(gains)):
            power += overlaps[one, other] * (gains[one].real * gains[other].real + gains[one].imag * gains[other].imag)
    return max(1.0, share * power)


@_inner
def _powers(incident: Samples, first: int, count: int, delays: Indices, gains: Samples, out: Floats) -> None:
    """Of `count` samples of the field at the tag, from incident[first] on. It reads up to a vector past them."""
    for at in range(0, count, WIDTH):
        field = pairs(fill(0.0), fill(0.0))
        for path in range(len(delays)):
            field += load_mixed(incident, first + at - delays[path]) * gains[path]
        store_mixed(out, at, powers(field))


@kernel
def _listen(
    incident: Samples,
    origin: int,
    delays: Indices,
    all_gains: Samples,
    overlaps: Doubles,
    states: Record,
    which: Indices,
    starts: Indices,
    stops: Indices,
    rises: Doubles,
) -> None:
    """Powers are in units of the sensitivity. A mark brings its stop forward."""
    heard = np.empty(_STRETCH, np.float32)
    for asked in range(len(which)):
        state, gains = states[which[asked]], all_gains[which[asked]]
        gain, noise, seed, filter_samples = state.gain, state.noise, state.seed, state.filter_samples
        threshold = _threshold(gains, overlaps, state.share)
        quiet_samples, hold_samples = state.quiet_samples, state.hold_samples
        kept = np.exp(-1 / filter_samples)
        level, last_high, rise, high_samples = state.level, state.last_high, state.rise, state.high_samples
        first, stop = starts[asked], stops[asked]
        for sample in range(first, stop):
            place = np.uint64(sample - first) % np.uint64(_STRETCH)
            if not place:
                _powers(incident, sample - origin, min(_STRETCH, stop - sample), delays, gains, heard)
            drive = gain * heard[place] + noise * _noise(seed, sample)
            before, level = level, kept * level + (1 - kept) * drive
            high = level > threshold
            # One branch, which is rarely taken.
            if high & (sample - last_high >= quiet_samples) & (before <= threshold):
                rise, high_samples = sample + filter_samples * np.log((drive - before) / (drive - threshold)), 0.0
            last_high, high_samples = sample + 1.0 if high else last_high, high_samples + high
            if rise != _NO_RISE and sample + 1 >= rise + hold_samples:
                if 2 * high_samples >= hold_samples:
                    stops[asked], rises[asked] = sample + 1, rise
                    break
                rise = _NO_RISE
        state.level, state.last_high, state.rise, state.high_samples = level, last_high, rise, high_samples
        state.listened_samples += stops[asked] - starts[asked]


@kernel
def _crossings(
    incident: Samples,
    origin: int,
    start: int,
    stop: int,
    delays: Indices,
    gains: Samples,
    overlaps: Doubles,
    state: Record,
) -> Doubles:
    threshold, kept = _threshold(gains, overlaps, state.share), np.exp(-1 / state.filter_samples)
    times, count, level, high = np.empty(max(stop - start, 0)), 0, state.level, state.high > 0
    heard = np.empty(len(times) + WIDTH, np.float32)
    _powers(incident, start - origin, len(times), delays, gains, heard)
    for sample in range(start, stop):
        drive = state.gain * heard[sample - start] + state.noise * _noise(state.seed, sample)
        before, level = level, kept * level + (1 - kept) * drive
        if (level > threshold) != high:
            times[count] = sample
            if (before > threshold) == high and drive != threshold:  # else it was the threshold that moved
                times[count] += state.filter_samples * np.log((drive - before) / (drive - threshold))
            count, high = count + 1, not high
    state.level, state.high = level, high
    return times[:count]
