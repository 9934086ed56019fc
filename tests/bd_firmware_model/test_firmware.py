from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bd_firmware_model.emulator.tag import Clock, TagSpec, WakeUp
from bd_firmware_model.firmware.program import FINE_BITS, Firmware, State, round_to_ticks
from bd_firmware_model.firmware.source import BitSource
from bd_firmware_model.hardware.envelope import EnvelopeDetector
from bd_firmware_model.hardware.oscillator import Oscillator
from bd_firmware_model.protocol.schedule import Schedule
from dsp.transmitter import TX_RMS
from dsp.waveform.codes import hadamard
from dsp.waveform.numerology import Waveform
from tests.bd_firmware_model.air import despread_echoes, run_tags

DEFAULT = Waveform()
SMALL = Waveform(fft_size=16, cp_length=2)
PERIOD_TICKS = 269 * 576


def new_firmware():
    return Firmware(DEFAULT, Schedule(DEFAULT, 1, 4), BitSource(1, b"a", None, np.random.default_rng(0)), 512, 0)


def sending(truths, tag=0):
    return [int(truth.sending[tag]) for truth in truths]


def lateness_us(waveform, spec, frames, alter=None, skipped=0):
    """[one-block], in a frame near the end, from the phase of the echo against that under ideal timing."""
    spec = replace(spec, switch="ideal", message=b"\x00")
    _, _, echoes, truths = run_tags(waveform, [spec], frames, alter=alter)
    ideal_spec = replace(spec, timing="ideal")
    _, _, ideal_echoes, ideal_truths = run_tags(waveform, [ideal_spec], 1)
    echoes = np.r_[np.zeros(skipped, np.complex64), echoes]
    last = max(truth.frame_number for truth in truths[:-1] if truth.bits.any())
    values = despread_echoes(waveform, echoes, last)
    values = values[np.abs(values[:, spec.code]).mean(1) > 0.02]
    ideal = despread_echoes(waveform, ideal_echoes, 0)[ideal_truths[0].bits[:, 0], spec.code].mean(0)
    late_us = -1e6 * np.angle(values[:, spec.code] @ ideal.conj()) / (2 * np.pi * waveform.subcarrier_spacing_hz)
    assert len(values)
    return late_us


def test_the_states_follow_the_marks():
    firmware, period = new_firmware(), PERIOD_TICKS * 101 // 100
    assert firmware.state is State.SEARCH
    assert (firmware.on_mark(1000), firmware.state) == (None, State.TRIM)
    assert (firmware.on_mark(1000 + period), firmware.state) == (None, State.TRIM)
    assert firmware.listen_from < 1000 + 2 * period < firmware.deadline < firmware.listen_from + 3 * 576
    burst = firmware.on_mark(1000 + 2 * period)
    assert firmware.trim_ppm == pytest.approx(10000, abs=7)
    assert burst.ticks[0] == pytest.approx(1000.5 + 2 * period + 11 * 576 * 1.01, abs=0.6)
    assert (firmware.on_deadline() is not None, firmware.state) == (True, State.SEND)
    assert (firmware.on_deadline(), firmware.state) == (None, State.SEARCH)
    searched_to = firmware.deadline
    assert (firmware.on_deadline(), firmware.state) == (None, State.SLEEP)
    assert firmware.deadline == searched_to + 8 * PERIOD_TICKS
    assert (firmware.on_deadline(), firmware.state) == (None, State.SEARCH)


def test_the_trim_is_the_least_squares_line():
    firmware, rng = new_firmware(), np.random.default_rng(1)
    marks = 500 + 154000 * np.arange(12) + rng.integers(-20, 20, 12)
    for mark in marks.tolist():
        firmware.on_mark(mark)
    assert firmware.trim_ppm == pytest.approx(1e6 * (np.polyfit(np.arange(12), marks, 1)[0] / PERIOD_TICKS - 1))


@given(st.floats(0.95, 1.05), st.floats(0, 1, exclude_max=True))
def test_the_rounding_errors_of_a_symbol_cancel(rate, fraction):
    schedule = Schedule(DEFAULT, 5, 4)
    units, _ = schedule.edges(np.ones(16, bool))
    unit_fine, fraction_fine = int(2 * rate * 2**FINE_BITS), int(fraction * 2**FINE_BITS)
    ticks = round_to_ticks(units, schedule.symbol_units, unit_fine, 10**12, fraction_fine)
    errors = ticks - 10**12 - (fraction_fine + units * unit_fine) / 2**FINE_BITS
    assert np.abs(errors).max() <= 1
    assert np.abs(errors[units % schedule.symbol_units > 0].reshape(256, 4).mean(1)).max() <= 1 / 8 + 1e-9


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


def rises(wake_up, samples, seeds):
    for seed in seeds:
        detector = EnvelopeDetector(DEFAULT, wake_up, np.array([0]), TX_RMS, 0, seed)
        detector.power_up(0)
        yield detector.listen(samples, 0, 0, len(samples), np.complex64([1]))[1]


def test_a_step_crosses_the_threshold_when_an_rc_filter_says_and_with_its_noise():
    step = np.complex64(TX_RMS * (np.arange(600) >= 300))
    wake_up = WakeUp(incident_dbm=-37, sensitivity_dbm=-40, noise_dbm=-57, filter_us=5)
    times, tau, excess = np.array(list(rises(wake_up, step, range(500)))), 5 * 1.92, 10**0.3 - 1
    assert times.mean() == pytest.approx(300 + tau * np.log((excess + 1) / excess), abs=0.05)
    assert times.std() == pytest.approx(10**-1.7 * tau / excess, rel=0.15)


