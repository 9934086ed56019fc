"""The driver and the virtual radios, through the real pyadi-iio, libiio and its command-line tools."""

import errno
import gc
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from sdr.base.errors import InputError
from sdr.radio.core.protocol import RadioError, Tuning
from sdr.radio.core.sleep import SleepWatch
from sdr.radio.opening import open_radio, silence_radios
from sdr.radio.pluto.hardware import TRACKING
from sdr.radio.pluto.library import load_driver
from sdr.radio.virtual.air import Air, Bench
from tests.sdr.radio.stepped import served
from tests.sdr.support import PATIENCE_S, deadline

TUNING = Tuning(1.92e6, 2.45e9)
SIZE = 32768
TONE = (0.25 * np.exp(2j * np.pi * np.arange(SIZE) / 16)).astype(np.complex64)


def tuned(pair, name):
    pluto = pair.open(name)
    pluto.tune(TUNING, sends=True)
    pluto.set_rx_gain(50)
    return pluto


def strongest_line(samples):
    """Its frequency in Hz, and its height over the median bin in dB."""
    spectrum = abs(np.fft.fft(samples - samples.mean()))
    return np.fft.fftfreq(len(samples), 1 / 1.92e6)[spectrum.argmax()], 20 * np.log10(
        spectrum.max() / np.median(spectrum)
    )


def test_pyadi_iio_alone_drives_the_pair(pair):
    adi = load_driver()
    a, b = (adi.Pluto(uri) for uri in pair.uris.values())
    for sdr in (a, b):
        sdr.sample_rate, sdr.rx_lo, sdr.tx_lo = 1_920_000, 915_000_000, 915_000_000
    b.rx_hardwaregain_chan0 = 40
    assert b.rx_hardwaregain_chan0 != 40
    for name, value in (("tx_lo", 5_800_000_000), ("tx_hardwaregain_chan0", 1), ("sample_rate", 70_000_000)):
        with pytest.raises(OSError) as refusal:
            setattr(adi.Pluto(pair.uris["a"]), name, value)
        assert refusal.value.errno == errno.EINVAL
    a.sample_rate, a.tx_cyclic_buffer, b.rx_buffer_size = 1_920_000, True, 65536
    a.tx(TONE * 2**15)
    with pytest.raises(RadioError, match="Another program"), pair.open("a").tx_stream(SIZE, 4, -30):
        pass
    pair.open("a").wake_transmitter(-10)
    samples = [b.rx() for _ in range(3)][-1]
    a.tx_destroy_buffer()
    b.rx_destroy_buffer()
    assert strongest_line(samples)[0] == pytest.approx(120e3 + 38.4 * 915, abs=100)
    assert 200 < abs(samples).mean() < 2048

    info = subprocess.run(
        ["iio_info", "-u", pair.uris["a"]], capture_output=True, text=True, check=True, timeout=PATIENCE_S
    )
    assert "hw_serial: virtual-a-1" in info.stdout
    assert "ERROR" not in info.stdout and not info.stderr
    attribute = ["iio_attr", "-u", pair.uris["b"], "-c", "ad9361-phy", "RX_LO", "frequency"]
    subprocess.run([*attribute, "868000000"], capture_output=True, check=True, timeout=PATIENCE_S)
    assert b.rx_lo == 868_000_000


def test_streams_flag_their_breaks_and_leave_the_air_silent(pair, monkeypatch):
    a, b = tuned(pair, "a"), tuned(pair, "b")
    overdue = deadline()

    def stream(buffers):
        for _ in range(buffers):
            while (heard := listener.read(0.002)) is None and not overdue():
                while sender.has_room():
                    sender.write(TONE)
        return heard

    with b.rx_stream(SIZE, 16) as listener:
        with a.tx_stream(SIZE, 16, -20, ahead=4) as sender:
            assert strongest_line(stream(10))[0] == pytest.approx(120e3 + 38.4 * 2450, abs=200)
            assert b.sdr._get_iio_attr("voltage0", TRACKING[0], False) == 0
            assert sender.flags == listener.flags == 0
            for _ in range(25):
                listener.read(10)
            stream(10)
            assert sender.flags > 0
        assert pair.is_silent("a")
    assert b.sdr._get_iio_attr("voltage0", TRACKING[0], False) == 1
    with b.rx_stream(SIZE, 4) as listener:
        assert strongest_line(listener.read(10))[1] < 15
        monkeypatch.setattr("sdr.radio.core.stream._MOST_QUEUED_SAMPLES", SIZE)
        for _ in range(4):
            listener.read(10)
        while not (listener.flags or overdue()):  # a reader that is too slow for the radio
            time.sleep(0.05)
            listener.read(10)


