"""One virtual Pluto as a client sees it: three devices, their attributes and their buffers."""

import errno
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sdr.radio.pluto import hardware
from sdr.radio.pluto.hardware import ADC, DAC, PHY
from sdr.radio.virtual.buffers import Buffer, ReceiveBuffer, TransmitBuffer

DEVICES = {"iio:device0": PHY, "iio:device1": DAC, "iio:device2": ADC}
GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")

_LOWEST_UNFILTERED_RATE_HZ = 25_000_000 // 12
_LONGEST_START_DELAY = 20_000
_LARGEST_BUFFER_SAMPLES = 2**24
_MOST_BUFFERS = 64

# An attribute's place, in the protocol's own words: ("ad9361-phy", "INPUT voltage0", "hardwaregain").
Place = tuple[str, str, str]


@dataclass(frozen=True)
class Attribute:
    read: Callable[[], object]
    write: Callable[[str], None] | None = None


@dataclass
class Tone:
    """One of the four generators that play while no transmit buffer is open: two on I, then two on Q."""

    raw: int = 1
    scale: float = 0.0
    frequency: int = 40_000
    phase: int = 0  # thousandths of a degree


def refuse_unless(holds: bool, code: int = errno.EINVAL) -> None:
    if not holds:
        raise OSError(code, errno.errorcode[code])


def _setting(owner: object, name: str, limits: tuple[float, float], step: float = 1, form: str = "{:.0f}") -> Attribute:
    def write(text: str) -> None:
        value = int(text) if form == "{:.0f}" else float(text.removesuffix("dB"))
        refuse_unless(limits[0] <= value <= limits[1])
        setattr(owner, name, step * math.floor(value / step + 0.5))

    return Attribute(lambda: form.format(getattr(owner, name)), write)


def _range(limits: tuple[float, float], step: float = 1) -> Attribute:
    return Attribute(lambda: f"[{limits[0]} {step} {limits[1]}]")


