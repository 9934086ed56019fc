"""The streams' noise against its formula, and against the theory of white Gaussian noise."""

import numpy as np
import pytest
from scipy import stats

from dsp.channel.noise import WhiteNoise, _add_noise

SIGMAS = 4.5


def white(seed=1):
    return WhiteNoise(np.random.default_rng(seed))


def assert_as_likely(counts, trials, chances):
    assert np.all(abs(counts - trials * chances) < SIGMAS * np.sqrt(trials * chances))


def test_its_words_are_those_of_numpy_s_sfc64():
    noise, twin = white(), np.random.SFC64()
    seeds = np.column_stack([noise._state[name] for name in "abc"])
    batches = [(noise.take(len(noise._words)), noise._words.copy())[1] for _ in range(4)]
    for seed, words in zip(seeds, np.reshape(batches, (-1, len(seeds))).T, strict=True):
        twin.state = twin.state | {"state": {"state": np.append(seed, np.uint64(0))}}
        assert np.array_equal(words, twin.random_raw(len(words)))


def test_it_is_the_box_muller_transform_out_to_the_last_word():
    words = np.random.default_rng(1).integers(2**64, size=4100, dtype=np.uint64)
    words = np.r_[words >> (np.arange(len(words), dtype=np.uint64) % 41), np.uint64([0, 2**64 - 1])]
    powers, turns = -np.log(((words >> 24) + 0.5) / 2**40), (words % 2**24) / 2**24
    samples = np.ones(len(words), np.complex64)
    _add_noise(words.view(np.uint32), 2.0, samples.view(np.float32))
    assert samples == pytest.approx(1 + 2 * np.sqrt(powers) * np.exp(2j * np.pi * turns), abs=1e-4)
    assert abs(samples[-2] - 1) ** 2 / 4 > 28


def test_its_tails_are_gaussian_out_to_one_in_a_million():
    chances, noise, count, rounds = 10.0 ** -np.arange(2, 7), white(), 2**18, 256
    powers, parts = [], []
    for _ in range(rounds):
        samples = noise.take(count)
        rare = samples[abs(samples) ** 2 > 3]
        powers.append((abs(rare[:, None]) ** 2 > -np.log(chances)).sum(0))
        parts.append((abs(rare.view(np.float32)[:, None]) * np.sqrt(2) > stats.norm.isf(chances / 2)).sum(0))
    assert_as_likely(np.sum(powers, 0), rounds * count, chances)
    assert_as_likely(np.sum(parts, 0), 2 * rounds * count, chances)


def test_it_is_white_and_circular_and_never_repeats():
    samples = white().take(2**20).astype(complex)
    powers, spectrum = abs(samples) ** 2, np.fft.fft(samples, norm="ortho")
    assert_as_likely((abs(spectrum[:, None]) ** 2 > -np.log([0.1, 1e-4])).sum(0), len(samples), np.array([0.1, 1e-4]))
    other = np.fft.fft(white(2).take(len(samples)), norm="ortho")
    of_powers = np.fft.fft(powers - 1, norm="ortho")
    for product in (abs(spectrum) ** 2 - 1, spectrum * other.conj(), abs(of_powers) ** 2 - 1):
        assert abs(np.fft.ifft(product, norm="ortho")[1:]).max() < 6  # at every lag, in standard deviations
    assert abs(np.mean(samples**2)) < SIGMAS * np.sqrt(2 / len(samples))
    assert len(np.unique(samples)) == len(samples)


def test_no_cut_changes_it():
    noise = white()
    assert np.array_equal(np.concatenate([noise.take(count) for count in (1, 0, 7, 993, 3)]), white().take(1004))


@pytest.mark.parametrize("samples", [np.zeros(4, complex), np.zeros((2, 2), np.complex64)])
def test_samples_that_it_would_overrun_are_refused(samples):
    with pytest.raises(ValueError, match="complex64"):
        white().add_to(samples, 1)