def test_neither_a_short_gap_nor_a_short_pulse_is_a_mark():
    samples = np.arange(1000)
    for high in ((samples < 100) | (samples >= 250), (samples >= 300) & (samples < 325)):
        assert list(rises(WakeUp(), np.complex64(TX_RMS * high), [1])) == [None]


@pytest.mark.parametrize(
    "waveform",
    [
        DEFAULT,
        Waveform(shift="free", modulation="64qam", code_length=4),
        Waveform(16, 1, oversampling=1, modulation="bpsk"),
        Waveform(18, 4, code_length=64, shift="free"),
        Waveform(64, 16, subcarrier_spacing_hz=312.5e3),
        Waveform(64, 1, subcarrier_spacing_hz=1e3),
        Waveform(256, 32, code_length=256),
        Waveform(1024, 128, oversampling=1),
    ],
    ids=str,
)
def test_every_waveform_wakes_and_trims_a_tag(waveform):
    errors_ppm = (50000, -50000, 3000)
    bank, _, _, truths = run_tags(waveform, [TagSpec(c, clock_ppm=ppm) for c, ppm in enumerate(errors_ppm, 1)], 4)
    assert [sending(truths, tag) for tag in range(3)] == [[0, 0, 1, 1]] * 3
    assert [report["trim_ppm"] for report in bank.reports()] == pytest.approx(errors_ppm, abs=5)
    late_us = lateness_us(waveform, TagSpec(3, clock_ppm=-10000), 4)
    assert np.abs(late_us).max() * 1e-6 * waveform.sample_rate_hz < max(1, waveform.cp_samples / 8)


@pytest.mark.parametrize("clock_ppm", [0, 10000, -10000, 3000, 868, 217])
def test_a_trimmed_tag_leaks_next_to_nothing_into_other_codes(clock_ppm):
    """At 868 and 217 ppm a symbol lasts a half and an eighth of a tick too long: the worst patterns of rounding."""

    # With a bare carrier in place of the data, the switch's harmonics stay apart from its wanted sideband.
    def bare_carrier(samples):
        samples.reshape(-1, DEFAULT.frame_samples)[:, 2 * DEFAULT.symbol_samples :] = TX_RMS
        return samples

    _, _, echoes, _ = run_tags(DEFAULT, [TagSpec(5, clock_ppm=clock_ppm)], 6, alter=bare_carrier)
    windows = echoes.reshape(6, -1, 144)[:, DEFAULT.preamble_symbols :, 8:136]
    powers = np.sum(np.abs(np.fft.fft(windows)[..., 1].reshape(-1, 16) @ hadamard(16)) ** 2, axis=0)
    # At -25 dB and an SNR of 50 dB, a code's noise is 37 dB under the tag, and false alarms need 21 dB more.
    assert np.delete(powers, 5).max() < 10 ** (-58 / 10) * powers[5]


def test_an_uncorrected_comparator_makes_the_tag_late():
    wake_up = WakeUp(comparator_delay_us=3.0)
    on_time = lateness_us(DEFAULT, TagSpec(3, wake_up=wake_up), 4).mean()
    late = lateness_us(DEFAULT, TagSpec(3, wake_up=replace(wake_up, delay_correction_us=0)), 4).mean()
    assert (on_time, late) == pytest.approx((0, 3), abs=0.4)


@pytest.mark.parametrize("skipped", [200, 400, 12345])
def test_a_tag_that_starts_in_mid_frame_finds_the_frames_by_itself(skipped):
    late_us = lateness_us(DEFAULT, TagSpec(3, clock_ppm=8000), 6, lambda samples: samples[skipped:], skipped)
    assert np.abs(late_us).max() < 0.5


@pytest.mark.parametrize("waveform", [DEFAULT, replace(SMALL, modulation="bpsk")], ids=str)
def test_a_tag_sends_above_its_sensitivity_and_never_below(waveform):
    margins_db = [-20, -8, -6, -4, -3, 3, 6, 40]
    specs = [TagSpec(1, wake_up=WakeUp(incident_dbm=-40 + margin)) for margin in margins_db]
    bank, _, _, truths = run_tags(waveform, specs, 30)
    assert np.sum([truth.sending for truth in truths], 0).tolist() == [0] * 5 + [28] * 3
    assert bank.reports()[0]["energy"]["state_s"]["sleep"] > 0.8 * 30 * waveform.frame_samples / waveform.sample_rate_hz


def test_one_missed_mark_is_bridged_and_two_restart_the_packet():
    def jam_gaps(samples):
        for frame in (4, 7, 8):
            samples[frame * SMALL.frame_samples :][: 2 * SMALL.symbol_samples] = TX_RMS
        return samples

    _, _, _, truths = run_tags(SMALL, [TagSpec(1, message=b"a long message")], 13, alter=jam_gaps)
    assert sending(truths) == [0, 0, 1, 1, 1, 1, 1, 1, 0, 0, 0, 1, 1]
    assert truths[11].bits.tolist() == truths[2].bits.tolist()


def test_the_end_of_a_silence_is_not_taken_for_a_frame():
    def start_late(samples):
        samples[: SMALL.frame_samples // 30] = 0
        return samples

    bank, _, _, truths = run_tags(SMALL, [TagSpec(1)], 7, alter=start_late)
    assert sending(truths) == [0, 0, 0, 0, 1, 1, 1]
    assert bank.reports()[0]["trim_ppm"] == pytest.approx(0, abs=5)