def test_an_exception_leaves_the_radio_silent_and_a_dead_radio_says_so(pair):
    a, b = tuned(pair, "a"), tuned(pair, "b")
    overdue = deadline()
    with pytest.raises(ZeroDivisionError), a.tx_stream(SIZE, 4, -20) as sender:
        sender.write(np.tile(TONE, 4))
        assert not pair.is_silent("a")
        raise ZeroDivisionError
    assert pair.is_silent("a")

    os.kill(pair.process.pid, signal.SIGSTOP)
    assert len(warnings := silence_radios(pair.uris)) == 2
    assert "may still be transmitting" in warnings[0]
    os.kill(pair.process.pid, signal.SIGCONT)

    with (
        pytest.raises(RadioError, match=r"Radio B \(ip:127.* failed while receiving.* separate power supply"),
        b.rx_stream(SIZE, 4) as listener,
    ):
        listener.read(10)
        pair.process.kill()
        while not overdue():
            listener.read(10)
    assert not [thing for thing in gc.get_objects() if type(thing) is sys.modules["iio"].Buffer]
    with pytest.raises(RadioError, match="Connection refused"):
        pair.open("a")


def test_server_refuses_nonsense_and_carries_on():
    with (
        served(Air(Bench()).radios[0]) as uri,
        socket.create_connection(("127.0.0.1", int(uri.rpartition(":")[2])), PATIENCE_S) as connection,
    ):
        replies = connection.makefile("rb")
        for command, reply in (
            (b"BINARY", -22),
            (b"\xff\xfe", -22),
            (b"READ iio:device9 x", -19),
            (b"READ iio:device0 INPUT voltage0 timestamp", -2),
            (b"READBUF iio:device3 16", -9),
            (b"OPEN iio:device3 many 00000003", -22),
            (b"OPEN iio:device3 99999999999 00000003", -12),
            (b"WRITE iio:device0 INPUT voltage0 sampling_frequency 7\r\n960000\0", -22),  # it needs the filter
            (b"WRITE iio:device0 OUTPUT voltage0 hardwaregain 4\r\nnan\0", -22),
            (b"TIMEOUT 100", 0),
        ):
            connection.sendall(command + b"\r\n")
            assert int(replies.readline()) == reply, command


@pytest.mark.parametrize("uri", ["", "ip:", "usb:", "ip::30431", "ip: ", "local:", "192.168.2.1", "ip:[]:1"])
def test_a_uri_that_names_no_radio_never_reaches_libiio(uri, monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(InputError, match="does not name one radio"):
        open_radio("a", uri)


def test_a_missing_or_too_new_libiio_is_refused_plainly(monkeypatch):
    import iio

    monkeypatch.setattr(iio, "version", (1, 0, "abc"))
    with pytest.raises(InputError, match=r"libiio 1\.0 .* Install libiio 0\.24"):
        load_driver()
    monkeypatch.setitem(sys.modules, "iio", None)
    with pytest.raises(InputError, match="apt install libiio0"):
        load_driver()


@pytest.mark.parametrize(
    ("system", "error", "way"),
    [("win32", "TypeError", "setup program"), ("darwin", "AttributeError", ".pkg"), ("linux", "AttributeError", "apt")],
)
def test_each_system_is_told_how_to_install_libiio(system, error, way, monkeypatch, tmp_path):
    (tmp_path / "iio.py").write_text(f"raise {error}('what ctypes says of a library named None')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "iio", raising=False)
    monkeypatch.setattr("sdr.radio.pluto.library.find_library", lambda _: None)
    monkeypatch.setattr(sys, "platform", system)
    with pytest.raises(InputError, match=f"it is not installed.*{way}"):
        load_driver()


def test_a_computer_that_slept_is_blamed_for_a_while_and_not_the_radio(monkeypatch):
    now_s = [1e9]
    watch = SleepWatch(lambda: now_s[0])
    monkeypatch.setattr("sdr.radio.core.sleep.watch_for_sleep", lambda: watch)

    def complaint(*steps_s):
        for step_s in steps_s:
            watch.beat()
            now_s[0] += step_s
        with pytest.raises(RadioError) as failure, radio.doing("receiving"):
            raise OSError(errno.ETIMEDOUT, "timed out")
        return str(failure.value)

    with served(Air(Bench()).radios[0]) as uri:
        radio = open_radio("a", uri)
    assert "power supply" in complaint(1, 1)
    assert "slept, or the run was suspended, for 600 s" in complaint(600)
    assert "power supply" not in complaint(1, 1)
    assert "power supply" in complaint(*[1] * 30)
