"""Each compiled kernel against a slow, obvious twin."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from dsp.channel.impairments import Mixer, complex_noise, convert
from dsp.channel.paths import Multipath, Propagation, draw_paths
from dsp.channel.resampling import ClockResampler
from dsp.receiver.primary.equaliser import Equaliser
from dsp.receiver.sync import acquisition, preamble
from dsp.receiver.sync.delays import path_basis
from dsp.receiver.sync.demodulator import Demodulator
from dsp.receiver.sync.kalman import advance, observe, start_track
from dsp.receiver.sync.placement import DC_I, DC_Q, follow_dc, geometry_of, place
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.tags.despread import Sidebands, despread, despread_sidebands
from dsp.receiver.tags.detectors import Despread, EnergyDetector, energy_threshold
from dsp.receiver.tags.floor import Floor, FloorEstimator
from dsp.receiver.tags.harmonics import _mixing
from dsp.receiver.tags.matched import MatchedDetector
from dsp.receiver.tags.phase_noise import PhaseNoiseWhitener
from dsp.waveform import fec
from dsp.waveform.codes import hadamard
from dsp.waveform.modulation import constellation, to_bytes, to_points
from dsp.waveform.numerology import Waveform

seeds = st.integers(0, 2**32 - 1)


def noise(rng, *shape):
    return complex_noise(rng, int(np.prod(shape))).reshape(shape)


def assert_close(actual, expected, tolerance=1e-4):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def in_two_parts(stream, samples):
    return np.concatenate([stream.process(samples[:1237]), stream.process(samples[1237:])])


@pytest.mark.parametrize(("fft_size", "oversampling"), [(32, 2), (64, 1), (64, 2), (64, 4), (256, 2), (1024, 2)])
def test_demodulator(fft_size, oversampling):
    waveform = Waveform(fft_size, fft_size // 8, oversampling=oversampling)
    samples = noise(np.random.default_rng(1), 20 * waveform.symbol_samples)
    demodulator = Demodulator(waveform)
    for clock, noise_power in ((4e-5, 0.0), (0.0, 1.0)):
        arguments = samples, place(1010.3, 0.0371, clock, 0.2, 0.1, 0.1 + 0.2j), (1000, 2, 15)
        fast, plain = demodulator.demodulate(*arguments, noise_power), demodulator.demodulate_any_size(*arguments)
        assert_close(np.array(fast), np.array(plain))


def test_demodulator_reads_nothing_outside_its_samples():
    with pytest.raises(IndexError):
        Demodulator(Waveform()).demodulate(np.zeros(1000, np.complex64), place(0, 0), (0, 2, 11))


@pytest.mark.parametrize("waveform", [Waveform(modulation="16qam"), Waveform(18, 2, modulation="bpsk", empty_dc=True)])
def test_equaliser(waveform):
    rng, carriers, active = np.random.default_rng(1), waveform.carriers, waveform.active
    points = constellation(waveform.bits_per_carrier)
    labels = rng.integers(len(points), size=(256, len(carriers)))
    channel = ((1 + 0.3 * np.exp(0.1j * carriers)) * active).astype(np.complex64)
    time = np.arange(256)[:, None]
    data = points[labels] * channel * np.exp(1j * time * (3e-3 + 1e-4 * carriers)) + 0.01 * noise(rng, *labels.shape)
    nulls = np.exp(1j * time * (3e-3 + 1e-4 * (carriers + 1)))
    tracks = start_track(0, 1e-5, 4e-6, 1e-10), start_track(0, 1e-8, 1e-11, 1e-16)
    result = Equaliser(waveform).equalise(data.astype("c8"), nulls.astype("c8"), channel, 1e-4, *tracks)
    nearest = np.abs(result.points[..., None] - points).argmin(-1)
    np.testing.assert_array_equal(result.labels, labels[:, active])
    np.testing.assert_array_equal(result.labels, nearest)
    assert_close(result.decided, points[nearest])
    assert_close(result.nulls[32:], 1, 0.03)
    assert_close(result.symbol_error, np.mean(np.abs((result.points - result.decided) * result.channel) ** 2, 1), 0.03)
    assert [track[1] for track in tracks] == pytest.approx([3e-3, 1e-4], rel=0.06)


def test_kalman_track():
    track, state, covariance = start_track(0.1, 0.5, 0.01, 0.002), np.array([0, 0.1]), np.diag([np.pi**2, 0.5])
    for error in (0.3, -0.2, 0.05):
        advance(track, 4.0)
        step = np.array([[1, 4], [0, 1]])
        wander = np.diag([0.04, 0]) + 0.002 * np.array([[64 / 3, 8], [8, 4]])
        state, covariance = step @ state, step @ covariance @ step.T + wander
        observe(track, error, 0.7, 0.6)
        seen = np.array([0.6, 0])
        gain = covariance @ seen / (seen @ covariance @ seen + 0.7)
        state, covariance = state + gain * error, covariance - np.outer(gain, seen) @ covariance
    np.testing.assert_allclose(track[:5], [*state, *covariance[np.triu_indices(2)]])


def test_preamble_measurements():
    rng, carriers = np.random.default_rng(1), Waveform().carriers
    known, channel = constellation(2)[rng.integers(4, size=(11, 32))], noise(rng, 32)
    time = np.arange(-5, 6)[:, None]
    data = known * channel * np.exp(1j * time * (2e-3 - 1e-4 * carriers)) + 1e-3 * noise(rng, 11, 32)
    measured, power, rates, _ = preamble.measure(data.astype(np.complex64), known)
    assert_close(measured, (data / known).mean(0))
    assert power == pytest.approx(1e-6, rel=0.2)
    assert rates == pytest.approx((2e-3, -1e-4), rel=0.03)
    turned = (channel * np.exp(1j * (2.5 + 0.3 * carriers))).astype(np.complex64)
    assert preamble.fit(turned, channel) == pytest.approx((2.5, 0.3, 1), abs=1e-4)


def test_dc_is_averaged_over_gaps_until_it_steps():
    gaps, placement = noise(np.random.default_rng(1), 9, 288) * np.float32(0.01) + np.complex64(0.3j), place(0, 0)
    gaps[8] += 0.1
    for count, gap in enumerate(gaps, 1):
        follow_dc(placement, gap, geometry_of(Waveform()), 2)
        expected = gaps[: count if count < 9 else None, 20:-20][0 if count < 9 else 8 :].mean()
        assert complex(placement[DC_I], placement[DC_Q]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("length", [4, 8, 16, 32, 256])
def test_hadamard_transform(length):
    np.testing.assert_array_equal(hadamard(length), scipy.linalg.hadamard(length))
    for nulls in (7, 32):
        chips = noise(np.random.default_rng(1), 2 * length, nulls)
        assert_close(despread(chips, length), hadamard(length) @ chips.reshape(2, length, nulls) / length)


@pytest.mark.parametrize(
    "waveform", [Waveform(), Waveform(16, 2, empty_dc=True, code_length=8), Waveform(modulation="64qam", shift="free")]
)
def test_sidebands(waveform):
    rng, count, length = np.random.default_rng(1), waveform.active_carriers, waveform.code_length
    nulls, channel, weights = noise(rng, 256, count), noise(rng, count), rng.random(count, np.float32) + 0.5
    decided = rng.choice(constellation(waveform.bits_per_carrier), nulls.shape)
    result = despread_sidebands(waveform, nulls, decided, weights, channel)
    undo = np.exp(-1j * waveform.shift_step_rad * np.arange(256))[:, None]
    assert_close(result.upper, despread(nulls / decided * undo, length))
    assert_close(result.boost, (np.abs(decided) ** -2).reshape(-1, length, count).mean(1))
    above = (channel * decided)[:, 1:]
    weights = weights[:-1] * (np.diff(waveform.carriers[waveform.active]) == 2)
    terms = -nulls[:, :-1].conj() * above * weights / (np.abs(above) ** 2 @ weights)[:, None]
    assert_close(result.lower, despread(terms.sum(1, keepdims=True) * undo, length)[..., 0])
    assert_close(result.lower_noise, (np.abs(terms) ** 2).reshape(256 // length, -1).sum(1) / length**2)


def white_sidebands(rng):
    return Sidebands(noise(rng, 16, 16, 32), np.ones((16, 32), "f4"), noise(rng, 16, 16), np.ones(16, "f4"))


def test_floor_is_the_other_codes_power_beyond_the_prefix():
    sidebands = white_sidebands(np.random.default_rng(1))
    sidebands.upper[:, 5] += 30 * np.exp(0.3j * np.arange(32))  # a strong tag, which must not count
    floor = FloorEstimator(Waveform()).measure(sidebands, np.ones(16, bool))
    whitened = sidebands.upper / np.sqrt(floor.profile[:, None])
    far_basis = scipy.linalg.null_space((path_basis(Waveform()) / np.sqrt(floor.profile[0, :, None])).T)
    far = np.mean(np.abs(whitened @ far_basis) ** 2, axis=2)
    assert_close(floor.level, (far.sum(1, keepdims=True) - far) / 15, 1e-3)
    assert_close(floor.snr, np.mean(np.abs(whitened) ** 2, axis=2) / floor.level)
    assert floor.level.mean() == pytest.approx(1, rel=0.05)


def test_phase_noise_is_whitened():
    rng, whitener = np.random.default_rng(1), PhaseNoiseWhitener()
    channel, ones = np.exp(2j * np.pi * rng.random(32)).astype(np.complex64), np.ones((16, 16), "f4")
    floor = Floor(ones, np.ones((16, 32), "f4"), np.full(16, 540.0), ones, np.ones(16, bool))
    outputs = []
    for _ in range(40):
        sidebands, wobble = white_sidebands(rng), noise(rng, 16, 16) * np.float32(0.3)
        sidebands.upper += wobble[..., None] * channel
        sidebands.lower, sidebands.lower_noise = wobble + sidebands.lower / np.float32(32**0.5), ones[0] / 32
        whitener.study(sidebands, floor, channel)
        result = whitener.whiten(sidebands, floor, channel, np.arange(16))[2]
        outputs.append(np.stack([result.values @ channel.conj() / 32**0.5, result.mirror]).reshape(2, -1))
    assert_close(np.cov(np.hstack(outputs)), np.eye(2), 0.06)


def test_harmonics_are_fitted_along_diagonals():
    rng = np.random.default_rng(1)
    overlap, powers = noise(rng, 9, 9), rng.random(9, np.float32) + 1
    beta = [np.trace(overlap, lag) / powers[max(0, -lag) : 9 - max(0, lag)].sum() * (lag != 0) for lag in range(-8, 9)]
    assert_close(_mixing(overlap, powers, np.arange(9)), scipy.linalg.toeplitz(beta[8::-1], beta[8:]))


def test_energy_detector():
    rng = np.random.default_rng(1)
    values, floor, dof = noise(rng, 4, 3, 9), rng.random((4, 3, 9), np.float32) + 1, np.array([7, 540, 3e5, np.inf])
    statistic, threshold = EnergyDetector(1e-3).detect(Despread(values, floor, dof))
    assert_close(statistic, 2 * np.sum(np.abs(values) ** 2 / floor, axis=2))
    np.testing.assert_allclose(threshold[:, 2], energy_threshold(1e-3, 18, dof), rtol=1e-5)


def test_matched_detector_settles_on_the_correlation_with_the_true_channel():
    rng = np.random.default_rng(1)
    channel, bits = noise(rng, 32) * np.float32(0.7), rng.random((3000, 1, 1)) < 0.5
    values = noise(rng, 3000, 1, 32) + bits * channel
    statistic, _ = MatchedDetector(1e-3).detect(Despread(values, np.ones(values.shape, "f4"), np.full(3000, np.inf)))
    ideal = np.sqrt(2) * (values @ channel.conj()).real / np.linalg.norm(channel)
    assert np.std((np.sign(statistic) * np.sqrt(np.abs(statistic)) - ideal)[1500:]) < 0.15


@given(seeds, st.sampled_from([1, 2, 4, 6]))
def test_labels_and_bytes(seed, bits):
    data = np.frombuffer(np.random.default_rng(seed).bytes(24), np.uint8)
    labels = (np.unpackbits(data).reshape(-1, bits) @ 2 ** np.arange(bits)[::-1]).astype(np.uint8)
    np.testing.assert_array_equal(to_points(data, bits, constellation(bits)), constellation(bits)[labels])
    np.testing.assert_array_equal(to_bytes(labels, bits), data)


@given(seeds)
def test_convolutional_code_is_decoded_to_the_likeliest_word(seed):
    words = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    taps = [[1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]]
    coded = np.array([np.transpose([np.convolve(word, row) % 2 for row in taps]).ravel() for word in words])
    evidence = np.random.default_rng(seed).standard_normal(28, np.float32)
    best = ((2 * coded - 1) @ evidence).argmax()
    np.testing.assert_array_equal(fec.decode(evidence), words[best])
    np.testing.assert_array_equal(fec.encode(words[best]), coded[best])


def test_clock_resampler():
    time, step = np.arange(30_000), 1 + 5e-5
    resampler = ClockResampler(step, position=0.4)
    out = np.concatenate([in_two_parts(resampler, np.exp(1.3j * time).astype(np.complex64)), resampler.flush()])
    assert len(out) == np.ceil((len(time) - 0.4) / step)
    assert_close(out[8:-8], np.exp(1.3j * (0.4 + step * np.arange(len(out))))[8:-8], 1e-3)


def test_mixer():
    time = np.arange(30_000) / 1e6
    samples = noise(np.random.default_rng(1), len(time))
    expected = samples * np.exp(2j * np.pi * (-93e3 * time + 0.5 * 4000 * time**2))
    assert_close(in_two_parts(Mixer(1e6, -93e3, 4000), samples), expected, 1e-5)
    wander = np.angle(in_two_parts(Mixer(1e6, 0, 0, 2, 50e3, np.random.default_rng(1)), np.ones(len(time))))
    assert np.degrees(wander.std()) == pytest.approx(2, rel=0.05)
    assert np.corrcoef(wander[1:], wander[:-1])[0, 1] == pytest.approx(np.exp(-2 * np.pi * 0.05), abs=0.02)


def test_converter():
    samples = noise(np.random.default_rng(1), 1000)
    pairs = (0.5 * (samples + (0.1 - 0.2j) * samples.conj() + 0.3j)).view(np.float32)
    convert(samples, 0.5, 0.1 - 0.2j, 0.3j, 6)
    assert_close(samples.view(np.float32), np.clip(np.round(32 * pairs), -32, 31) / 32)


@pytest.mark.parametrize("propagation", [Propagation(), Propagation(fading="rayleigh", doppler_hz=5)])
def test_multipath(propagation):
    rng = np.random.default_rng(1)
    paths, samples = draw_paths(Waveform(), propagation, rng), noise(rng, 5000)
    delayed = np.transpose([np.r_[np.zeros(delay), samples][:5000] for delay in paths.delays])
    assert_close(in_two_parts(Multipath(paths), samples), np.sum(delayed * paths.gains(np.arange(5000)), axis=1))


def test_search_kernels():
    rng = np.random.default_rng(1)
    bins, references = noise(rng, 9, 2, 18), noise(rng, 5, 3, 16)
    likeness = acquisition._neighbour_likeness(bins, references)
    for symbol, shift in np.ndindex(7, 5):
        seen = bins[symbol : symbol + 3, shift % 2, shift // 2 :][:, :16]
        channel = np.sum(seen * references[shift], axis=0)
        expected = abs(np.vdot(channel[:-1], channel[1:])) / np.sum(np.abs(seen) ** 2)
        assert likeness[symbol, shift] == pytest.approx(expected, rel=1e-4)
    window = noise(rng, 6, 18) * np.float32(np.arange(1, 7))[:, None] + np.float32(2)
    levelled, folded, _ = acquisition._fold_prefixes(window.ravel(), 16, 18)
    turns = np.exp(-2j * np.pi * 0.003 * np.arange(108)).reshape(6, 18)
    assert_close(acquisition._unwind(window, 0.003, 16), (window * turns)[:, :16])
    centred = window - window.mean()
    assert_close(levelled, (centred / np.sqrt(np.mean(np.abs(centred) ** 2, axis=1, keepdims=True))).ravel())
    assert_close(folded, (levelled[16:106] * levelled[:90].conj()).reshape(5, 18).sum(0))


@given(st.lists(st.tuples(st.integers(0, 300), st.integers(0, 300)), max_size=12))
def test_sample_buffer_keeps_what_was_not_released(steps):
    buffer, stream = SampleBuffer(10), np.r_[np.zeros(10), np.arange(1, 4000)].astype(np.complex64)
    for count, released in steps:
        chunk = stream[10 + buffer.end :][:count].copy()
        buffer.append(chunk)
        for _ in range(2):
            stop = (buffer.first + buffer.end + 1) // 2
            np.testing.assert_array_equal(buffer.view(buffer.first, stop), stream[10 + buffer.first : 10 + stop])
            buffer.release(buffer.first + released // 2)
        buffer.own()
        chunk[:] = np.nan
        np.testing.assert_array_equal(
            buffer.view(buffer.first, buffer.end), stream[10 + buffer.first : 10 + buffer.end]
        )
