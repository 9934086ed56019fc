"""`ofc doctor`: checks the install and the config's radios, and says what to change."""

import platform
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from importlib import metadata
from typing import TYPE_CHECKING, Any

from sdr.base.errors import InputError, OfcError
from sdr.base.radio_settings import TX_GAIN_DB
from sdr.config import Config, build
from sdr.radio import setup
from sdr.radio.core.claim import claim
from sdr.radio.core.protocol import Radio, RadioError, remedy_for_breaks
from sdr.radio.pluto.library import load_driver

if TYPE_CHECKING:
    from sdr.radio.survey import Measurement

REPORT_VERSION = 1
OK, WARNING, FAILED = "ok", "warning", "failed"

_PACKAGES = ("ofc-backscatter", "numpy", "scipy", "numba", "soxr", "pyzmq", "pydantic", "pyadi-iio", "pylibiio")
_TARGET_DBFS = -24.0  # room for OFDM's peaks, and for Wi-Fi
_GOOD_DBFS = (-42.0, -15.0)
_LEAST_SNR_DB = 20.0
_MOST_PPM = 50.0
_LEVEL_ERROR_DB = 2.0
_MOST_LEAK_DBC = -9.0
_PACE_ERROR = 0.03


@dataclass
class Report:
    """Everything that the doctor found. `to_dict` is the file that users send."""

    config: Config
    versions: dict[str, str | None] = field(default_factory=dict)
    radios: dict[str, dict[str, Any]] = field(default_factory=dict)
    measurements: list["Measurement"] = field(default_factory=list)
    suggested: dict[str, float] = field(default_factory=dict)  # config keys
    checks: list[dict[str, str]] = field(default_factory=list)

    def add(self, name: str, status: str, detail: str) -> None:
        self.checks.append({"name": name, "status": status, "detail": detail})

    @property
    def failures(self) -> list[str]:
        return [check["detail"] for check in self.checks if check["status"] == FAILED]

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": REPORT_VERSION,
            "ok": not self.failures,
            "checks": self.checks,
            "suggested": self.suggested,
            "versions": self.versions,
            "radios": self.radios,
            "receptions": [asdict(measurement) for measurement in self.measurements],
            "config": self.config.to_dict(),
        }


def examine(config: Config, seconds: float, stopped: Callable[[], bool] = lambda: False) -> Report:
    """It transmits for `seconds` from each radio that the config sends with, and leaves them all silent."""
    report = Report(config)
    if not _check_install(report, needs_libiio=bool(setup.roles(config).used)):
        return report
    if config.mode == "loopback":
        report.add(
            "radios", OK, "This config uses none. To check yours, run `ofc doctor pluto-mixed` with their addresses."
        )
    radios = {}
    for name in setup.roles(config).used:
        try:
            radios[name] = setup.connect(config, name)
        except OfcError as error:
            report.add(f"radio {name.upper()}", FAILED, str(error))
    with ExitStack() as claims:
        try:
            setup.check_radios(config, list(radios.values()))
            for radio in radios.values():
                claims.enter_context(claim(radio))
            for radio in radios.values():
                _check_radio(report, radio)
            if radios and not report.failures:
                _check_air(report, radios, seconds, stopped)
        except InputError:
            raise
        except OfcError as error:
            report.add("radios", FAILED, str(error))
            if isinstance(cause := error.__context__, OfcError):  # why the radio could not be silenced
                report.add("radios", FAILED, str(cause))
    return report


def _check_radio(report: Report, radio: Radio) -> None:
    name = f"radio {radio.name.upper()}"
    try:
        wrong = setup.tune(report.config, radio)
        about = report.radios[radio.name] = radio.describe() | {"put_right": wrong}
    except RadioError as error:
        report.add(name, FAILED, str(error))
        return
    detail = f"{about['uri']} is a {about['model']}, serial {about['serial']}, firmware {about['firmware']}."
    report.add(name, OK, f"{detail} Put right after another program: {'; '.join(wrong)}." if wrong else detail)


