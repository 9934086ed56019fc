"""Figures and warnings that need both what an emulated tag says of itself and what the receiver made of it."""

from collections.abc import Mapping
from typing import Any

_CODES_IN_WARNING = 8


def joules_per_delivered_bit(tag: Mapping[str, Any]) -> float | None:
    """Over the bits of the messages that arrived or, for a tag without a message, those decided rightly."""
    report = tag["emulator"]
    try:
        if report["message_bytes"]:
            bits = 8 * report["message_bytes"] * tag["delivered_packets"]
        else:
            bits = min(report["bits_sent"], tag["ones"] + tag["zeros"]) - tag["misses"] - tag["false_alarms"]
        return float(report["energy"]["joules"] / bits) if bits > 0 else None
    except (KeyError, TypeError):  # no emulator, no truth, or a report from another version
        return None


def sleeper_warnings(tags: list[dict[str, Any]]) -> list[str]:
    reports = [(tag["code"], tag["emulator"]) for tag in tags if isinstance(tag["emulator"], dict)]
    codes = [str(code) for code, report in reports if report.get("never_woke")]
    if not codes:
        return []
    listed = ", ".join(codes[:_CODES_IN_WARNING]) + (" and more" if len(codes) > _CODES_IN_WARNING else "")
    return [
        f"Emulated tags that never woke, by code: {listed}. The signal is too weak for their envelope detectors. "
        "Raise wake_up.incident_dbm or link_budget.eirp_dbm, lower wake_up.sensitivity_dbm, or set timing to ideal."
    ]
