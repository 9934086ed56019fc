"""A tag's cheap oscillator: the emulator's map between its ticks and true time."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bd_firmware_model.hardware.parts import Clock
from dsp.compiled.kernel import Doubles, Indices, kernel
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
        knots = ticks / self.knot_ticks[which]
        for asked in np.flatnonzero(knots[-1] + 2 >= self.first_knots[which] + _KEPT_KNOTS):
            self._oscillators[which[asked]]._reach(ticks.item(-1, asked))
        past, whole = np.modf(knots - self.first_knots[which])
        before, after = self._around(which, whole.astype(np.int64))
        return before + past * (after - before)

    def counts_at(self, which: Indices, times: Doubles) -> Indices:
        """At times up to a knot after one that `times_of` has given."""
        newest, oldest = self.knot_times[which, -1], self.knot_times[which, _BATCH_KNOTS]
        knots = (_KEPT_KNOTS - 1 - (newest - times) / (newest - oldest) * (_BATCH_KNOTS - 1)).astype(np.int64)
        while True:  # the rate is nearly steady, so that guess is seldom a knot out
            before, after = self._around(which, knots)
            if not (off := (times >= after).astype(np.int64) - (times < before)).any():
                break
            knots += off
        places = self.first_knots[which] + knots + (times - before) / (after - before)
        return (places * self.knot_ticks[which]).astype(np.int64)

    def _around(self, which: Indices, knots: Indices) -> tuple[Doubles, Doubles]:
        if (knots < 0).any():
            raise ValueError(_FORGOTTEN)
        return self.knot_times[which, knots], self.knot_times[which, knots + 1]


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
        place = (start + ticks[index]) * knots_per_tick - first_knot
        if not (place >= 0 and place < len(knot_times) - 1):
            raise ValueError(_FORGOTTEN)
        knot = int(place)
        before = knot_times[np.uint64(knot)]
        times[index] = before + (place - knot) * (knot_times[np.uint64(knot + 1)] - before)
    return times
