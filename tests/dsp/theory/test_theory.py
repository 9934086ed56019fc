import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from dsp.channel.impairments import complex_noise
from dsp.theory import formulas as theory
from dsp.waveform.modulation import constellation
from dsp.waveform.numerology import BITS_PER_CARRIER


def integrated_miss_rate(strength, pfa, dof):
    """The defining integral, by SciPy's quadrature over SciPy's non-central chi-square. `strength` is lambda / z."""
    limit = stats.chi2.isf(pfa, dof)
    end = min(60, 20 * limit / strength)
    return integrate.quad(
        lambda z: special.chndtr(limit, dof, strength * z) * np.exp(-z), 0, end, epsabs=0, epsrel=1e-10
    )[0]


@pytest.mark.parametrize(
    ("snr_db", "alpha", "code_length", "expected"),
    [
        (30, 1, 16, "4.2e-05"),
        (30, 0.25, 16, "6.7e-04"),
        (20, 0.25, 4, "2.6e-02"),
        (30, 0.25, 4, "2.7e-03"),
        (20, 0.25, 64, "1.7e-03"),
        (30, 0.25, 64, "1.7e-04"),
    ],
)
def test_miss_rates_of_the_papers_figures(snr_db, alpha, code_length, expected):
    assert f"{theory.miss_rate(snr_db, alpha=alpha, code_length=code_length):.1e}" == expected


def test_roc_of_the_papers_figure():
    assert theory.roc([[0.2], [0.4]], [0, 10], alpha=0.25).round(3).tolist() == [[0.838, 0.981], [0.906, 0.989]]


def test_what_the_printed_formulas_give():
    """docs/paper.md quotes these."""

    def printed(snr_db, alpha, pfa, code_length=16):
        return integrated_miss_rate(64 * alpha**2 * 10 ** (snr_db / 10), pfa, 64 * code_length)

    assert [f"{printed(30, alpha, 1e-3):.1e}" for alpha in (1, 0.25)] == ["2.3e-03", "3.6e-02"]
    assert [round(1 - printed(snr_db, 0.25, 0.2), 2) for snr_db in (0, 10)] == [0.23, 0.48]
    assert [round(1 - printed(snr_db, 0.25, 0.4), 2) for snr_db in (0, 10)] == [0.43, 0.67]
    by_length = [f"{printed(snr_db, 0.25, 1e-3, length):.2g}" for length in (4, 64) for snr_db in (20, 30)]
    assert by_length == ["0.17", "0.019", "0.5", "0.069"]
    # One coherent sum over 32 nulls makes U / 32 chi-square with two degrees of freedom.
    assert round(stats.chi2.sf(theory.threshold(1e-3) / 32, 2), 2) == 0.19


@pytest.mark.parametrize("snr_db", [-15, 10, 40, 70, 110])
@pytest.mark.parametrize(("pfa", "nulls"), [(1e-3, 32), (1e-8, 8), (0.5, 512), (0.1, 1)])
def test_miss_rate_is_the_integral(snr_db, pfa, nulls):
    expected = integrated_miss_rate(2 * nulls * 16 * 10 ** (snr_db / 10), pfa, 2 * nulls)
    assert theory.miss_rate(snr_db, pfa=pfa, nulls=nulls) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("snr_db", [-30, -15, -10, -7, -5.5])
def test_without_fading_it_is_the_noncentral_chi_square(snr_db):
    expected = stats.ncx2.cdf(stats.chi2.isf(1e-3, 64), 64, 64 * 16 * 10 ** (snr_db / 10))
    assert theory.miss_rate(snr_db, fading="none") == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("taps", [1, 2, 4, 50])
@pytest.mark.parametrize("snr_db", [-10, 30, 90])
def test_a_fading_forward_link_is_averaged_over(taps, snr_db):
    def integrand(log_gain):
        density = np.exp(taps * (np.log(taps) + log_gain - np.exp(log_gain)) - special.gammaln(taps))
        return density * theory.miss_rate(snr_db + log_gain * 10 / np.log(10))

    expected = integrate.quad(integrand, -50, 5, points=[-20, -5, -1, 0, 1], epsabs=0, epsrel=1e-8)[0]
    assert theory.miss_rate(snr_db, forward_taps=taps) == pytest.approx(expected, rel=1e-6, abs=0)


