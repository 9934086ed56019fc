import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sdr.experiments.intervals import clustered_rate, mean_of, weighted_rate


def coverage(estimates, truth):
    return np.mean([estimate.low <= truth <= estimate.high for estimate in estimates])


@given(st.integers(0, 50), st.integers(1, 500))
def test_plain_trials_get_the_textbook_intervals(events, others):
    test = stats.binomtest(events, events + others)
    weighted, single = weighted_rate([1] * events + [0] * others), clustered_rate([events], [events + others])
    assert (weighted.low, weighted.high) == pytest.approx(test.proportion_ci(method="wilson"), abs=1e-9)
    assert (single.low, single.high) == pytest.approx(test.proportion_ci(method="exact"), abs=1e-9)


def test_bits_that_share_a_fade_widen_the_interval():
    rng, sizes = np.random.default_rng(1), np.full(15, 1000)
    draws = rng.binomial(sizes, rng.beta(2, 18, (400, 15)))
    assert 0.9 < coverage([clustered_rate(events, sizes) for events in draws], 0.1) < 0.99
    assert coverage([clustered_rate([events.sum()], [sizes.sum()]) for events in draws], 0.1) < 0.4


def test_clusters_that_agree_by_chance_do_not_narrow_it():
    assert clustered_rate([5, 5, 5, 6], [100] * 4) == clustered_rate([21], [400])
    assert clustered_rate([0, 0], [0, 0]) is None


def test_importance_weights_have_their_own_variance():
    z = np.random.default_rng(1).exponential(1e-5, (500, 400))
    outcomes = (z < 1e-5) * 1e-5 * np.exp(z * (1e5 - 1))
    assert 0.92 < coverage(map(weighted_rate, outcomes), -np.expm1(-1e-5)) < 0.98


def test_a_mean_has_students_interval():
    draws = [1.0, 2.0, 4.0]
    assert (mean_of(draws).low, mean_of(draws).high) == pytest.approx(stats.ttest_1samp(draws, 0).confidence_interval())
