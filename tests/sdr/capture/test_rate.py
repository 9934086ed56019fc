import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr.base.errors import InputError
from sdr.capture import RateConverter
from tests.sdr.capture.support import RATE_HZ, noise


def convert(samples, rate_hz, offset_hz=0.0, cuts=()):
    converter = RateConverter(rate_hz, RATE_HZ, offset_hz)
    return np.concatenate([*map(converter.process, np.split(samples, sorted(cuts))), converter.flush()])


def tones(frequencies_hz, rate_hz, count):
    return np.exp(2j * np.pi * np.outer(np.arange(count) / rate_hz, frequencies_hz)).mean(axis=1).astype(np.complex64)


@pytest.mark.parametrize(
    ("rate_hz", "offset_hz"),
    [(0.96e6, 0), (1e6, 0), (1.2e6, 0), (1.4e6, 0), (1.536e6, 0), (1.92e6, 2e5), (2.048e6, 0), (2.4e6, -4e5),
     (2_399_987.3, 0), (20e6, 0), (20e6, 6.1e6)],
)  # fmt: skip
def test_the_whole_band_comes_out_on_time(rate_hz, offset_hz):
    band_hz = np.array([-1, -0.4, 0.03, 0.7, 1]) * min(670e3, 0.49 * rate_hz)
    count = round(0.005 * rate_hz)
    got = convert(tones(band_hz + offset_hz, rate_hz, count), rate_hz, offset_hz)
    assert len(got) == pytest.approx(count * RATE_HZ / rate_hz, abs=1)
    assert np.abs(got - tones(band_hz, RATE_HZ, len(got)))[500:-500].max() < 1e-3


def test_a_neighbour_does_not_fold_into_the_band():
    assert np.abs(convert(tones([1.92e6 + 1e5], 20e6, 50_000), 20e6)[500:-500]).max() < 1e-4


@given(st.sampled_from([1.2e6, 1.92e6, 2.4e6]), st.lists(st.integers(0, 9000), max_size=6))
def test_cuts_change_nothing(rate_hz, cuts):
    samples = noise(9000)
    np.testing.assert_allclose(convert(samples, rate_hz, 1e5, cuts), convert(samples, rate_hz, 1e5), atol=2e-6)


def test_nothing_to_do_copies_nothing():
    converter, samples = RateConverter(RATE_HZ, RATE_HZ), noise(10)
    assert converter.process(samples) is samples
    assert len(converter.flush()) == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate_hz", [1.2e6, 1.92e6, 2.4e6])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 3e38])
def test_a_wild_sample_counts_as_zero(rate_hz, bad):
    samples = noise(5000)
    samples[100] = 0
    clean = convert(samples, rate_hz, 1e5)
    samples[100] = bad
    assert np.array_equal(convert(samples, rate_hz, 1e5), clean)


@pytest.mark.parametrize(
    ("rate_hz", "offset_hz", "flag"),
    [
        (2.4, 0, "--rate"),
        (1e15, 0, "--rate"),
        (np.nan, 0, "--rate"),
        (2e6, 1.1e6, "--offset"),
        (2e6, np.nan, "--offset"),
    ],
)
def test_impossible_conversions_are_refused(rate_hz, offset_hz, flag):
    with pytest.raises(InputError, match=flag):
        RateConverter(rate_hz, RATE_HZ, offset_hz)
