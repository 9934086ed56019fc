"""What a config asks of its radios: who sends and who listens, whether a Pluto can do it, and tuning them for it."""

import math
from dataclasses import dataclass

from dsp.waveform.numerology import Waveform
from sdr.base.errors import InputError
from sdr.config import Config, build
from sdr.config.sections.radios import BUFFER_SAMPLES, RadioSettings
from sdr.radio.core.protocol import Radio, Tuning
from sdr.radio.opening import open_radio
from sdr.radio.pluto import hardware

_MIB = 2**20
_BUFFER_S = 0.034  # a shorter one wastes more of the link on each transfer
_ROUNDING_HZ = 10  # of a rate or carrier that is read back


@dataclass(frozen=True)
class Roles:
    """Radios by name, "a" or "b"."""

    sending: tuple[str, ...] = ()
    listening: tuple[str, ...] = ()  # the first one feeds the receiver

    @property
    def used(self) -> list[str]:
        return sorted({*self.sending, *self.listening})


def sent_by(config: Config) -> dict[str, str]:
    """The radio on which each process transmits."""
    processes = ("bd",) if config.mode == "pluto-mixed" else ("tx", "bd")
    return dict(zip(processes, roles(config).sending, strict=False))


def roles(config: Config) -> Roles:
    if config.mode == "pluto-mixed":
        return Roles(("a",), ("b",))
    if config.mode == "pluto-tag":
        names = ("a",) if all(tag.physical for tag in config.all_tags) else ("a", "b")
        return Roles(names, names)
    return Roles()


def settings(config: Config, name: str) -> RadioSettings:
    return config.radios.a if name == "a" else config.radios.b


def uri_of(config: Config, name: str) -> str:
    if uri := settings(config, name).uri:
        return uri
    raise InputError(
        f"radios.{name}.uri: {config.mode} needs this radio's address. "
        f"Add --set radios.{name}.uri=ip:ADDRESS, or use --virtual to run without hardware."
    )


def check_signal(config: Config) -> None:
    """Refuse a signal that no Pluto can make."""
    waveform = build.waveform(config)
    (lowest, highest), rate_hz = hardware.EXTENDED_CARRIER_HZ, waveform.sample_rate_hz
    if not lowest <= config.carrier <= highest:
        raise InputError(
            f"carrier: even an extended Pluto tunes only from {lowest / 1e6:g} to {highest / 1e6:g} MHz, "
            f"not to {config.carrier / 1e6:g}."
        )
    if rate_hz < hardware.RATE_HZ[0]:
        raise InputError(
            f"waveform: {rate_hz / 1e3:g} kS/s is under a Pluto's lowest rate, {hardware.RATE_HZ[0] / 1e3:g} kS/s. "
            "Raise waveform.oversampling."
        )
    if waveform.oversampling == 1:
        raise InputError("waveform.oversampling: at 1 a Pluto's filters cut off the outer subcarriers. Use 2.")


def check(config: Config, names: list[str] | None = None) -> None:
    """Refuse, before any radio is touched, what the radios `names` (by default all in use) cannot do."""
    role = roles(config)
    if not role.used:
        return
    check_signal(config)
    for name in role.used if names is None else names:
        kind = uri_of(config, name).partition(":")[0]
        directions = (name in role.sending) + (name in role.listening)
        if kind == "usb" and name == "a" and directions == 2:
            raise InputError("radios.a.uri: in pluto-tag two processes share radio A, and usb: admits one. Use ip:.")
        needed = directions * stream_mib_s(build.waveform(config))
        if needed > hardware.LINK_MIB_S[kind]:
            raise InputError(
                f"waveform: radio {name.upper()} would move {needed:.1f} MiB/s, and its {kind}: link carries about "
                f"{hardware.LINK_MIB_S[kind]:g}. Lower fft_size, subcarrier_spacing or oversampling."
            )


def check_radios(config: Config, radios: list[Radio]) -> None:
    """Refuse what these very radios cannot do. It changes nothing on them."""
    if len({radio.identity for radio in radios}) < len(radios):  # such as by ip: and by usb:
        serial = radios[0].describe()["serial"]
        raise InputError(f"radios: both addresses lead to the Pluto with serial {serial}. Give each its own.")
    for radio in radios:
        lowest, highest = radio.carrier_range_hz()
        if not lowest <= config.carrier <= highest:
            raise InputError(
                f"carrier: {radio.label} tunes from {lowest / 1e6:g} to {highest / 1e6:g} MHz, "
                f"not to {config.carrier / 1e6:g}."
            )


def buffer_sizes(config: Config) -> tuple[int, int]:
    """(samples in a buffer, buffers that a radio queues)."""
    fitting = 2 ** round(math.log2(_BUFFER_S * build.waveform(config).sample_rate_hz))
    samples = config.radios.buffer_samples or min(max(fitting, BUFFER_SAMPLES[0]), BUFFER_SAMPLES[1])
    return samples, config.radios.buffers


def stream_mib_s(waveform: Waveform) -> float:
    return waveform.sample_rate_hz * hardware.SAMPLE_BYTES / _MIB


def connect(config: Config, name: str) -> Radio:
    check(config, [name])
    return open_radio(name, uri_of(config, name))


def tune(config: Config, radio: Radio) -> list[str]:
    """Make a radio ready before any stream starts. Returns the settings that another program had left wrong."""
    role, gain_db = roles(config), settings(config, radio.name).rx_gain_db
    wrong = radio.tune(_tuning(config), sends=radio.name in role.sending)
    lowest, highest = radio.rx_gain_range_db()
    if radio.name in role.listening and not lowest <= gain_db <= highest:
        raise InputError(
            f"radios.{radio.name}.rx_gain_db: at {config.carrier / 1e6:g} MHz {radio.label} has {lowest:g} to "
            f"{highest:g} dB, not {gain_db:g}."
        )
    radio.set_rx_gain(min(max(gain_db, lowest), highest))
    return wrong


def check_tuned(config: Config, radio: Radio) -> None:
    """For a process that sends on a radio which another one has tuned."""
    found, wanted = radio.tuning(), _tuning(config)
    if max(abs(found.carrier_hz - wanted.carrier_hz), abs(found.sample_rate_hz - wanted.sample_rate_hz)) > _ROUNDING_HZ:
        raise InputError(
            f"{radio.label} is tuned to {found.carrier_hz / 1e6:g} MHz at {found.sample_rate_hz / 1e6:g} MS/s, which "
            "is not this config's. Give every process the same carrier, waveform and radios."
        )


def _tuning(config: Config) -> Tuning:
    return Tuning(build.waveform(config).sample_rate_hz, config.carrier)
