"""What a config asks of its radios: who sends and who listens, whether a Pluto can do it, and tuning them for it."""

from dataclasses import dataclass
from typing import Any

from dsp.waveform.numerology import Waveform
from sdr.base.errors import InputError
from sdr.config import Config, build
from sdr.config.sections.radios import RadioSettings
from sdr.radio.core.protocol import Radio, Tuning
from sdr.radio.opening import open_radio
from sdr.radio.pluto import hardware

_MIB = 2**20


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
    (lowest, highest), rate_hz = hardware.CARRIER_HZ, waveform.sample_rate_hz
    if not lowest <= config.carrier <= highest:
        raise InputError(
            f"carrier: a Pluto tunes from {lowest / 1e6:g} to {highest / 1e6:g} MHz, not to {config.carrier / 1e6:g}."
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


def check_distinct(descriptions: dict[str, dict[str, Any]]) -> None:
    """Two addresses, such as ip: and usb:, may lead to one radio."""
    serials = [about["serial"] for about in descriptions.values() if about["serial"]]
    if len(serials) != len(set(serials)):
        raise InputError(f"radios: both addresses lead to the Pluto with serial {serials[0]}. Give each its own.")


def stream_mib_s(waveform: Waveform) -> float:
    return waveform.sample_rate_hz * hardware.SAMPLE_BYTES / _MIB


def connect(config: Config, name: str) -> Radio:
    check(config, [name])
    return open_radio(name, uri_of(config, name))


def tune(config: Config, radio: Radio) -> None:
    radio.tune(Tuning(build.waveform(config).sample_rate_hz, config.carrier))
    radio.set_rx_gain(settings(config, radio.name).rx_gain_db)


def prepare(config: Config, name: str) -> Radio:
    """Make a radio ready before any stream starts: silent, tuned and at a fixed receive gain."""
    radio = connect(config, name)
    radio.silence()  # a Pluto boots with its carrier on, and tuning would carry that along
    tune(config, radio)
    return radio