def _check_install(report: Report, needs_libiio: bool) -> bool:
    versions = report.versions
    versions |= {"python": platform.python_version(), "system": platform.platform()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = None
    if missing := [package for package in _PACKAGES[1:] if versions[package] is None]:
        report.add("install", FAILED, f"{', '.join(missing)} missing. Install ofc-backscatter again with pip.")
    else:
        report.add("install", OK, ", ".join(f"{name} {versions[name]}" for name in ("python", *_PACKAGES)))
    try:
        load_driver()
        import iio

        versions["libiio"] = "{}.{}".format(*iio.version)
        report.add("libiio", OK, f"{versions['libiio']}, with the backends {', '.join(iio.backends)}")
    except OfcError as error:
        versions["libiio"] = None
        report.add("libiio", FAILED if needs_libiio else WARNING, f"{error} Only radios need it.")
    return not report.failures


def _check_air(report: Report, radios: dict[str, Radio], seconds: float, stopped: Callable[[], bool]) -> None:
    from sdr.radio.survey import survey

    config = report.config
    for sender in setup.roles(config).sending:
        report.measurements += survey(config, radios, sender, seconds, stopped)
    heard = {(one.sender, one.listener): one for one in report.measurements}
    for measurement in report.measurements:
        _judge_link(report, measurement)
    for name in setup.roles(config).listening:
        _judge_throughput(report, heard.get((name, name)) or heard["a", name], radios[name])
        _judge_level(report, heard["a", name], radios[name])
    for name in setup.roles(config).sending:
        _judge_leak(report, [one for one in report.measurements if one.sender == name])
    if (across := heard.get(("a", "b"))) and across.cfo_hz is not None:
        ppm = across.cfo_hz / config.carrier * 1e6
        detail = f"A's carrier is {across.cfo_hz / 1e3:+z.2f} kHz ({ppm:+z.1f} ppm) from B's."
        if abs(ppm) > _MOST_PPM:
            report.add("offset", WARNING, f"{detail} That is beyond a Pluto's crystal: check xo_correction on both.")
        else:
            report.add("offset", OK, detail)
    if ("b", "a") in heard:
        _judge_tag_level(report, heard["a", "a"], heard["b", "a"])


def _judge_link(report: Report, heard: "Measurement") -> None:
    sender, listener = heard.sender.upper(), heard.listener.upper()
    name = f"{sender} to {listener}"
    if heard.snr_db is None:
        remedy = f"Check the path from {sender}'s TX to {listener}'s RX, and radios.{heard.sender}.tx_gain_db."
        report.add(
            name,
            FAILED,
            f"Radio {listener} found no frame from radio {sender}. {remedy} {heard.diagnosis or ''}".strip(),
        )
    elif heard.snr_db < _LEAST_SNR_DB and (heard.sender, heard.listener) == (
        "a",
        setup.roles(report.config).listening[0],
    ):
        remedy = f"Weak tags need {_LEAST_SNR_DB:g} dB: raise radios.{heard.sender}.tx_gain_db, or move closer."
        report.add(name, WARNING, f"SNR {heard.snr_db:z.1f} dB. {'It clips.' if heard.clipped else remedy}")
    else:
        report.add(name, OK, f"SNR {heard.snr_db:z.1f} dB.")


def _judge_throughput(report: Report, heard: "Measurement", radio: Radio) -> None:
    """A link that is too slow shows as breaks. Without any, the pace is that of the radio's own clock."""
    waveform = build.waveform(report.config)
    share, name = heard.rate_hz / waveform.sample_rate_hz, f"throughput {heard.listener.upper()}"
    both_ways = " while it was sending too" if heard.sender == heard.listener else ""
    detail = (
        f"{share * setup.stream_mib_s(waveform):.1f} MiB/s received{both_ways}, {share:.0%} of the sample rate, with "
        f"{heard.overflows} overflows, and {heard.underflows} underflows at {heard.sender.upper()}."
    )
    if heard.overflows or heard.underflows:
        report.add(name, WARNING, f"{detail} {remedy_for_breaks(radio.virtual)}")
    elif abs(share - 1) <= _PACE_ERROR:
        report.add(name, OK, detail)
    elif radio.virtual:
        report.add(name, OK, f"{detail} That is the pace of the virtual radios' clock.")
    else:
        remedy = "No sample was lost, so this computer may have been busy. Run the doctor again, with more --seconds."
        report.add(name, WARNING, f"{detail} {remedy}")


def _judge_leak(report: Report, receptions: list["Measurement"]) -> None:
    """The other radio's figure is the better one: a radio hears its own leak on top of its DC."""
    heard = [one for one in receptions if one.leak_dbc is not None and not one.clipped]
    if best := min(heard, key=lambda one: one.listener == one.sender, default=None):
        name, detail = f"leak {best.sender.upper()}", f"Its carrier is at {best.leak_dbc:z.1f} dBc."
        if best.leak_dbc is not None and best.leak_dbc > _MOST_LEAK_DBC:
            remedy = f"Raise radios.{best.sender}.tx_gain_db, and weaken the path instead: the leak grows less."
            report.add(name, WARNING, f"{detail} {remedy}")
        else:
            report.add(name, OK, detail)


def _judge_level(report: Report, heard: "Measurement", radio: Radio) -> None:
    name, key = f"level {heard.listener.upper()}", f"radios.{heard.listener}.rx_gain_db"
    detail = f"{heard.level_dbfs:z.1f} dBFS, peaks {heard.peak_dbfs:z.1f} dBFS, {heard.clipped:.2%} clipped."
    if not heard.frames and not heard.clipped:
        report.add(name, WARNING, f"{detail} That is not our signal, so no gain is suggested.")
        return
    wanted_db = setup.settings(report.config, heard.listener).rx_gain_db + _TARGET_DBFS - heard.level_dbfs
    report.suggested[key] = gain_db = _within(round(wanted_db), radio.rx_gain_range_db())
    if heard.clipped:
        remedy = (
            f"Set {key}={gain_db:g}" if wanted_db > gain_db - 1 else "Lower radios.a.tx_gain_db or add an attenuator"
        )
        report.add(name, FAILED if heard.clipped > 1e-3 else WARNING, f"{detail} {remedy}, and run the doctor again.")
    elif _GOOD_DBFS[0] <= heard.level_dbfs <= _GOOD_DBFS[1]:
        report.add(name, OK, f"{detail} The best gain is {key}={gain_db:g}.")
    else:
        report.add(name, WARNING, f"{detail} Set {key}={gain_db:g}.")


def _judge_tag_level(report: Report, own: "Measurement", other: "Measurement") -> None:
    """A tag's level_db holds if A hears the same signal as strongly from B as from itself."""
    if own.link_db is None or other.link_db is None or own.clipped or other.clipped:
        return
    error_db, key = other.link_db - own.link_db, "radios.b.tx_gain_db"
    wanted_db = round(4 * (report.config.radios.b.tx_gain_db - error_db)) / 4
    report.suggested[key] = gain_db = _within(wanted_db, TX_GAIN_DB)
    detail = f"The tags will arrive {error_db:+z.1f} dB from their level_db."
    if abs(error_db) <= _LEVEL_ERROR_DB:
        report.add("tag level", OK, detail)
    else:
        remedy = f"Set {key}={gain_db:g}." if gain_db == wanted_db else "Move the radios: B's gain cannot make that up."
        report.add("tag level", WARNING, f"{detail} {remedy}")


def _within(value: float, limits: tuple[float, float]) -> float:
    return float(min(max(value, limits[0]), limits[1]))
