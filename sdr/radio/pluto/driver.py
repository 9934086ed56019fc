"""A Pluto's settings, through pyadi-iio: opening it, tuning it, and silencing it."""

import errno
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

from sdr.base.errors import InputError
from sdr.base.radio_settings import check_uri
from sdr.radio.core.protocol import RadioError, Tuning, not_silenced, radio_label
from sdr.radio.pluto import hardware

_RATE_ROUNDING_HZ = 5
_INSTALL = "Install libiio 0.24 to 0.26 (on Debian or Ubuntu: sudo apt install libiio0 libiio-utils)."


def load_driver() -> Any:
    """pyadi-iio's module. Only radios need libiio, so nothing imports it until here."""
    try:
        import iio

        if iio.version[0] >= 1:
            raise InputError(f"libiio {iio.version[0]}.{iio.version[1]} sends half-empty buffers. {_INSTALL}")
        import adi
    except (ImportError, OSError, AttributeError) as error:
        raise InputError(f"libiio cannot be loaded ({error}). {_INSTALL}") from None
    return adi


@contextmanager
def muted_libiio() -> Iterator[None]:
    """libiio prints a cryptic line for every call that fails, and has no switch for it. OFC_DEBUG shows them."""
    if os.environ.get("OFC_DEBUG"):
        yield
        return
    with open(os.dup(2), "w", 1, errors="backslashreplace") as real, open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
        try:
            with redirect_stderr(real if sys.stderr is sys.__stderr__ else sys.stderr):
                yield
        finally:
            os.dup2(real.fileno(), 2)


class Control:
    """All of a `Radio` but its streams."""

    def __init__(self, name: str, uri: str) -> None:
        self.name, self.uri = name, check_uri(uri)
        self.label = radio_label(name, uri)
        adi = load_driver()
        try:
            self.sdr = adi.Pluto(uri)
        except Exception as error:  # pyadi-iio raises a bare "No device found", with the cause behind it
            raise RadioError(f"{self.label} cannot be reached: {_why_unreachable(uri, error)}") from None
        self._tx_oscillator = self.device(hardware.PHY).find_channel("altvoltage1", True)

    def device(self, name: str) -> Any:
        return self.sdr.ctx.find_device(name)

    @contextmanager
    def doing(self, what: str) -> Iterator[None]:
        """Turn libiio's errors into one that says which radio failed, and at what."""
        try:
            yield
        except OSError as error:
            if error.errno == errno.EINVAL:
                remedy = "It does not take that value: check the config against this radio's ranges."
            elif error.errno in (errno.EBUSY, errno.EBADF):
                remedy = "Another program is using it: stop that one."
            else:
                remedy = "It stopped answering: check its cable and power, then run `ofc doctor`."
            raise RadioError(f"{self.label} failed while {what} ({error.strerror}). {remedy}") from None

    def tune(self, tuning: Tuning) -> None:
        """Write only what differs: setting the rate, even to the same value, disturbs both streams."""
        rate_hz, carrier_hz = round(tuning.sample_rate_hz), round(tuning.carrier_hz)
        bandwidth_hz = min(rate_hz, hardware.BANDWIDTH_HZ[1])
        with self.doing(f"tuning to {carrier_hz / 1e6:g} MHz at {rate_hz / 1e6:g} MS/s"):
            for setting, value in (
                ("sample_rate", rate_hz),
                ("rx_rf_bandwidth", bandwidth_hz),
                ("tx_rf_bandwidth", bandwidth_hz),
                ("rx_lo", carrier_hz),
                ("tx_lo", carrier_hz),
            ):
                if abs(getattr(self.sdr, setting) - value) > _RATE_ROUNDING_HZ:
                    setattr(self.sdr, setting, value)

    def set_rx_gain(self, gain_db: float) -> None:
        with self.doing(f"setting its receive gain to {gain_db:g} dB"):
            self.sdr.gain_control_mode_chan0 = "manual"  # in any other mode the gain is silently ignored
            self.sdr.rx_hardwaregain_chan0 = float(gain_db)

    def set_tx_gain(self, gain_db: float) -> None:
        with self.doing(f"setting its transmit gain to {gain_db:g} dB"):
            self.sdr.tx_hardwaregain_chan0 = float(gain_db)

    def wake_transmitter(self, gain_db: float) -> None:
        """Settings outlive a process, so undo `silence`. The tone generators stay off, in case this one is killed."""
        with self.doing("starting its transmitter"):
            self._stop_tones()
            self.sdr.disable_dds()
            self._tx_oscillator.attrs["powerdown"].value = "0"
        self.set_tx_gain(gain_db)

    def silence(self, destroy_buffer: Callable[[], None] = lambda: None) -> None:
        """Each step is tried even if one before it failed."""
        failures = []
        for step in (
            lambda: self.set_tx_gain(hardware.TX_GAIN_DB[0]),
            destroy_buffer,
            self._stop_tones,
            lambda: setattr(self._tx_oscillator.attrs["powerdown"], "value", "1"),
        ):
            try:
                step()
            except (OSError, RadioError) as error:
                failures.append(error)
        if failures:
            raise not_silenced(self.label)

    def describe(self) -> dict[str, Any]:
        sdr, about = self.sdr, self.sdr.ctx.attrs
        with self.doing("reading its settings"):
            return {
                "uri": self.uri,
                "model": about.get("hw_model"),
                "serial": about.get("hw_serial"),
                "firmware": about.get("fw_version"),
                "sample_rate_hz": sdr.sample_rate,
                "rx_carrier_hz": sdr.rx_lo,
                "tx_carrier_hz": sdr.tx_lo,
                "rx_gain_db": sdr.rx_hardwaregain_chan0,
                "tx_gain_db": sdr.tx_hardwaregain_chan0,
            }

    def _stop_tones(self) -> None:
        self.sdr.dds_scales = [0] * 4


def _why_unreachable(uri: str, error: Exception) -> str:
    cause = error.__context__
    if not isinstance(cause, OSError):
        return f"what answers there is not a Pluto ({cause or error})."
    if uri.startswith("usb:"):
        return f"{cause.strerror}. One program at a time can use usb:, and it needs the udev rule; try its ip: address."
    if cause.errno in (-socket.EAI_NONAME, -socket.EAI_AGAIN):  # libiio hands on the resolver's code as an errno
        return "that host name is not known. Use the radio's IP address."
    remedies = {
        errno.ECONNREFUSED: "The host is there but no radio listens on that port: check the address.",
        errno.ETIMEDOUT: "Check the cable, and that this computer has an address on the radio's subnet.",
    }
    return f"{cause.strerror}. {remedies.get(cause.errno or 0, 'Check the address, the cable and the power.')}"
