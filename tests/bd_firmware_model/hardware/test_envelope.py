import numpy as np
import pytest

from bd_firmware_model.hardware.envelope import EnvelopeDetectors, EnvelopeSpec, Incident
from bd_firmware_model.hardware.parts import WakeUp
from dsp.channel.paths import SPARE
from dsp.transmitter import TX_RMS
from dsp.waveform.numerology import Waveform

DEFAULT = Waveform()


def detectors(wake_up, seeds, delay=0):
    return EnvelopeDetectors(DEFAULT, [EnvelopeSpec(wake_up, 0, seed) for seed in seeds], np.array([delay]), TX_RMS)


def listen(detectors, samples, start, stop):
    each = np.ones_like(detectors.listened_samples)
    everyone, incident = np.arange(len(each)), Incident(np.append(samples, SPARE), 0)
    detectors.power_up(everyone, start * each)
    return detectors.listen(everyone, incident, start * each, stop * each, np.complex64(each[:, None]))[1]


def rises(wake_up, samples, seeds):
    return listen(detectors(wake_up, seeds), samples, 0, len(samples))


def test_a_step_crosses_the_threshold_when_an_rc_filter_says_and_with_its_noise():
    step = np.complex64(TX_RMS * (np.arange(600) >= 300))
    wake_up = WakeUp(incident_dbm=-37, sensitivity_dbm=-40, noise_dbm=-57, filter_us=5)
    times, tau, excess = rises(wake_up, step, range(500)), 5 * 1.92, 10**0.3 - 1
    assert times.mean() == pytest.approx(300 + tau * np.log((excess + 1) / excess), abs=0.05)
    assert times.std() == pytest.approx(10**-1.7 * tau / excess, rel=0.15)


@pytest.mark.parametrize(("start", "stop"), [(1, 10), (2, 11)])
def test_the_envelope_detector_reads_no_sample_that_it_was_not_given(start, stop):
    with pytest.raises(ValueError, match="must hold"):
        listen(detectors(WakeUp(), [1], delay=2), np.zeros(10, np.complex64), start, stop)


def test_neither_a_short_gap_nor_a_short_pulse_is_a_mark():
    samples = np.arange(1000)
    for high in ((samples < 100) | (samples >= 250), (samples >= 300) & (samples < 325)):
        assert np.isnan(rises(WakeUp(), np.complex64(TX_RMS * high), [1])).all()


def test_the_comparator_first_toggles_where_a_mark_is_heard_and_then_follows_the_signal():
    pulse = np.complex64(TX_RMS * (0.2 + (abs(np.arange(900) - 450) < 150)))
    detector, incident = detectors(WakeUp(), [1]), Incident(np.append(pulse, SPARE), 0)
    cuts = [(0, 301), (301, 302), (302, 900)]
    up, down = np.concatenate([detector.crossings(0, incident, *cut, np.complex64([1])) for cut in cuts])
    assert [up] == list(rises(WakeUp(), pulse, [1]))
    assert down == pytest.approx(600 + 2 * np.log((1.44 - 0.04) / (0.2 - 0.04)), abs=0.1)


def test_tags_that_look_together_each_see_their_own_filtered_field():
    rng, delays, filters_us = np.random.default_rng(0), np.array([0, 1, 4]), [1, 1, 3, 1]
    samples, gains = (rng.standard_normal((rows, 6), np.float32).view(np.complex64) for rows in (1000, 4))
    samples, times = samples.ravel(), 100 * np.arange(1, 29) + rng.uniform(-3, 3, (4, 28))
    wake_ups = [WakeUp(incident_dbm=-50, threshold_db=None, noise_dbm=-200, filter_us=each) for each in filters_us]
    tags = EnvelopeDetectors(DEFAULT, [EnvelopeSpec(each, 0, 1) for each in wake_ups], delays, 1.0)
    seen = tags.look(np.arange(4), Incident(samples, 0), times, gains)
    for tag, filter_us in enumerate(filters_us):
        pole = np.exp(-1e6 / (filter_us * DEFAULT.sample_rate_hz))
        field = sum(gain * np.roll(samples, delay) for gain, delay in zip(gains[tag], delays, strict=True))
        levels = np.convolve(0.1 * abs(field) ** 2, (1 - pole) * pole ** np.arange(99))
        assert seen[tag].tolist() == (levels[np.rint(times[tag]).astype(int) - 1] > 1).tolist()
    assert 0.2 < seen.mean() < 0.8
