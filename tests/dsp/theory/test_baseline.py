import numpy as np
import pytest

from dsp.theory import baseline
from dsp.theory import formulas as theory
from dsp.waveform.numerology import Waveform


@pytest.mark.parametrize(("modulation", "alpha", "snr_db"), [("qpsk", 1, 30), ("qpsk", 0.25, 30), ("bpsk", 0.25, 5)])
def test_simulated_ber_matches_its_theory(modulation, alpha, snr_db):
    rng, waveform = np.random.default_rng(1), Waveform(modulation=modulation, code_length=4)
    ber = baseline.simulate_ber(waveform, baseline.draw_blocks(waveform, 3000, 3, alpha, 4, rng), snr_db, rng)
    error = ber.std() / np.sqrt(len(ber))
    assert ber.mean() == pytest.approx(baseline.primary_ber(snr_db, 3, alpha, modulation), abs=3.5 * error)


def test_without_tags_it_is_plain_ofdm_at_half_the_energy():
    halved_db = 10 - 10 * np.log10(2)
    assert baseline.primary_ber(10, 0, 1, "qpsk") == pytest.approx(theory.primary_ber(halved_db))
    blocks = baseline.draw_blocks(Waveform(), 4000, 1, 0.0, 4, np.random.default_rng(1))
    expected = theory.sum_rate(halved_db, tags=0, nulls=64)
    assert baseline.sum_rates(Waveform(), blocks, 10).mean() == pytest.approx(expected, rel=0.015)


def test_sinr_is_that_of_the_mmse_filter():
    rng = np.random.default_rng(1)
    blocks = baseline.draw_blocks(Waveform(), 1, 5, 1.0, 4, rng)
    data = np.exp(2j * np.pi * rng.random((16, 1)))
    columns = data * blocks.echoes[0, 7] * blocks.chips[0]
    others = columns[:, 1:] @ columns[:, 1:].conj().T + 0.2 * np.eye(16)
    expected = (columns[:, 0].conj() @ np.linalg.solve(others, columns[:, 0])).real
    assert baseline.tag_sinr(blocks, 10)[0, 7, 0] == pytest.approx(expected, rel=1e-5)
