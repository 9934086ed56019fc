"""Each compiled kernel against a slow, obvious twin."""

import numpy as np
import pytest
from scipy.special import erfc

from dsp.compiled.kernel import select
from dsp.receiver.loop import FrameLoop
from dsp.receiver.primary.channel_filter import Pass, Start, follow_channel
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.primary.erasures import ErasureDetector
from dsp.receiver.primary.packets import gray_labels
from dsp.receiver.primary.still import equalise_still
from dsp.receiver.sync.delays import smooth_basis
from dsp.receiver.sync.kalman import advance, observe, start_track
from dsp.receiver.sync.link import FRAME_INFO, unknown_link
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.sizes import sizes_of
from dsp.receiver.sync.tracker import Tracker
from dsp.waveform.modulation import axis_levels, constellation, half_spacing
from dsp.waveform.numerology import Waveform
from tests.dsp.arrays import assert_close, noise
from tests.dsp.kernels import compiled


def link_with(waveform, channel, noise_power, tracks):
    link = unknown_link(waveform)._replace(phase=tracks[0], phase_slope=tracks[1])
    link.channel[:], link.status["noise"] = channel, noise_power
    return link


def equalise(waveform, data, nulls, link):
    """One frame, on the active carriers."""
    loop = FrameLoop(waveform, buffer := SampleBuffer(waveform.frame_samples), Tracker(waveform, buffer))
    batch = loop.blank(1)
    padding = (0, 0), (0, batch.nulls.shape[2] - data.shape[1])
    batch.nulls[0] = np.pad(nulls, padding)
    compiled(equalise_still)(np.pad(data, padding).astype(np.complex64), link, sizes_of(waveform), select(batch, 0))
    return select(loop.active_part(batch, 1), 0)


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
    result = equalise(waveform, data, nulls, link_with(waveform, channel, 1e-4, tracks))
    decided_labels = gray_labels(result.ranks.ravel(), waveform.bits_per_carrier).reshape(256, -1)
    nearest = np.abs(result.points[..., None] - points).argmin(-1)
    np.testing.assert_array_equal(decided_labels, labels[:, active])
    np.testing.assert_array_equal(decided_labels, nearest)
    assert_close(result.decided, points[nearest])
    assert_close(result.nulls[32:], 1, 0.03)
    assert_close(
        result.symbol_error, np.mean(np.abs((result.points - result.decided) * result.channels[-1]) ** 2, 1), 0.03
    )
    assert [track["rate"] for track in tracks] == pytest.approx([3e-3, 1e-4], rel=0.06)


def plain_equaliser(waveform, data, nulls, channel, noise_power, phase, slope_track):
    """The same steps as the kernel, one formula each. Returns (points, nulls, symbol errors, segment noises)."""
    bits, bins = waveform.bits_per_carrier, waveform.carriers
    margin = half_spacing(bits) / np.sqrt(noise_power)
    gain = 1 - 2 * (1 - 1 / axis_levels(bits)) * (erfc(margin) + 2 * margin / np.sqrt(np.pi) * np.exp(-(margin**2)))
    points, decided, turned = np.empty_like(data), np.empty_like(data), np.empty_like(nulls)
    errors, noises = np.empty(256), []
    for track in (phase, slope_track):
        compiled(advance)(track, (waveform.preamble_symbols - 1) / 2)
    for first in range(0, 256, 16):
        weights = np.abs(channel) ** 2
        centre = np.average(bins, weights=weights)
        level, spread = weights.sum(), weights @ (bins - centre) ** 2
        for group in range(first, first + 16, 4):
            rows, time = slice(group, group + 4), np.arange(4)[:, None]
            for may_jump in (group == first, False):
                slope = slope_track["value"] + slope_track["rate"] * time
                turns = np.exp(-1j * (phase["value"] + phase["rate"] * time + slope * bins))
                points[rows] = data[rows] * turns / channel
                decided[rows] = constellation(bits)[np.abs(points[rows, :, None] - constellation(bits)).argmin(-1)]
                miss = points[rows] - decided[rows]
                errors[rows] = np.mean(weights * np.abs(miss) ** 2, axis=1)
                lead = weights * np.mean(miss * decided[rows].conj(), axis=0).imag
                centre_error, slope_error = lead.sum() / level, lead @ (bins - centre) / spread
                if not may_jump or 8 * (centre_error**2 * level + slope_error**2 * spread) < 30 * noise_power:
                    break
                phase["value"] += centre_error - centre * slope_error
                slope_track["value"] += slope_error
            turned[rows] = nulls[rows] * turns * np.exp(-1j * slope.mean())
            variance = max(noise_power, errors[rows].mean()) / (8 * gain)
            compiled(observe)(
                phase, centre_error - centre * slope_error, variance * (1 / level + centre**2 / spread), gain
            )
            compiled(observe)(slope_track, slope_error, variance / spread, gain)
            compiled(advance)(phase, 4.0)
            compiled(advance)(slope_track, 4.0)
        got, sent = points[first : first + 16], decided[first : first + 16]
        change = np.sum((got - sent) * sent.conj(), axis=0) / np.sum(np.abs(sent) ** 2, axis=0)
        noises.append(np.mean(weights * np.abs(got - sent * (1 + change)) ** 2) * 16 / 15)
        channel = channel * (1 + change / 4)
    return points, turned, errors, np.array(noises)


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "16qam"])
def test_equaliser_agrees_with_its_plain_twin(modulation):
    waveform, rng, time = Waveform(modulation=modulation), np.random.default_rng(2), np.arange(256)[:, None]
    channel = (1 + 0.3 * np.exp(0.1j * waveform.carriers)).astype(np.complex64)
    sent = rng.choice(constellation(waveform.bits_per_carrier), (256, 32))
    turns = np.exp(1j * (time * (1e-3 + 2e-5 * waveform.carriers) + 0.08 * (time >= 128)))  # with a step to jump
    data, nulls = (sent * channel * turns + 0.02 * noise(rng, 256, 32)).astype("c8"), noise(rng, 256, 32)

    def tracks():
        return start_track(0, 1e-5, 4e-6, 1e-10), start_track(0, 1e-8, 1e-11, 1e-16)

    expected = plain_equaliser(waveform, data, nulls, channel, 4e-4, *tracks())
    got = equalise(waveform, data, nulls, link_with(waveform, channel, 4e-4, tracks()))
    for fast, plain in zip((got.points, got.nulls, got.symbol_error, got.segment_noise), expected, strict=True):
        assert_close(fast, plain, 2e-3)