@given(st.floats(-40, 80), st.floats(1e-12, 1), st.sampled_from(["none", "rayleigh"]))
def test_laws_of_the_detector(snr_db, pfa, fading):
    miss = theory.miss_rate(snr_db, pfa=pfa, fading=fading)
    assert miss + theory.roc(pfa, snr_db, fading=fading) == pytest.approx(1, abs=1e-12)
    assert theory.roc(pfa, snr_db, alpha=0, fading=fading) == pytest.approx(pfa, rel=1e-9, abs=0)
    assert theory.miss_rate(snr_db, pfa=pfa, fading=fading, alpha=0.5, code_length=64) == pytest.approx(miss, abs=0)
    assert theory.miss_rate(snr_db + 1, pfa=pfa, fading=fading) <= miss + 1e-13


def test_the_ends_of_the_roc_and_the_shapes():
    assert theory.roc([0, 1], 0).tolist() == [0, 1]
    assert theory.miss_rate(0, pfa=[0, 1]).tolist() == [1, 0]
    assert theory.miss_rate(np.zeros((5, 1, 1)), alpha=[[1], [2]], pfa=[0.1, 0.2, 0.3]).shape == (5, 2, 3)
    assert theory.miss_rate([]).shape == theory.primary_ber([]).shape == theory.sum_rate([]).shape == (0,)
    assert isinstance(theory.miss_rate(0), float)


@pytest.mark.parametrize("modulation", BITS_PER_CARRIER)
def test_primary_ber_matches_nearest_point_decisions(modulation):
    rng, bits = np.random.default_rng(1), BITS_PER_CARRIER[modulation]
    labels = rng.integers(0, 2**bits, 50_000)
    received = constellation(bits)[labels] + complex_noise(rng, len(labels), 10 ** (-1 / 20))
    decided = np.abs(received[:, None] - constellation(bits)).argmin(1)
    measured = np.bitwise_count(decided ^ labels).mean() / bits
    assert theory.primary_ber(1, modulation=modulation, fading="none") == pytest.approx(measured, abs=0.004)


@pytest.mark.parametrize("modulation", BITS_PER_CARRIER)
@pytest.mark.parametrize("snr_db", [-10, 20, 110])
def test_rayleigh_ber_is_the_average_of_the_still_one(modulation, snr_db):
    def still(gain):
        return theory.primary_ber(snr_db + 10 * np.log10(gain), modulation=modulation, fading="none")

    expected = theory.average_over_fading(still, 1)
    assert theory.primary_ber(snr_db, modulation=modulation) == pytest.approx(expected, rel=1e-7, abs=0)


def test_sum_rate_is_the_average_of_the_logarithms():
    @np.vectorize
    def bits(snr):
        return integrate.quad(lambda z: np.log2(1 + snr * z) * np.exp(-z), 0, 50, epsabs=0)[0]

    snr_db, tags = np.array([[-40], [-22], [0], [30]]), np.array([0, 3, 15])
    snr = 10 ** (snr_db / 10)
    for despreading_gain, gain in ((False, 1), (True, 16)):
        expected = 32 * 15e3 * (bits(snr) + tags / 16 * bits(gain * snr / 4))
        assert theory.sum_rate(snr_db, tags=tags, alpha=0.5, despreading_gain=despreading_gain) == pytest.approx(
            expected
        )
    assert theory.sum_rate(0, tags=16, fading="none") == pytest.approx(2 * 32 * 15e3)
    # At a high SNR, one more Rayleigh link costs Euler's constant in nats.
    cost = theory.sum_rate(100, tags=16) - theory.sum_rate(100, tags=16, forward_taps=4)
    assert cost == pytest.approx(32 * 15e3 * np.euler_gamma / np.log(2), rel=1e-6)


@pytest.mark.parametrize(
    ("function", "name", "value"),
    [
        (theory.miss_rate, "pfa", [0.1, 1.5]),
        (theory.miss_rate, "alpha", -1),
        (theory.miss_rate, "snr_db", np.nan),
        (theory.miss_rate, "nulls", 2.5),
        (theory.miss_rate, "code_length", 0),
        (theory.miss_rate, "fading", "rician"),
        (theory.miss_rate, "forward_taps", 0),
        (theory.primary_ber, "modulation", "8psk"),
        (theory.sum_rate, "tags", 17),
    ],
)
def test_a_bad_argument_is_refused_by_name(function, name, value):
    with pytest.raises(ValueError, match=name):
        function(**{"snr_db": 0, name: value})
