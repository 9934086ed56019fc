"""Each compiled kernel against a slow, obvious twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.compiled.planes import to_planes
from dsp.receiver.sync import acquisition, preamble
from dsp.receiver.sync.demodulator import demodulate, demodulator_for
from dsp.receiver.sync.kalman import advance, observe, start_track
from dsp.receiver.sync.leak import read_gap, unknown_leak
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.sizes import sizes_of
from dsp.receiver.sync.state import sync_state
from dsp.receiver.sync.stretch import stretch_of
from dsp.waveform.modulation import constellation
from dsp.waveform.numerology import Waveform
from tests.dsp.arrays import assert_close, noise
from tests.dsp.kernels import compiled


def demodulated(waveform, samples, sync, symbols, noise_power=0.0):
    """[data or nulls, symbol, carrier], from symbol 2 on."""
    demodulator = demodulator_for(waveform)
    data, nulls = out = np.empty((2, symbols, demodulator.padded_carriers), np.complex64)
    compiled(demodulate)(stretch_of(samples), sync, sizes_of(waveform), demodulator, 2, noise_power, data, nulls)
    return out[..., : len(waveform.carriers)]


def plain_demodulator(waveform, samples, sync, symbols, resamples):
    size, sfo, start = waveform.fft_samples, sync["sfo"], sync["start"] % 1
    turns = sync["phase"] + sync["cfo"] * (np.arange(len(samples)) - start)
    mixed = sync["gain"] * (samples - sync["dc"]) * np.exp(-2j * np.pi * turns)
    derivative = np.convolve(mixed, [-0.135, 0.755, 0, -0.755, 0.135], "same")
    bodies = start + (np.arange(2, 2 + symbols)[:, None] * waveform.symbol_samples + waveform.cp_samples) * (1 + sfo)
    firsts, n = np.floor(bodies - waveform.cp_samples / 2 + 0.5).astype(int), np.arange(size)
    spectra = np.fft.fft(mixed[firsts + n] + resamples * (n - size / 2) * sfo * derivative[firsts + n])
    early = (bodies - firsts + sfo * size / 2) / (1 + sfo)
    return [spectra[:, k] * np.exp(2j * np.pi * k * early / size) for k in (waveform.carriers, waveform.carriers + 1)]


@pytest.mark.parametrize(
    ("fft_size", "oversampling", "bluestein"),
    [(size, times, False) for size, times in [(32, 2), (64, 1), (64, 2), (64, 4), (256, 2), (1024, 2)]]
    + [(size, times, True) for size, times in [(16, 1), (16, 2), (18, 1), (18, 2), (36, 2), (48, 3), (1022, 1)]],
)
@pytest.mark.parametrize(("sfo", "noise_power"), [(3e-4, 0.0), (-4e-5, 1.0)], ids=["resampled", "lost in the noise"])
def test_demodulator(fft_size, oversampling, bluestein, sfo, noise_power):
    waveform = Waveform(fft_size, fft_size // 8, oversampling=oversampling)
    samples = noise(np.random.default_rng(1), 20 * waveform.symbol_samples)
    sync = sync_state(1010.3, 0.0371, sfo, phase=0.2, gain=0.1, dc=0.1 + 0.2j)
    assert bool(len(demodulator_for(waveform).transform.chirps)) == bluestein
    expected = plain_demodulator(waveform, samples, sync, 15, resamples=not noise_power)
    assert_close(demodulated(waveform, samples, sync, 15, noise_power), np.array(expected))


def test_demodulator_reads_nothing_outside_its_samples():
    with pytest.raises(IndexError):
        demodulated(Waveform(), np.zeros(1000, np.complex64), sync_state(0, 0), 11)


def test_kalman_track():
    track, state, covariance = start_track(0.1, 0.5, 0.01, 0.002), np.array([0, 0.1]), np.diag([np.pi**2, 0.5])
    for error in (0.3, -0.2, 0.05):
        compiled(advance)(track, 4.0)
        step = np.array([[1, 4], [0, 1]])
        wander = np.diag([0.04, 0]) + 0.002 * np.array([[64 / 3, 8], [8, 4]])
        state, covariance = step @ state, step @ covariance @ step.T + wander
        compiled(observe)(track, error, 0.7, 0.6)
        seen = np.array([0.6, 0])
        gain = covariance @ seen / (seen @ covariance @ seen + 0.7)
        state, covariance = state + gain * error, covariance - np.outer(gain, seen) @ covariance
    np.testing.assert_allclose(track.item()[:5], [*state, *covariance[np.triu_indices(2)]])


def test_preamble_measurements():
    rng, carriers = np.random.default_rng(1), Waveform().carriers
    known, channel = constellation(2)[rng.integers(4, size=(11, 32))], noise(rng, 32)
    time = np.arange(-5, 6)[:, None]
    data = known * channel * np.exp(1j * time * (2e-3 - 1e-4 * carriers)) + 1e-3 * noise(rng, 11, 32)
    seen = preamble.estimate_channel(data.astype(np.complex64), known, sizes := sizes_of(Waveform()))
    assert_close(seen.channel, (data / known).mean(0))
    assert_close(seen.rate, np.polyfit(time[:, 0], data / known, 1)[0], 1e-3)
    assert seen.noise == pytest.approx(1e-6, rel=0.2)
    assert preamble.estimate_rates(seen, sizes)[:2] == pytest.approx((2e-3, -1e-4), rel=0.03)
    turned = (channel * np.exp(1j * (2.5 + 0.3 * carriers))).astype(np.complex64)
    assert preamble.align(turned, channel) == pytest.approx((2.5, 0.3, 1), abs=1e-4)


@pytest.mark.parametrize("cfo", [0.0021, 0.05, -0.1])
def test_dc_is_parted_from_the_leak_and_averaged_over_gaps_until_it_steps(cfo):
    tones = np.transpose([np.ones(288), np.exp(2j * np.pi * (0.2 + cfo * np.arange(288)))])
    gaps = (0.01 * noise(np.random.default_rng(1), 9, 288) + tones @ [0.3j, 0.05]).astype(np.complex64)
    gaps[8] += 0.1
    sync, leak = sync_state(0, cfo, phase=0.2, gain=0.01), unknown_leak()
    for count, gap in enumerate(gaps, 1):
        compiled(read_gap)(leak, sync, gap, sizes_of(Waveform()))
        mean = gaps[:count].mean(0) if count < 9 else gap
        assert sync["dc"] == pytest.approx(np.linalg.lstsq(tones[20:-20], mean[20:-20])[0][0], abs=1.5e-4)


def test_search_kernels():
    rng = np.random.default_rng(1)
    bins, references = noise(rng, 33, 16), noise(rng, 5, 3, 15)
    correlation = acquisition._neighbour_correlation(to_planes(bins, 1), references)
    for symbol, shift in np.ndindex(14, 5):
        seen = bins[shift::2, symbol : symbol + 3][:15].T
        channel = np.sum(seen * references[shift], axis=0)
        expected = abs(np.vdot(channel[:-1], channel[1:])) / np.sum(np.abs(seen) ** 2)
        assert correlation[shift, symbol] == pytest.approx(expected**2, rel=1e-4)
    window = noise(rng, 6, 18) * np.float32(np.arange(1, 7))[:, None] + np.float32(2)
    levelled, (folded,), _ = acquisition._fold_prefixes(window.ravel(), 16, 18, 1)
    parts = noise(rng, 2, 18)
    drifted = np.roll(parts[0], -1) + np.roll(parts[1], -3)
    drifted -= drifted.mean()
    assert_close(acquisition._prefix_sums(parts, np.array([4]), 2)[0], drifted + np.roll(drifted, -1))
    turns = np.exp(-2j * np.pi * 0.003 * np.arange(108)).reshape(6, 18)
    assert_close(acquisition._derotate(window, 0.003, 16), (window * turns)[:, :16])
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
