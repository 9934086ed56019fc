"""Channels that move."""

import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from dsp.channel.impairments import Impairments, RadioPair
from dsp.channel.paths import Propagation
from dsp.receiver.primary.channel_filter import Pass, Start, follow_channel
from dsp.receiver.receiver import Receiver
from dsp.receiver.sync.delays import smooth_basis
from dsp.receiver.sync.kalman import PHASE_WANDER
from dsp.receiver.sync.sizes import sizes_of
from dsp.receiver.tags.detect.energy import EnergyDetector
from dsp.receiver.tags.detect.matched import MatchedDetector
from dsp.waveform.modulation import constellation
from dsp.waveform.numerology import Waveform
from tests.dsp.arrays import assert_close, noise
from tests.dsp.kernels import compiled
from tests.dsp.link import BENCH, DEFAULT, at_most, by_frame, hear, make_air, on_off, tags

STILL = Propagation((0.0,))


def room(doppler_hz, k_factor_db=None, spread_ns=30):
    gains_db, delays_s = (0, -3, -6, -9, -12), tuple(np.arange(5) * spread_ns * 1e-9)
    return Propagation(gains_db, delays_s, "rayleigh", doppler_hz, k_factor_db, from_tag=STILL)


@cache
def air_in(propagation, level_db, modulation="qpsk"):
    return make_air(60, tags(level_db), BENCH, Waveform(modulation=modulation), propagation)


@pytest.mark.parametrize(
    ("propagation", "level_db", "modulation", "may_lose"),
    [
        (room(10, 0), -25, "qpsk", 0.03),
        (room(30, 6), -30, "16qam", 0.02),
        (room(10, spread_ns=300), -25, "qpsk", 0.06),
        (room(30), -15, "qpsk", 0.08),  # tags this strong leak into other codes as they fade
    ],
)
def test_payload_and_tags_hold_in_a_room(propagation, level_db, modulation, may_lose):
    air = air_in(propagation, level_db, modulation)
    for detector in (EnergyDetector, MatchedDetector):
        heard = hear(air, detector(1e-3))
        assert len(heard.payload) >= (1 - may_lose) * len(air.payload)
        assert heard.decided.mean() > 0.99
        assert (heard.strays, heard.receiver.counters.locks) == (0, 1)
        assert at_most(heard.alarms, heard.zeros, 1.5e-3)
        assert at_most(heard.misses, heard.ones, 1e-2)


