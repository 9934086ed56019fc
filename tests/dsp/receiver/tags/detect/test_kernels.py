"""The detectors against slow, obvious twins, and the carrier recovery on made-up symbols."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from dsp.receiver.direct.leftover import PhaseNoise
from dsp.receiver.tags.decisions import Despread
from dsp.receiver.tags.detect.combiner import Combiner
from dsp.receiver.tags.detect.energy import EnergyDetector
from dsp.receiver.tags.detect.matched import MatchedDetector
from dsp.receiver.tags.detect.observation import observe
from dsp.receiver.tags.detect.phase_loops import PhaseLoops
from dsp.receiver.tags.detect.projection import project
from dsp.receiver.tags.detect.sideband import Sideband
from dsp.theory.keying import tag_ber
from dsp.waveform.numerology import Waveform
from sdr.pipeline.scoring.symbol_errors import SymbolErrors
from tests.dsp.arrays import assert_close, noise
from tests.dsp.receiver.tags.cells import flat_floor, roster_of

WAVEFORM, BLOCKS = Waveform(), np.arange(16)


def sideband_of(values, floor, direct, phase_noise, mirror=None):
    mirror = mirror or project(values, floor.profile, direct)
    left = PhaseNoise(*np.full((2, 1, 16), phase_noise, "f4"), folded=np.zeros((1, 16), bool))
    return Sideband(values, floor, 2 * floor.dof, np.ones(32, "f4"), direct, left, mirror)


def test_phase_noise_is_whitened():
    rng, floor = np.random.default_rng(1), flat_floor()
    channel, roster = np.exp(2j * np.pi * rng.random(32)).astype("c8"), roster_of([(p, 1) for p in range(16)], "ook")
    direct, outputs = np.tile(channel, (1, 16, 1)), []
    for _ in range(40):
        jitter = noise(rng, 1, 16, 16, 1) * np.float32(0.3)
        wanted, opposite = (noise(rng, 1, 16, 16, 32) + each * channel for each in (jitter, -jitter.conj()))
        mirror = project(opposite, floor.profile, direct)
        mirror.power[:] = 1 / 32  # the white noise alone; as measured, it errs on the high side
        sideband = sideband_of(wanted, floor, direct, 0.3**2, mirror)
        _, result = observe({1: sideband}, direct, BLOCKS, roster, roster)
        outputs.append(np.stack([result.values @ channel.conj() / 32**0.5, result.mirror]).reshape(2, -1))
    assert_close(np.cov(np.hstack(outputs)), np.eye(2), 0.06)


@pytest.mark.parametrize("phase_noise", [0.0, 0.5])
def test_the_combiner_is_the_mvdr_filter(phase_noise):
    rng, floor = np.random.default_rng(1), flat_floor()
    values, direct = noise(rng, 1, 16, 16, 32), noise(rng, 1, 16, 32) + np.float32(1)
    floor.level[:], floor.profile[:] = rng.uniform(0.5, 2, (16, 16)), rng.uniform(0.5, 2, (16, 32))
    sideband = sideband_of(values, floor, direct, phase_noise)
    matched, noises = Combiner(WAVEFORM).combine({1: sideband}, BLOCKS, roster_of([(9, 1), (2, 1)]))
    for block, column in np.ndindex(16, 2):
        code, own = (9, 2)[column], direct[0, block]
        covariance = np.diag(floor.level[0, block, code] * floor.profile[0, block]) + phase_noise * np.outer(
            own, own.conj()
        )
        taps = np.linalg.solve(covariance, np.ones(32))  # at first, each tag's channel is taken to be flat
        assert noises[block, column] == pytest.approx(1 / taps.sum().real, rel=1e-3)
        assert matched[block, column] == pytest.approx(np.vdot(taps, values[0, block, code]) / taps.sum(), abs=1e-3)


def test_the_combiner_learns_a_channel_blindly():
    rng, combiner, roster = np.random.default_rng(2), Combiner(WAVEFORM), roster_of([(5, 1)])
    channel = np.exp(2j * np.pi * np.outer(WAVEFORM.carriers, [-2.5, 1.2]) / 64) @ [0.8, 0.6j]
    direct, snrs = np.ones((1, 16, 32), "c8"), []
    for _ in range(60):
        values = noise(rng, 1, 16, 16, 32)
        values[0, :, 5] += 1j ** rng.integers(4, size=(16, 1)) * channel
        matched, noises = combiner.combine({1: sideband_of(values, flat_floor(), direct, 0)}, BLOCKS, roster)
        snrs.append(np.mean(np.abs(matched) ** 2 / noises) - 1)
    whole = np.vdot(channel, channel).real
    assert snrs[0] == pytest.approx(whole, rel=0.2)  # a flat channel would miss over half
    assert np.mean(snrs[20:]) == pytest.approx(whole, rel=0.05)


def test_energy_detector():
    rng = np.random.default_rng(1)
    values, floor, dof = noise(rng, 4, 3, 9), rng.random((4, 3, 9), np.float32) + 1, np.array([7, 540, 3e5, np.inf])
    statistic, threshold = EnergyDetector(1e-3).detect(Despread(values, floor, dof))
    assert_close(statistic, 2 * np.sum(np.abs(values) ** 2 / floor, axis=2))
    np.testing.assert_allclose(threshold[:, 2], 18 * stats.f.isf(1e-3, 18, np.minimum(dof, 1e9)), rtol=3e-3)


def test_matched_detector_settles_on_the_correlation_with_the_true_channel():
    rng = np.random.default_rng(1)
    channel, bits = noise(rng, 32) * np.float32(0.7), rng.random((3000, 1, 1)) < 0.5
    values = noise(rng, 3000, 1, 32) + bits * channel
    statistic, _ = MatchedDetector(1e-3).detect(Despread(values, np.ones(values.shape, "f4"), np.full(3000, np.inf)))
    ideal = np.sqrt(2) * (values @ channel.conj()).real / np.linalg.norm(channel)
    assert np.std((np.sign(statistic) * np.sqrt(np.abs(statistic)) - ideal)[1500:]) < 0.15


def plain_matched(values, floor, mirror):
    """One tag's statistics. The tests: energy, smooth energy, any phase, fixed phase with short and long memory."""

    def with_tail(half_square):
        return half_square + np.log(4 + 4 * np.pi * half_square) / 2

    nulls, statistics = values.shape[1], []
    signatures, scores = np.zeros((3, nulls + 1), complex), np.zeros(5)
    cosines = np.cos(np.pi * np.outer(np.arange(6), np.arange(nulls) + 0.5) / nulls)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    for value, noise_power, lower in zip(values, floor, mirror, strict=True):
        weights = np.r_[1 / noise_power, np.mean(1 / noise_power)]
        cell, energy = np.r_[value, lower / np.sqrt(weights[-1])], np.sum(np.abs(value) ** 2 / noise_power)
        norms = np.abs(signatures) ** 2 @ weights
        match = signatures.conj() @ (cell * weights) / np.sqrt(norms + 1e-60)
        smooth = np.sum(np.abs(cosines @ (value / np.sqrt(noise_power))) ** 2)
        results = 2 * np.r_[energy, smooth, abs(match[0]) ** 2, match[1:].real * np.abs(match[1:].real)]
        excess = np.maximum([energy / nulls, smooth / 6], 1)
        evidence = with_tail(np.r_[[nulls, 6] * (excess - 1 - np.log(excess)), np.maximum(results[2:], 0) / 2])
        evidence[2] = results[2] / 2
        best = 0
        for test in (1, 2, 3, 4):
            best = test if scores[test] > max(1.02 * scores[best], 0.4) else best
        statistics.append(results[best])
        sure = np.clip((max(evidence[best], evidence[0]) - 1) / 6, 0, 1) ** 2
        scores += (np.clip(evidence - 3, 0, 40) - scores) / 48
        turns = np.array([[np.exp(-1j * np.angle(match[0]))], [1], [1]])
        signatures += (cell * turns - signatures) * sure / np.array([[48], [8], [200]])
    return statistics


