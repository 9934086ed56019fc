"""The virtual radios' physics, stepped by hand with no server and no clock."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr.radio.pluto.hardware import ADC, DAC, OVERFLOW, TRACKING, UNDERFLOW
from sdr.radio.pluto.streams import to_counts
from sdr.radio.virtual.air import Bench
from sdr.radio.virtual.buffers import ReceiveBuffer, TransmitBuffer
from sdr.radio.virtual.link import Link
from tests.sdr.radio.stepped import RATE_HZ, SteppedPair

TONE_HZ = 120e3
TONE_DBM = -12 - 6 + 7  # a quarter of full scale, through the filter, at a gain of 0


def tone(count, size=0.25):
    return (size * np.exp(2j * np.pi * TONE_HZ / RATE_HZ * np.arange(count))).astype(np.complex64)


def play(samples, bench=Bench(), before=lambda pair: None):  # noqa: B008
    """What A and B hear while A repeats `samples`."""
    pair = SteppedPair.streaming(bench, sending="")
    pair.a.tx_powerdown = 0
    pair.radios["a"].open(DAC, len(samples), cyclic=True).write(to_counts(samples)[0].reshape(-1, 2))
    before(pair)
    heard = [pair.step() for _ in range(14)]
    return [np.concatenate([step[name] for step in heard])[-(2**17) :] for name in "ab"]


def line_db(samples, frequency_hz):
    """The power within 100 Hz of a frequency, in dBFS."""
    window = np.hanning(len(samples))
    power = abs(np.fft.fft(samples * window)) ** 2 / (len(samples) * np.sum(window**2))
    return 10 * np.log10(power[abs(np.fft.fftfreq(len(samples), 1 / RATE_HZ) - frequency_hz) < 100].sum())


def frequency_hz(samples):
    turned = samples * np.exp(
        -2j * np.pi * np.fft.fftfreq(len(samples))[abs(np.fft.fft(samples)).argmax()] * np.arange(len(samples))
    )
    first, second = turned.reshape(2, -1).sum(1)
    coarse = np.fft.fftfreq(len(samples))[abs(np.fft.fft(samples)).argmax()]
    return (coarse + np.angle(second / first) / (np.pi * len(samples))) * RATE_HZ


def test_one_crystal_error_moves_carrier_and_clock():
    own, other = play(tone(1600))
    ppm = (frequency_hz(other) - TONE_HZ) / (2.45e9 + TONE_HZ) * 1e6
    assert frequency_hz(own) == pytest.approx(TONE_HZ, abs=0.1)
    assert 38 < ppm < 38.5
    mirrored = frequency_hz(play(tone(1600).conj())[1])
    assert ((frequency_hz(other) - mirrored) / (2 * TONE_HZ) - 1) * 1e6 == pytest.approx(ppm, abs=0.5)


def test_crystals_drift_while_they_warm_up():
    cold = frequency_hz(play(tone(1600))[1])
    warm = frequency_hz(play(tone(1600), before=lambda pair: setattr(pair.air, "time_s", 600.0))[1])
    assert 500 < cold - warm < 1500


def test_levels_follow_the_gains_and_the_losses():
    own, other = play(tone(1600), Bench(path_loss_db=50, coupling_loss_db=30))
    assert line_db(own, TONE_HZ) == pytest.approx(TONE_DBM - 30 - 30 + 50, abs=0.3)
    assert line_db(other, frequency_hz(other)) == pytest.approx(TONE_DBM - 30 - 50 + 50, abs=0.3)


def test_front_ends_have_an_image_and_phase_noise():
    own, other = play(tone(1600), Bench(path_loss_db=19, coupling_loss_db=19))
    wanted, offset_hz = line_db(other, frequency_hz(other)), frequency_hz(other) - TONE_HZ
    assert line_db(other, offset_hz - TONE_HZ) - wanted == pytest.approx(-50, abs=1)  # the transmitter's image
    assert line_db(other, -offset_hz - TONE_HZ) - wanted == pytest.approx(-50, abs=1)  # the receiver's
    error = (own - own.mean()) / tone(len(own))
    error /= error.mean()
    assert np.degrees(np.sqrt(error.imag.var() - error.real.var())) == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize(("gain_db", "leak_dbfs"), [(0, -44), (-30, -30.5), (-40, -26), (-50, -16)])
def test_the_leak_falls_less_than_the_signal_does(gain_db, leak_dbfs):
    def turn_down(pair):
        pair.a.transmitters[0].gain_db = gain_db

    other = play(tone(1600), Bench(path_loss_db=60 + gain_db), turn_down)[1]
    tone_hz = frequency_hz(other)
    assert line_db(other, tone_hz - TONE_HZ) - line_db(other, tone_hz) - 12 == pytest.approx(leak_dbfs, abs=0.5)


def test_the_filters_delay_by_8_us_each_way():
    def arrival_us(filter_on):
        click = np.zeros(2**17, np.complex64)
        click[70_000] = 0.9
        own = play(click, Bench(coupling_loss_db=20), lambda pair: setattr(pair.a, "filter_on", filter_on))[0]
        return abs(own).argmax() / 1.92

    assert arrival_us(True) - arrival_us(False) == pytest.approx(16.7, abs=1)


def test_dc_tracking_eats_what_lies_near_0_hz_and_a_retuned_receiver_needs_it():
    def heard(hertz, change):
        slow = (0.25 * np.exp(2j * np.pi * hertz / RATE_HZ * np.arange(6400))).astype(np.complex64)
        return play(slow, before=lambda pair: change(pair.a))[0]

    def track(chip):
        chip.set_tracking(TRACKING[0], True)

    def retune(chip):
        chip.rx_gain_db, chip.tx_powerdown = 51, 1

    free_db = TONE_DBM - 30 - 40 + 50
    assert line_db(heard(300, track), 300) < free_db - 8
    assert line_db(heard(300, track), 0) < -60
    assert line_db(heard(15_000, track), 15_000) == pytest.approx(free_db, abs=0.3)
    assert line_db(heard(300, lambda _: None), 300) == pytest.approx(free_db, abs=0.3)
    assert line_db(heard(300, retune), 0) == pytest.approx(-40, abs=1)


def test_the_fpga_divides_either_stream_by_8():
    own = play(tone(1600), before=lambda pair: setattr(pair.a, "tx_divisor", 8))[0]
    assert line_db(own, TONE_HZ / 8) == pytest.approx(TONE_DBM - 20, abs=0.3)
    assert line_db(own, TONE_HZ / 8 + RATE_HZ / 8) < -80

    def both(pair):
        pair.a.tx_divisor = pair.a.rx_divisor = 8
        pair.radios["a"].receiving.skip = pair.radios["a"].transmitting.skip = 0

    own, other = play(tone(1600), before=both)
    assert len(own) == pytest.approx(14 * 0.008 * RATE_HZ / 8, abs=8192) and len(other) == 2**17
    assert line_db(own, TONE_HZ) == pytest.approx(TONE_DBM - 20, abs=0.3)


@pytest.mark.parametrize(("samples", "duplex", "mib_s"), [(65536, False, 20), (65536, True, 18.2), (4096, False, 9)])
def test_the_link_has_a_limit_that_small_buffers_lower(samples, duplex, mib_s):
    link = Link()
    through_s = [link.reserve(4 * samples, duplex) for _ in range(10)][-1]
    assert 40 * samples / 2**20 / through_s == pytest.approx(mib_s, abs=0.3)


def test_a_second_client_restarts_a_stream_and_shares_it():
    radio = SteppedPair(Bench()).radios["a"]
    first = radio.open(DAC, 4, False)
    first.write(ramp(1, 4))
    assert radio.open(DAC, 4, False) is first and not first._blocks
    radio.close(first)
    assert radio.transmitting is first
    radio.close(first)
    assert radio.transmitting is None


def test_only_the_top_twelve_bits_are_sent():
    def heard(count):
        def queue(pair):
            pair.radios["a"].transmitting._blocks[0] = np.int16([[count, 0], [0, 0]] * 8).repeat(16, axis=0)

        return line_db(play(tone(256), Bench(coupling_loss_db=10), queue)[0], RATE_HZ / 32)

    assert heard(16) > heard(15) + 20


def test_receiver_clips_at_twelve_bits_and_agc_backs_off():
    clipped = play(tone(1600), Bench(coupling_loss_db=0))[0].view(np.float32) * 2048
    assert (clipped.min(), clipped.max()) == (-2048, 2047)
    automatic = play(tone(1600), Bench(coupling_loss_db=0), lambda pair: setattr(pair.a, "gain_mode", "slow_attack"))
    assert line_db(automatic[0], TONE_HZ) == pytest.approx(-14, abs=1)


def test_without_a_buffer_the_tones_and_the_carrier_are_on_until_powered_down():
    def listen(scale, powerdown):
        pair = SteppedPair.streaming(Bench(ppm=(20, 20)), sending="")
        transmitter = pair.a.transmitters[0]
        transmitter.gain_db, pair.a.tx_powerdown, pair.a.tx_lo_hz = -10, powerdown, 2_450_300_000
        for generator in transmitter.tones[::2]:
            generator.scale, generator.frequency = scale, 40_000
        pair.air.time_s = 1e4  # warm
        samples = np.concatenate([pair.step()["b"] for _ in range(10)])
        return line_db(samples, 340e3), line_db(samples, 300e3)

    assert listen(0.1, 0) == pytest.approx((-24, -43.5), abs=1)
    assert listen(0, 0)[0] < -85
    assert max(listen(0.1, 1)) < -85


def test_start_delays_are_seeded():
    def delay(seed):
        return SteppedPair(Bench(seed=seed)).radios["a"].open(ADC, 16, False).skip

    assert delay(1) == delay(1) != delay(2)


def ramp(start, count):
    return np.arange(start, start + count, dtype=np.int16)[:, None].repeat(2, axis=1)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=20))
def test_a_full_receive_queue_keeps_the_stale_blocks_and_flags_the_loss(sizes):
    buffer, ends = ReceiveBuffer(16, 4, 5), np.cumsum([0, *sizes, 70])
    status = [buffer.capture(ramp(start, stop - start)) for start, stop in pairwise(ends)]
    assert status == [OVERFLOW * (stop > 69) for stop in ends[1:]]
    assert np.array_equal(np.concatenate([buffer.read() for _ in range(4)]), ramp(5, 64))


def test_an_underflow_inserts_zeros_and_loses_nothing():
    buffer = TransmitBuffer(4, 4, 0)
    buffer.write(ramp(1, 4))
    first, flagged = buffer.play(6)
    buffer.write(ramp(5, 4))
    second, clear = buffer.play(4)
    assert np.r_[first, second][:, 0].tolist() == [1, 2, 3, 4, 0, 0, 5, 6, 7, 8]
    assert (flagged, clear) == (UNDERFLOW, 0)


@given(st.lists(st.complex_numbers(max_magnitude=1e6, width=64) | st.just(complex("nan")), max_size=20))
def test_no_sample_wraps(samples):
    values = np.nan_to_num(np.complex64(samples).view(np.float32))
    counts, clipped = to_counts(np.complex64(samples))
    assert np.allclose(counts / 2**15, np.clip(values, -1, 1), atol=2**-11)
    assert clipped >= np.sum(abs(values) > 1)