def test_equaliser_refuses_arrays_of_another_waveform():
    wide, link = np.zeros((256, 32), np.complex64), unknown_link(Waveform(fft_size=128))
    with pytest.raises(ValueError, match="shapes"):
        equalise(Waveform(), wide, wide, link)


@pytest.mark.parametrize("backward", [False, True])
def test_a_moving_channel_is_followed_from_either_preamble(backward):
    waveform, rng, sizes = Waveform(), np.random.default_rng(3), sizes_of(Waveform())
    paths = np.exp(-2j * np.pi * np.outer([-1.0, 1.5], waveform.carriers) / 64) * [[0.9], [0.4j]]
    dopplers = 2 * np.pi * np.array([30, -45]) * 75e-6  # radians a symbol

    def channel_at(symbols, derivative=0):
        return np.complex64(np.exp(1j * np.multiply.outer(symbols, dopplers)) * (1j * dopplers) ** derivative @ paths)

    first, last = (263, -6) if backward else (-6, 263)  # the preambles' middles
    channels, sent = channel_at(np.arange(256)), rng.choice(constellation(2), (256, 32))
    data, basis = sent * channels + np.float32(0.02) * noise(rng, 256, 32), smooth_basis(waveform)
    points, decided, followed = np.empty((3, 256, 32), np.complex64)
    out = Pass(points, decided, np.empty((256, 32), np.uint8), followed, *np.empty((2, 256), np.float32))
    start = Start(channel_at(first), channel_at(first, 1), 4e-4, 0j, backward)
    end = compiled(follow_channel)(data, basis, np.full(len(basis), 1e-6), start, sizes, out)
    assert_close(decided, sent)
    assert_close(points, data / followed)
    assert_close(followed, channels, 0.04)
    assert_close(end, channel_at(last), 0.08)


def trusted_blocks(detector, errors, noises, noise=0.025, next_noise=0.025):
    frames = np.zeros(1, FRAME_INFO)
    frames["noise"], frames["next_noise"] = noise, next_noise
    rng, errors = np.random.default_rng(1), errors.reshape(1, -1)
    decided = rng.choice(constellation(2), (1, 256, 32))
    points = decided + np.sqrt(errors[..., None]) * np.exp(2j * np.pi * rng.random(decided.shape)).astype("c8")
    channels = np.ones((1, len(noises), 32), "c8")
    return detector.trusted_blocks(frames, Equalised(points, decided, None, None, channels, errors, noises[None]))[0]


@pytest.mark.parametrize("code_length", [4, 16, 64])
def test_erasures(code_length):
    rng, length, limit = np.random.default_rng(1), min(code_length, 16), 4 * 0.025 + 3e-4
    errors = (0.02 * rng.random(256)).astype(np.float32).reshape(-1, length)
    noises = errors.mean(1)
    errors[0, 1], errors[-1], noises[len(noises) // 2] = 0.5, 0.9, 0.2  # a spike, a stuck input, and more noise
    spike = errors.max(1) > limit + 4 * (errors.sum(1) - errors.max(1)) / (length - 1)
    clean = ~spike & (noises < limit) & (errors.mean(1) < limit + 0.7)
    assert np.count_nonzero(~clean) == 3
    trusted = trusted_blocks(ErasureDetector(Waveform(code_length=code_length)), errors, noises)
    np.testing.assert_array_equal(trusted, clean.reshape(-1, code_length // length).all(1))


@pytest.mark.parametrize(
    ("preambles", "data", "trusted"),
    [
        ([1e-3, 1e-3, 0.06, 0.06, 0.06], [1e-3, 0.06, 0.06, 0.06], [16, 0, 0, 16]),
        ([1e-3, 1e-3, 0.2, 1e-3, 1e-3], [1e-3] * 4, [16, 16, 0, 16]),
    ],
    ids=["more noise becomes the norm once it has lasted", "a preamble that was hit spoils its frame"],
)
def test_erasures_follow_the_noise_from_frame_to_frame(preambles, data, trusted):
    detector = ErasureDetector(Waveform())
    counts = [
        trusted_blocks(detector, np.full(256, own, "f4"), np.full(16, own, "f4"), *preambles[frame : frame + 2]).sum()
        for frame, own in enumerate(data)
    ]
    assert counts == trusted