@pytest.mark.parametrize(
    ("code_length", "doppler_hz", "modulation"),
    [(256, 4, "ook"), (256, 4, "qpsk"), (128, 10, "ook"), (64, 10, "bpsk"), (16, 60, "qpsk")],
)
def test_a_moving_tag_raises_no_alarm_on_the_codes_that_it_leaks_into(code_length, doppler_hz, modulation):
    specs = [replace(spec, modulation=modulation) for spec in tags(-25, codes=(3, 5))]
    air = make_air(60, specs, BENCH, Waveform(code_length=code_length), room(doppler_hz, 6))
    leaked_into = [code ^ code_length * eighths // 8 for code in (3, 5) for eighths in (4, 2, 6) if code_length > 16]
    for detector in (EnergyDetector, MatchedDetector):
        heard = hear(air, detector(1e-3), codes=leaked_into or [11, 13, 7, 1])
        assert at_most(heard.alarms, heard.zeros, 3e-3)
        assert set(heard.receiver.occupancy.busy_codes()) <= {3, 5}


@pytest.mark.parametrize(("code_length", "backoff_db"), [(256, 12), (256, 6), (16, 9), (4, 6)])
def test_an_amplifier_s_distortion_withholds_no_block(code_length, backoff_db):
    faults = replace(BENCH, snr_db=50, amplifier_backoff_db=backoff_db, leak_dbc=-14)
    air = make_air(20, tags(-35), faults, Waveform(code_length=code_length), room(4, 6))
    heard = hear(air)
    assert heard.decided.mean() > 0.998
    assert at_most(heard.alarms, heard.zeros, 1.5e-3)


def test_a_weak_burst_is_still_withheld_beside_an_amplifier_s_distortion():
    air = make_air(8, tags(-35), replace(BENCH, snr_db=50, amplifier_backoff_db=12), propagation=STILL)
    start, burst = round(air.starts[70]) + 3 * DEFAULT.symbol_samples, noise(np.random.default_rng(1), 100)
    heard = hear(air.changed(start, start + 100, lambda samples: samples + 0.1 * samples.std() * burst))
    assert np.flatnonzero(~heard.decided).tolist() == [70]


def test_matched_follows_a_tag_whose_own_path_moves():
    air = air_in(replace(STILL, to_tag=room(30, spread_ns=300), from_tag=STILL), -44)
    matched, energy = hear(air, MatchedDetector(1e-3), settle_blocks=100), hear(air, settle_blocks=100)
    assert matched.misses < energy.misses / 2
    assert at_most(matched.alarms, matched.zeros, 1.5e-3)


def test_a_frame_comes_out_of_a_fade_that_hides_a_quarter_turn():
    """The channel dies away in mid-frame and comes back turned, which its decisions cannot show."""
    air = make_air(12, (), Impairments(snr_db=35), propagation=STILL)
    time = (np.arange(len(air.samples)) - 8.5 * DEFAULT.frame_samples) / DEFAULT.frame_samples
    gain = (1 + 0.3 * np.sin(2 * time)) * (1 - np.exp(-((time / 0.04) ** 4))) * np.where(time > 0, 1j, 1)
    clean = make_air(12, (), Impairments(), propagation=STILL).samples
    frames = hear(air.changed(0, None, lambda samples: samples + clean * (gain - 1))).frames
    assert frames[8].good_slots >= 6  # of 8, four of which follow the fade
    assert frames[7].good_slots == frames[9].good_slots == 8


@pytest.mark.parametrize(("doppler_hz", "k_factor_db"), [(2, None), (30, None), (30, 6)])
def test_doppler_spread_is_the_spectrum_s_rms_width(doppler_hz, k_factor_db):
    airs = [make_air(40, (), BENCH, propagation=room(doppler_hz, k_factor_db, 500), seed=seed) for seed in range(4)]
    spreads_hz = [hear(air, codes=[1]).frames[-1].doppler_spread_hz for air in airs]
    moving_share = 1 if k_factor_db is None else 1 / (1 + 10 ** (k_factor_db / 10))
    assert np.sqrt(np.mean(np.square(spreads_hz))) == pytest.approx(doppler_hz * np.sqrt(moving_share / 2), rel=0.25)


@pytest.mark.parametrize("faults", [BENCH, replace(BENCH, snr_db=0), replace(BENCH, drift_hz_s=500, tone_dbc=-20)])
def test_oscillators_noise_and_tones_are_not_taken_for_motion(faults):
    frames = hear(make_air(40, tags(-25, switch="onoff"), faults)).frames
    assert not any(frame.fade_db for frame in frames)
    assert not frames[-1].doppler_spread_hz > 0.1


@pytest.mark.parametrize("waveform", [DEFAULT, Waveform(18, 2, empty_dc=True, fec="convolutional", code_length=8)])
def test_same_decisions_in_a_room_however_the_stream_is_cut(waveform):
    air = make_air(12, tags(-20), replace(BENCH, leak_dbc=-14), waveform, room(30, 3))
    whole, receiver = hear(air, codes=[1, 2, 3]), Receiver(waveform, on_off([1, 2, 3]), EnergyDetector(1e-3))
    frames = [frame for chunk in np.array_split(air.samples, 37) for frame in receiver.process(chunk)]
    assert len(whole.payload) > 0.95 * len(air.payload)
    for one, other in zip(by_frame(frames + receiver.flush()), whole.batches, strict=True):
        np.testing.assert_array_equal(one.tags.statistic, other.tags.statistic)


def test_a_dropped_buffer_in_a_room_is_measured_and_misplaces_nothing():
    cut = 20 * DEFAULT.frame_samples + 17_003
    air = air_in(room(10, 0), -25).spliced((0, cut), (cut + 4096, None))
    heard = hear(air)
    assert heard.receiver.counters.lost_samples == pytest.approx(4096, abs=2)
    assert heard.strays == 0
    assert np.sum(~heard.decided) <= 2 * DEFAULT.blocks_per_frame
    assert at_most(heard.alarms, heard.zeros, 1.5e-3)


FADING_MODEL = """
import sys
from gnuradio import blocks, channels, gr
graph, size = gr.top_block(), gr.sizeof_gr_complex
fading = channels.fading_model(8, 20 / 1.92e6, True, 2.0, 1)
graph.connect(blocks.file_source(size, sys.argv[1]), fading, blocks.file_sink(size, sys.argv[2]))
graph.run()
"""


def test_gnu_radio_s_rician_fading_model(tmp_path):
    python = ["/usr/bin/python3", "-I", "-c"]
    try:
        subprocess.run([*python, "import gnuradio.channels"], check=True, capture_output=True, timeout=60)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("GNU Radio is not installed")
    air = make_air(40, tags(-25), Impairments())
    radios = RadioPair(DEFAULT, replace(BENCH, clock_ppm=0), np.random.default_rng(1))
    radios.transmit(air.samples).tofile(tmp_path / "in")
    subprocess.run([*python, FADING_MODEL, tmp_path / "in", tmp_path / "out"], check=True, timeout=200)
    heard = hear(replace(air, samples=radios.process(np.fromfile(tmp_path / "out", np.complex64))))
    assert heard.decided.mean() > 0.97
    assert at_most(heard.alarms, heard.zeros, 1.5e-3)
    assert len(heard.payload) > 0.97 * len(air.payload)


def plain_follow(data, shapes, wander, channel, slope, noise_power, points):
    """The channel by symbol from a textbook Kalman filter for each shape, where every decision can be trusted."""
    state = np.stack([shapes @ channel, shapes @ slope], axis=1)
    covariance = np.tile(np.diag([noise_power / 11, noise_power / 110]), (len(shapes), 1, 1))
    path = []
    for symbol, heard in enumerate(data):
        time = 1 if symbol else 6
        step = np.array([[1, time], [0, 1]])
        state = state @ step.T
        wandered = wander[:, None, None] * [[time**3 / 3, time**2 / 2], [time**2 / 2, time]]
        covariance = step @ covariance @ step.T + wandered
        covariance[:, 0, 0] += time * PHASE_WANDER * np.abs(state[:, 0]) ** 2
        path.append(state[:, 0] @ shapes)
        decided = points[np.abs((heard / path[-1])[:, None] - points).argmin(1)]
        error = (heard - path[-1] * decided) * decided.conj()
        doubt = max(noise_power, np.sum(np.abs(error - shapes @ error @ shapes) ** 2) / (32 - len(shapes)))
        gain = covariance[:, :, 0] / (covariance[:, :1, 0] + doubt)
        state = state + gain * (shapes @ error)[:, None]
        covariance = covariance - gain[:, :, None] * covariance[:, None, 0]
    return np.array(path)


def test_the_channel_follower_agrees_with_its_plain_twin():
    rng, shapes, points = np.random.default_rng(1), smooth_basis(DEFAULT)[:5], constellation(2)
    time = np.arange(-6, 256)[:, None]
    channel = (np.array([6, 1, 0.5, 0.2, 0.1]) * np.exp(1j * time * rng.uniform(-0.01, 0.01, 5)) @ shapes).astype("c8")
    data = (rng.choice(points, (256, 32)) * channel[6:] + 0.01 * noise(rng, 256, 32)).astype("c8")
    start = np.full(5, 1e-6), channel[0], channel[1] - channel[0], 1e-4
    path, ranks, errors = np.empty_like(data), np.empty(data.shape, np.uint8), np.empty((2, 256), "f4")
    out = Pass(np.empty_like(data), np.empty_like(data), ranks, path, *errors)
    compiled(follow_channel)(data, shapes, start[0], Start(*start[1:], 0j, False), sizes_of(DEFAULT), out)
    assert_close(path, plain_follow(data, shapes, *start, points), 1e-4)
    assert_close(path, channel[6:], 0.02)
