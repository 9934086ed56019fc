"""A tag's cheap oscillator: the emulator's map between its ticks and true time."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bd_firmware_model.hardware.parts import Clock
from dsp.compiled.kernel import Doubles, Indices, expect_shape, inlined, kernel
from dsp.waveform.numerology import Waveform

DRIFT_PERIOD_S = 60.0  # the drift is a sine of this period, so that the error stays bounded in a long run

_KNOT_CYCLES = 8  # the rate is constant for this many cycles of the shift
_BATCH_KNOTS = 1024  # longer than the firmware ever looks ahead
_KEPT_KNOTS = 2 * _BATCH_KNOTS
_FORGOTTEN = "a tick lies outside the time that the oscillator remembers"


class Oscillator:
    """Tick 0 is at sample `start`, and times are in samples. Only the recent past is remembered."""

    def __init__(
        self, waveform: Waveform, clock: Clock, error_ppm: float, rng: np.random.Generator, start: int = 0
    ) -> None:
        self._clock, self._error_ppm, self._rng = clock, error_ppm, rng
        self._sample_rate_hz = waveform.sample_rate_hz
        self._knot_ticks = _KNOT_CYCLES * clock.ticks_per_cycle(waveform.subcarrier_spacing_hz)
        self._knot_s = _KNOT_CYCLES / waveform.subcarrier_spacing_hz
        self._first_knot = np.array(1 - _KEPT_KNOTS)  # this and the next change in place, for `Oscillators` to see
        self._knot_times = start + np.arange(1 - _KEPT_KNOTS, 1) * self._knot_s * self._sample_rate_hz

    def times_of(self, ticks: Indices, start: int = 0) -> Doubles:
        """Of rising ticks, which count from the tick `start`."""
        if len(ticks):
            self._reach(start + ticks.item(-1))
        return interpolate(ticks, start, 1 / self._knot_ticks, self._first_knot.item(), self._knot_times)

    def count_at(self, time: float) -> int:
        """What a timer's capture register reads at this time."""
        knot_times = self._knot_times
        while time >= knot_times.item(-1):
            self._extend()
        knot = int(knot_times.searchsorted(time, "right")) - 1
        before, after = knot_times.item(knot), knot_times.item(knot + 1)
        return int((self._first_knot.item() + knot + (time - before) / (after - before)) * self._knot_ticks)

    def _reach(self, tick: int) -> None:
        while tick / self._knot_ticks + 2 >= self._first_knot.item() + _KEPT_KNOTS:
            self._extend()

    def _extend(self) -> None:
        drift = _drift_shape(self._first_knot.item() + _KEPT_KNOTS, self._knot_s)
        jitters = self._rng.standard_normal(_BATCH_KNOTS)
        jitter_s = self._clock.jitter_ns * 1e-9 * (self._knot_s / 1e-3) ** 0.5
        sizes = float(self._error_ppm), float(self._clock.drift_ppm_s), jitter_s
        _add_knots(self._knot_times, drift, jitters, *sizes, self._knot_s, self._sample_rate_hz)
        self._first_knot += _BATCH_KNOTS


class Oscillators:
    """Asks many at once. `which` is [asked], their indices. Each can still be asked by itself."""

    def __init__(self, oscillators: Sequence[Oscillator]) -> None:
        self._oscillators = oscillators
        self.knot_ticks = np.array([each._knot_ticks for each in oscillators])
        self.first_knots = np.array([each._first_knot for each in oscillators])
        self.knot_times = np.array([each._knot_times for each in oscillators])
        for index, each in enumerate(oscillators):
            each._first_knot, each._knot_times = self.first_knots[index, ...], self.knot_times[index]

    def times_of(self, which: Indices, ticks: Indices) -> Doubles:
        """`ticks` is [tick, asked], and rises along its first axis."""
        expect_shape((len(ticks), len(which)), ticks=ticks)
        for asked in (ticks[-1] / self.knot_ticks[which] + 2 >= self.first_knots[which] + _KEPT_KNOTS).nonzero()[0]:
            self._oscillators[which[asked]]._reach(ticks.item(-1, asked))
        times = np.empty(ticks.shape)
        _times_of(which, ticks, self.knot_ticks, self.first_knots, self.knot_times, times)
        return times

    def counts_at(self, which: Indices, times: Doubles) -> Indices:
        """At times up to a knot after one that `times_of` has given."""
        counts = self.first_knots[which]
        expect_shape(counts.shape, times=times)
        _counts_at(which, times, self.knot_ticks, self.knot_times, counts)
        return counts


@kernel
def _times_of(
    which: Indices, ticks: Indices, knot_ticks: Doubles, first_knots: Indices, knot_times: Doubles, times: Doubles
) -> None:
    for asked, tag in enumerate(which):
        for row in range(len(ticks)):
            times[row, asked] = _time_at(ticks[row, asked] / knot_ticks[tag] - first_knots[tag], knot_times[tag])


@kernel
def _counts_at(which: Indices, times: Doubles, knot_ticks: Doubles, knot_times: Doubles, counts: Indices) -> None:
    """`counts` starts as each one's first knot."""
    for asked, tag in enumerate(which):
        own, time, low, high = knot_times[tag], times[asked], 0, _KEPT_KNOTS - 1
        if not own[low] <= time < own[high]:
            raise ValueError(_FORGOTTEN)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if own[middle] <= time else (low, middle)
        counts[asked] = int((counts[asked] + low + (time - own[low]) / (own[high] - own[low])) * knot_ticks[tag])


@lru_cache(maxsize=4)
def _drift_shape(first_knot: int, knot_s: float) -> Doubles:
    """[knot], in ppm for a drift of 1 ppm/s. A crowd's tags all want the same."""
    turn = 2 * np.pi / DRIFT_PERIOD_S
    return np.sin(turn * knot_s * (first_knot + np.arange(_BATCH_KNOTS))) / turn


@kernel
def _add_knots(
    times: Doubles,
    drift: Doubles,
    jitters: Doubles,
    error_ppm: float,
    drift_ppm_s: float,
    jitter_s: float,
    knot_s: float,
    sample_rate_hz: float,
) -> None:
    """The newer half of `times` becomes the older."""
    last, elapsed_s = times[_KEPT_KNOTS - 1], 0.0
    for knot in range(_BATCH_KNOTS):
        rate = 1 + 1e-6 * error_ppm + 1e-6 * drift_ppm_s * drift[knot]
        elapsed_s += knot_s / rate + min(max(jitter_s * jitters[knot], -knot_s / 8), knot_s / 8)
        times[knot], times[_BATCH_KNOTS + knot] = times[_BATCH_KNOTS + knot], last + elapsed_s * sample_rate_hz


@kernel
def interpolate(ticks: Indices, start: int, knots_per_tick: float, first_knot: int, knot_times: Doubles) -> Doubles:
    times = np.empty(len(ticks))
    for index in range(len(ticks)):
        times[index] = _time_at((start + ticks[index]) * knots_per_tick - first_knot, knot_times)
    return times


@inlined
def _time_at(place: float, knot_times: Doubles) -> float:
    if not (place >= 0 and place < len(knot_times) - 1):
        raise ValueError(_FORGOTTEN)
    knot = int(place)
    before = knot_times[np.uint64(knot)]
    return float(before + (place - knot) * (knot_times[np.uint64(knot + 1)] - before))
