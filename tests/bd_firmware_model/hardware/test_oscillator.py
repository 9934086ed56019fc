import numpy as np
import pytest

from bd_firmware_model.hardware.oscillator import Oscillator
from bd_firmware_model.hardware.parts import Clock
from dsp.waveform.numerology import Waveform

DEFAULT = Waveform()


def test_the_oscillator_has_the_error_drift_and_jitter_that_it_was_given():
    def ticks_to_s(clock, ppm, ticks):
        oscillator = Oscillator(DEFAULT, clock, ppm, np.random.default_rng(1))
        return np.concatenate([oscillator.times_of(part) for part in np.array_split(ticks, 40)]) / 1.92e6

    ticks = 76800 * np.arange(401)  # 10 ms apart
    assert ticks_to_s(Clock(None, 0, 0), 10000, ticks) == pytest.approx(ticks / 7.68e6 / 1.01, abs=1e-12)
    error_ppm = 1e6 * (0.01 / np.diff(ticks_to_s(Clock(None, 50, 0), 0, ticks)) - 1)
    assert error_ppm[100] - error_ppm[0] == pytest.approx(50, rel=0.01)
    assert np.diff(ticks_to_s(Clock(None, 0, 30), 0, ticks)).std() == pytest.approx(30e-9 * np.sqrt(10), rel=0.12)


def test_a_capture_reads_the_tick_that_is_under_way():
    oscillator = Oscillator(DEFAULT, Clock(jitter_ns=100), -7000, np.random.default_rng(1))
    for tick in range(0, 10**8, 999_983):
        assert oscillator.count_at(oscillator.time_of(tick) + 0.1) == tick