class VirtualPluto:
    """It starts as a Pluto boots: at 30.72 MS/s, with automatic receive gain and a live transmit oscillator."""

    def __init__(self, serial: str, rng: np.random.Generator) -> None:
        self.serial = serial
        self.rate_hz = 30_720_000
        self.rx_lo_hz, self.tx_lo_hz = 2_400_000_000, 2_450_000_000
        self.rx_bandwidth_hz = self.tx_bandwidth_hz = 18_000_000
        self.rx_gain_db, self.tx_gain_db = 71.0, -10.0
        self.rx_powerdown = self.tx_powerdown = 0
        self.gain_mode = "slow_attack"
        self.tones = [Tone(phase=90_000), Tone(phase=90_000), Tone(), Tone()]
        self.receiving: ReceiveBuffer | None = None
        self.transmitting: TransmitBuffer | None = None
        self._rng = rng
        self._filter_taps, self._filter_on = 0, False
        self._depth = {ADC: 4, DAC: 4}
        self._status = {ADC: 0, DAC: 0}
        self._address = {ADC: 0, DAC: 0}
        self._lock = threading.RLock()
        self.attributes = self._phy_attributes() | self._stream_attributes()

    def read(self, place: Place) -> str:
        refuse_unless(place in self.attributes, errno.ENOENT)
        return str(self.attributes[place].read())

    def write(self, place: Place, text: str) -> None:
        refuse_unless(place in self.attributes, errno.ENOENT)
        write = self.attributes[place].write
        if write is None:
            raise OSError(errno.EACCES, "read only")
        with self._lock:
            write(text)

    def set_depth(self, device: str, buffers: int) -> None:
        refuse_unless(device in self._depth and 1 <= buffers <= _MOST_BUFFERS)
        self._depth[device] = buffers

    def open(self, device: str, samples: int, cyclic: bool) -> Buffer:
        """A second client on the same direction takes the stream over, unless either is cyclic."""
        refuse_unless(device in self._depth and samples > 0)
        refuse_unless(samples <= _LARGEST_BUFFER_SAMPLES, errno.ENOMEM)
        with self._lock:
            if old := self.receiving if device == ADC else self.transmitting:
                refuse_unless(not (cyclic or old.cyclic), errno.EBUSY)
                old.close()
            if device == ADC:
                self.receiving = ReceiveBuffer(samples, self._depth[ADC], self._start_delay())
                return self.receiving
            self.transmitting = TransmitBuffer(samples, self._depth[DAC], self._start_delay(), cyclic)
            return self.transmitting

    def close(self, buffer: Buffer) -> None:
        with self._lock:
            buffer.close()
            if buffer is self.receiving:
                self.receiving = None
            if buffer is self.transmitting:
                self.transmitting = None

    def flag(self, device: str, status: int) -> None:
        with self._lock:
            self._status[device] |= status

    def _start_delay(self) -> int:
        return int(self._rng.integers(1, _LONGEST_START_DELAY))

    def _phy_attributes(self) -> dict[Place, Attribute]:
        rate = Attribute(lambda: self.rate_hz, self._set_rate)
        rx_gain = _setting(self, "rx_gain_db", hardware.RX_GAIN_DB, 1, "{:.6f} dB")
        groups = {
            "": {
                "filter_fir_config": Attribute(
                    lambda: f"FIR Rx: {self._filter_taps},4 Tx: {self._filter_taps},4", self._load_filter
                ),
                "tx_path_rates": Attribute(self._path_rates),
            },
            "INPUT out": {"voltage_filter_fir_en": Attribute(lambda: int(self._filter_on), self._switch_filter)},
            "INPUT voltage0": {
                "sampling_frequency": rate,
                "rf_bandwidth": _setting(self, "rx_bandwidth_hz", hardware.BANDWIDTH_HZ),
                "hardwaregain": Attribute(rx_gain.read, partial(self._if_manual, rx_gain)),
                "hardwaregain_available": _range(hardware.RX_GAIN_DB),
                "gain_control_mode": Attribute(lambda: self.gain_mode, self._set_gain_mode),
                "gain_control_mode_available": Attribute(lambda: " ".join(GAIN_MODES)),
            },
            "OUTPUT voltage0": {
                "sampling_frequency": rate,
                "rf_bandwidth": _setting(self, "tx_bandwidth_hz", hardware.BANDWIDTH_HZ),
                "hardwaregain": _setting(self, "tx_gain_db", hardware.TX_GAIN_DB, 0.25, "{:.6f} dB"),
                "hardwaregain_available": _range(hardware.TX_GAIN_DB, 0.25),
            },
        }
        for number, side in enumerate(("rx", "tx")):
            groups[f"OUTPUT altvoltage{number}"] = {
                "frequency": _setting(self, f"{side}_lo_hz", hardware.CARRIER_HZ),
                "frequency_available": _range(hardware.CARRIER_HZ),
                "powerdown": _setting(self, f"{side}_powerdown", (0, 1)),
            }
        return {(PHY, group, name): one for group, members in groups.items() for name, one in members.items()}

    def _stream_attributes(self) -> dict[Place, Attribute]:
        attributes = {}
        for device, direction in ((ADC, "INPUT"), (DAC, "OUTPUT")):
            register = Attribute(partial(self._read_register, device), partial(self._write_register, device))
            attributes[device, "DEBUG", "direct_reg_access"] = register
            for channel in ("voltage0", "voltage1"):
                attributes[device, f"{direction} {channel}", "sampling_frequency"] = Attribute(lambda: self.rate_hz)
        for number, tone in enumerate(self.tones):
            group = f"OUTPUT altvoltage{number}"
            attributes[DAC, group, "raw"] = _setting(tone, "raw", (0, 1))
            attributes[DAC, group, "scale"] = _setting(tone, "scale", (0, 1), 2**-14, "{:.6f}")
            attributes[DAC, group, "frequency"] = _setting(tone, "frequency", (0, hardware.RATE_HZ[1] // 2))
            attributes[DAC, group, "phase"] = _setting(tone, "phase", (0, 360_000))
        return attributes

    def _set_rate(self, text: str) -> None:
        lowest = hardware.RATE_HZ[0] if self._filter_on else _LOWEST_UNFILTERED_RATE_HZ
        refuse_unless(lowest <= int(text) <= hardware.RATE_HZ[1])
        self.rate_hz = int(text)
        for buffer in (self.receiving, self.transmitting):  # even the same rate again disturbs both streams
            if buffer:
                buffer.skip = self._start_delay()

    def _load_filter(self, text: str) -> None:
        taps = sum("," in line for line in text.splitlines())
        refuse_unless(0 < taps <= 128 and taps % 16 == 0)
        self._filter_taps = taps

    def _switch_filter(self, text: str) -> None:
        on = bool(int(text))
        refuse_unless(self._filter_taps > 0 if on else self.rate_hz >= _LOWEST_UNFILTERED_RATE_HZ)
        self._filter_on = on

    def _path_rates(self) -> str:
        rate = self.rate_hz
        return f"BBPLL:{32 * rate} DAC:{4 * rate} T2:{4 * rate} T1:{2 * rate} TF:{rate} TXSAMP:{rate}"

    def _set_gain_mode(self, text: str) -> None:
        refuse_unless(text in GAIN_MODES)
        self.gain_mode = text

    def _if_manual(self, attribute: Attribute, text: str) -> None:
        if self.gain_mode == "manual" and attribute.write:
            attribute.write(text)

    def _read_register(self, device: str) -> str:
        return hex(self._status[device] if self._address[device] == hardware.STATUS_REGISTER else 0)

    def _write_register(self, device: str, text: str) -> None:
        address, *value = (int(word, 0) for word in text.split())
        self._address[device] = address
        if value and address == hardware.STATUS_REGISTER:
            self._status[device] &= ~value[0]
