"""The tags' cheap oscillators: the emulator's map between their ticks and true time.

The map is piecewise linear. Its knots are a fixed number of ticks apart, and each has a true time.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bd_firmware_model.hardware.parts import TagClock
from dsp.compiled.kernel import Doubles, Floats, Indices, Record, expect_shape, kernel, subroutine
from dsp.waveform.numerology import Waveform

DRIFT_PERIOD_S = 60.0  # the drift is a sine of this period, so that the error stays bounded in a long run
OFFSET_KNOTS = 9  # that `clock_offsets` gives: they span 32 symbols, by a clock that is up to 40% off

_KNOT_CYCLES = 8  # the rate is constant for this many cycles of the subcarrier spacing
_BATCH_KNOTS = 1024  # drawn at a time: longer than the firmware ever looks ahead
_KEPT_KNOTS = 2 * _BATCH_KNOTS
_MAP = np.dtype([("knot_ticks", "f8"), ("first_knot", "i8"), ("knot_times", "f8", _KEPT_KNOTS)])
_FORGOTTEN = "a tick lies outside the time that the oscillator remembers"


class OscillatorSpec(NamedTuple):
    clock: TagClock
    error_ppm: float
    rng: np.random.Generator
    start: int = 0  # the sample at which tick 0 falls


class Oscillators:
    """Times are in samples. Only the recent past is remembered.

    Attributes:
        maps: [tag], each for `clock_offsets` in a kernel.
    """

    def __init__(self, waveform: Waveform, specs: Sequence[OscillatorSpec]) -> None:
        self._specs, self._sample_rate_hz = specs, waveform.sample_rate_hz
        self._knot_s = _KNOT_CYCLES / waveform.subcarrier_spacing_hz
        self.maps = np.zeros(len(specs), _MAP)
        self._knot_ticks, self._first_knots = self.maps["knot_ticks"], self.maps["first_knot"]
        self._knot_times = self.maps["knot_times"]
        self._first_knots[:] = 1 - _KEPT_KNOTS
        for tag, spec in enumerate(specs):
            self._knot_ticks[tag] = _KNOT_CYCLES * spec.clock.ticks_per_cycle(waveform.subcarrier_spacing_hz)
            self._knot_times[tag] = spec.start + np.arange(1 - _KEPT_KNOTS, 1) * self._knot_s * self._sample_rate_hz

    def times_of(self, tags: Indices, ticks: Indices) -> Doubles:
        """[tag, tick], as `ticks` is. Each of its rows rises."""
        expect_shape((len(tags), ticks.shape[-1]), ticks=ticks)
        last_knots = ticks[:, -1] / self._knot_ticks[tags] + OFFSET_KNOTS
        while len(behind := tags[last_knots >= self._first_knots[tags] + _KEPT_KNOTS]):
            self._extend(behind)
        times = np.empty(ticks.shape)
        _times_of(self.maps, tags, ticks, times)
        return times

    def counts_at(self, tags: Indices, times: Doubles) -> Indices:
        """[tag], what each timer's capture register reads at its time."""
        expect_shape(tags.shape, times=times)
        while len(behind := tags[times >= self._knot_times[tags, -1]]):
            self._extend(behind)
        counts = np.empty(len(tags), np.int64)
        _counts_at(self.maps, tags, times, counts)
        return counts

    def _extend(self, tags: Indices) -> None:
        """Draw the next batch of knots for these tags, and forget the oldest."""
        knot_s = self._knot_s
        for tag in tags.tolist():
            spec = self._specs[tag]
            drift = _unit_drift_ppm(self._first_knots.item(tag) + _KEPT_KNOTS, knot_s)
            errors_ppm = spec.error_ppm + spec.clock.drift_ppm_s * drift
            jitter_s = spec.clock.jitter_ns * 1e-9 * (knot_s / 1e-3) ** 0.5
            normals = spec.rng.standard_normal(_BATCH_KNOTS)
            _add_knots(self._knot_times[tag], errors_ppm, normals, jitter_s, knot_s, self._sample_rate_hz)
        self._first_knots[tags] += _BATCH_KNOTS


@lru_cache(maxsize=4)
def _unit_drift_ppm(first_knot: int, knot_s: float) -> Doubles:
    """[knot], the rate's error for a drift of 1 ppm/s. It is the same for all tags."""
    rad_per_s = 2 * np.pi / DRIFT_PERIOD_S
    return np.sin(rad_per_s * knot_s * (first_knot + np.arange(_BATCH_KNOTS))) / rad_per_s


@kernel
def _add_knots(
    times: Doubles, errors_ppm: Doubles, normals: Doubles, jitter_s: float, knot_s: float, sample_rate_hz: float
) -> None:
    """The newer half of `times` becomes the older. The jitter is clipped, so that time never runs back."""
    last, elapsed_s = times[_KEPT_KNOTS - 1], 0.0
    for knot in range(_BATCH_KNOTS):
        elapsed_s += knot_s / (1 + 1e-6 * errors_ppm[knot])
        elapsed_s += min(max(jitter_s * normals[knot], -knot_s / 8), knot_s / 8)
        times[knot], times[_BATCH_KNOTS + knot] = times[_BATCH_KNOTS + knot], last + elapsed_s * sample_rate_hz


@subroutine
def clock_offsets(clock: Record, tick: float, per_tick: float, offsets: Floats) -> tuple[int, float]:
    """Compare a clock from `tick` on with a steady one, which has that tick on a whole sample and `per_tick` for each.

    Returns (that sample, how far `tick` is from the knot before it to the next). Fills `offsets` with how much later
    than the steady clock this one passes the knots from there on. They are small, and so precise in 32 bits.

    `clock` is of `Oscillators.maps`. Unchecked: `times_of` must just have taken an earlier tick and a later one.
    """
    place, apart = tick / clock.knot_ticks - clock.first_knot, per_tick * clock.knot_ticks
    first = int(place)
    sample = int(clock.knot_times[np.uint64(first)] + (place - first) * apart)
    for knot in range(OFFSET_KNOTS):
        offsets[knot] = clock.knot_times[np.uint64(first + knot)] - sample - (first + knot - place) * apart
    return sample, place - first


@kernel
def _times_of(maps: Record, tags: Indices, ticks: Indices, times: Doubles) -> None:
    for row in range(len(tags)):
        clock = maps[tags[row]]
        for column in range(times.shape[1]):
            place = ticks[row, column] / clock.knot_ticks - clock.first_knot
            if not 0 <= place < _KEPT_KNOTS - 1:
                raise ValueError(_FORGOTTEN)
            before, after = clock.knot_times[np.uint64(int(place))], clock.knot_times[np.uint64(int(place) + 1)]
            times[row, column] = before + (place - int(place)) * (after - before)


@kernel
def _counts_at(maps: Record, tags: Indices, times: Doubles, counts: Indices) -> None:
    for row in range(len(tags)):
        clock, time = maps[tags[row]], times[row]
        knots = clock.knot_times
        if not knots[0] <= time < knots[_KEPT_KNOTS - 1]:
            raise ValueError(_FORGOTTEN)
        knot = int((time - knots[0]) / (knots[_KEPT_KNOTS - 1] - knots[0]) * (_KEPT_KNOTS - 2))  # if the rate is steady
        while not knots[knot] <= time < knots[knot + 1]:
            knot += 1 if knots[knot] <= time else -1
        place = clock.first_knot + knot + (time - knots[knot]) / (knots[knot + 1] - knots[knot])
        counts[row] = int(place * clock.knot_ticks)
