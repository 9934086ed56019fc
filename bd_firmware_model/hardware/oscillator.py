"""A tag's cheap oscillator: the emulator's map between its ticks and true time."""

import numpy as np

from bd_firmware_model.hardware.parts import Clock
from dsp.compiled.kernel import Doubles, Indices, kernel
from dsp.waveform.numerology import Waveform

DRIFT_PERIOD_S = 60.0  # the drift is a sine of this period, so that the error stays bounded in a long run

_KNOT_CYCLES = 8  # the rate is constant for this many cycles of the shift
_BATCH_KNOTS = 1024  # longer than the firmware ever looks ahead


class Oscillator:
    """Tick 0 is at sample `start`, and times are in samples. Only the recent past is remembered."""

    def __init__(
        self, waveform: Waveform, clock: Clock, error_ppm: float, rng: np.random.Generator, start: int = 0
    ) -> None:
        self._clock, self._error_ppm, self._rng = clock, error_ppm, rng
        self._sample_rate_hz = waveform.sample_rate_hz
        self._knot_ticks = _KNOT_CYCLES * clock.ticks_per_cycle(waveform.subcarrier_spacing_hz)
        self._knot_s = _KNOT_CYCLES / waveform.subcarrier_spacing_hz
        self._first_knot = 0
        self._knot_times = np.full(1, float(start))

    def time_of(self, tick: int) -> float:
        self._reach(tick)
        knot, past = divmod(tick / self._knot_ticks - self._first_knot, 1)
        before, after = self._knot_times.item(int(knot)), self._knot_times.item(int(knot) + 1)
        return before + past * (after - before)

    def times_of(self, ticks: Indices) -> Doubles:
        if len(ticks):
            self._reach(ticks.item(-1))
        return _interpolate(ticks, 1 / self._knot_ticks, self._first_knot, self._knot_times)

    def count_at(self, time: float) -> int:
        """What a timer's capture register reads at this time."""
        while time >= self._knot_times.item(-1):
            self._extend()
        knot = int(self._knot_times.searchsorted(time, "right")) - 1
        before, after = self._knot_times.item(knot), self._knot_times.item(knot + 1)
        return int((self._first_knot + knot + (time - before) / (after - before)) * self._knot_ticks)

    def _reach(self, tick: int) -> None:
        while tick / self._knot_ticks + 2 >= self._first_knot + len(self._knot_times):
            self._extend()

    def _extend(self) -> None:
        kept = self._knot_times[-_BATCH_KNOTS:]
        self._first_knot += len(self._knot_times) - len(kept)
        seconds = (self._first_knot + len(kept) + np.arange(_BATCH_KNOTS)) * self._knot_s
        turn = 2 * np.pi / DRIFT_PERIOD_S
        error_ppm = self._error_ppm + self._clock.drift_ppm_s / turn * np.sin(turn * seconds)
        jitter_s = self._clock.jitter_ns * 1e-9 * np.sqrt(self._knot_s / 1e-3) * self._rng.standard_normal(_BATCH_KNOTS)
        steps_s = self._knot_s / (1 + 1e-6 * error_ppm) + np.clip(jitter_s, -self._knot_s / 8, self._knot_s / 8)
        self._knot_times = np.concatenate([kept, kept[-1] + np.cumsum(steps_s) * self._sample_rate_hz])


@kernel
def _interpolate(ticks: Indices, knots_per_tick: float, first_knot: int, knot_times: Doubles) -> Doubles:
    times = np.empty(len(ticks))
    for index in range(len(ticks)):
        place = ticks[index] * knots_per_tick - first_knot
        if not 0 <= place < len(knot_times) - 1:
            raise ValueError("a tick lies outside the time that the oscillator remembers")
        knot = int(place)
        times[index] = knot_times[knot] + (place - knot) * (knot_times[knot + 1] - knot_times[knot])
    return times