@pytest.mark.parametrize("turns_per_block", [0, 0.004, 0.1])
def test_matched_detector_agrees_with_its_plain_twin(turns_per_block):
    rng = np.random.default_rng(1)
    sent = (rng.random((300, 1, 1)) < 0.5) * np.exp(2j * np.pi * turns_per_block * np.arange(300))[:, None, None]
    floor = rng.random((300, 1, 32), np.float32) + 0.5
    values, mirror = (noise(rng, 300, 1, 32) * np.sqrt(floor) + sent * noise(rng, 32)).astype("c8"), noise(rng, 300, 1)
    statistic, _ = MatchedDetector(1e-3).detect(Despread(values, floor, np.full(300, np.inf), mirror))
    assert_close(statistic[:, 0], plain_matched(values[:, 0], floor[:, 0], mirror[:, 0]), 1e-3)


@pytest.mark.parametrize("detector", [EnergyDetector, MatchedDetector])
@pytest.mark.parametrize("name", ["floor", "floor_dof", "mirror"])
def test_detectors_refuse_arrays_that_disagree(detector, name):
    whole = Despread(np.ones((4, 3, 8), "c8"), np.ones((4, 3, 8), "f4"), np.ones(4), np.ones((4, 3), "c8"))
    with pytest.raises(ValueError, match=f"{name} must have the shape"):
        detector(1e-3).detect(replace(whole, **{name: getattr(whole, name)[:2]}))


@pytest.mark.parametrize("restarts", [True, False], ids=["a clock's ramp in each frame", "a steady Doppler shift"])
@pytest.mark.parametrize(("modulation", "bits", "es_n0_db"), [("bpsk", 1, 3), ("qpsk", 2, 7)])
def test_the_phase_loops_follow_a_frequency_error(modulation, bits, es_n0_db, restarts):
    rng, tags, blocks, error_hz = np.random.default_rng(5), 8, np.arange(16), 4.0
    loops, counter, errors, rotations = PhaseLoops(WAVEFORM), SymbolErrors([modulation] * tags), [], []
    roster = roster_of([(code, 1) for code in range(tags)], modulation)
    gains = 10 ** (es_n0_db / 20) * np.exp(2j * np.pi * rng.random(tags))
    for frame in range(160):
        times_s = (WAVEFORM.block_offsets + (not restarts) * frame * WAVEFORM.frame_samples) / WAVEFORM.sample_rate_hz
        quarters = rng.integers(2**bits, size=(16, tags)) * (3 - bits)
        heard = gains * 1j**quarters * np.exp(2j * np.pi * error_hz * times_s)[:, None] + noise(rng, 16, tags)
        _, symbols, measured = loops.follow(
            frame, blocks, heard.astype(np.complex64), np.ones((16, tags), np.float32), roster
        )
        rotations.append(measured["rotation"].sum(0))
        errors.append(counter.count(symbols, np.uint8(1 + quarters)))
    assert np.mean(errors[80:]) / bits < tag_ber(es_n0_db - 0.7, modulation)
    turns = np.angle(np.sum(rotations[-50:], axis=0)) / (2 * np.pi)  # in a block, over the last second
    assert turns.mean() * WAVEFORM.sample_rate_hz / WAVEFORM.block_samples == pytest.approx(error_hz, abs=0.5)
