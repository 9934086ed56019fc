from functools import cache

import numpy as np
import pytest

from dsp.alignment.spur import SpurCanceller
from dsp.channel.impairments import amplitude, complex_noise
from dsp.channel.mixer import Mixer
from dsp.transmitter import TX_RMS, Transmitter
from dsp.waveform.numerology import Waveform

WAVEFORM = Waveform()
RATE = round(WAVEFORM.sample_rate_hz)


@cache
def signal():
    """A second of what radio A hears of itself, with its own leak at -12 dBc."""
    noise = complex_noise(np.random.default_rng(1), RATE, 0.1 * TX_RMS)
    return Transmitter(WAVEFORM).read(RATE) + noise + np.complex64(0.25 * TX_RMS)


def spur(level_dbc, frequency_hz, drift_hz_s=0.0):
    return Mixer(RATE, frequency_hz, drift_hz_s).process(np.full(RATE, TX_RMS * amplitude(level_dbc), np.complex64))


def left_dbc(tone, since_s):
    left = (SpurCanceller(WAVEFORM).process(signal() + tone) - signal())[round(since_s * RATE) :]
    return 10 * np.log10(np.mean(abs(left) ** 2) / TX_RMS**2 + 1e-12)


@pytest.mark.parametrize(
    ("level_dbc", "frequency_hz", "drift_hz_s"),
    [(-21, -94_080, 25), (-21, 90_000, -250), (-6, 7_503, 25), (-28, 195_000, 0), (-21, 980, -25), (-21, -120, 0)],
)
def test_a_drifting_tone_ends_up_25_db_under_a_subcarrier(level_dbc, frequency_hz, drift_hz_s):
    assert left_dbc(spur(level_dbc, frequency_hz, drift_hz_s), 0.4) < -40


@pytest.mark.parametrize("change", [-1, 1j, 0, 3, np.exp(2j * np.pi * 0.1 * np.arange(RATE // 2))])
def test_a_tone_that_jumps_ends_or_moves_is_found_again(change):
    tone = spur(-21, 41_000)
    tone[RATE // 2 :] *= change
    assert left_dbc(tone, 0.8) < -38


def test_without_a_tone_nothing_changes():
    assert np.array_equal(SpurCanceller(WAVEFORM).process(signal()), signal())
    assert not SpurCanceller(WAVEFORM).process(np.zeros(RATE // 4, np.complex64)).any()


def test_neither_the_chunks_nor_bad_samples_matter():
    samples = (signal() + spur(-15, 30_000))[: RATE // 2]
    samples[[1000, 700_000]], samples[800_000] = np.nan, 1 + 1j
    whole = SpurCanceller(WAVEFORM, full_scale=1).process(samples)
    canceller, cuts = SpurCanceller(WAVEFORM, full_scale=1), np.random.default_rng(2).integers(len(samples), size=99)
    parts = [canceller.process(part) for part in np.split(samples, np.sort(cuts))]
    assert np.allclose(np.concatenate(parts), whole, atol=1e-5, equal_nan=True)
    assert canceller.frequency_hz == pytest.approx(30_000, abs=2)
    assert whole[800_000] == 1 + 1j
