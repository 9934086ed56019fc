"""Helpers for the summary of a run or a replay. They are light enough for the supervisor."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from sdr.base.tag_summary import joules_per_delivered_bit, sleeper_warnings

Summary = dict[str, Any]

_RANGES_IN_WARNING = 5


def finite(value: Any) -> Any:
    """A copy that strict JSON can hold: NumPy's values become Python's, and NaN and infinity become None."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return finite(value.tolist()) if hasattr(value, "tolist") else value


def empty_summary() -> Summary:
    """What can be said when the receiver never reported."""
    unknown = ("snr_db", "cfo_hz", "diagnosis", "payload", "latency_ms", "real_time", "error")
    counts = dict.fromkeys(("samples", "lost_samples", "frames", "blocks"), 0)
    return counts | dict.fromkeys(unknown) | {"primary": {"ber": None}, "tags": [], "processes": {}, "warnings": []}


def add_tag_reports(summary: Summary, reports: Mapping[Any, Any]) -> None:
    """Give each tag what the emulator says of it. `reports` is by code, which JSON may have turned into text."""
    for tag in summary["tags"]:
        tag["emulator"] = finite(reports.get(tag["code"], reports.get(str(tag["code"]))))
        tag["joules_per_delivered_bit"] = finite(joules_per_delivered_bit(tag))
    summary["warnings"] = summary["warnings"] + sleeper_warnings(summary["tags"])


def add_radio_reports(summary: Summary, reports: Iterable[Mapping[str, Any]]) -> None:
    """Gather under `radios` what several processes say of the same radios."""
    for radios in (report.get("radios") for report in reports):
        for name, figures in radios.items() if isinstance(radios, dict) else ():
            if isinstance(figures, dict):
                summary.setdefault("radios", {}).setdefault(name, {}).update(figures)


def payload_warnings(payload: dict[str, Any] | None) -> list[str]:
    warnings = []
    if payload and not payload["complete"]:
        ranges = [f"{start} to {stop - 1}" for start, stop in payload["missing"][:_RANGES_IN_WARNING]]
        more = " and more" if len(payload["missing"]) > len(ranges) else ""
        warnings.append(
            f"{payload['missing_bytes']:,} of the payload's {payload['bytes']:,} bytes are missing: bytes "
            f"{', '.join(ranges)}{more}. Receive for longer or at a higher SNR, or set waveform.fec."
        )
    if payload and payload["foreign_packets"]:
        warnings.append(
            f"{payload['foreign_packets']:,} packets of a second payload were left out. "
            "Replay that part of a recording with --start to get it."
        )
    return warnings


def no_frame_message(summary: Summary) -> str:
    return "No frame was found. " + (
        summary["diagnosis"] or "The signal is too short, or is not ours: check the sample rate and the waveform."
    )
