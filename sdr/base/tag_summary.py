"""A tag's entry in the summary, and the figures that need both the emulator's report and the receiver's."""

from typing import Any, NotRequired, TypedDict

from dsp.waveform.address import Address

_CODES_IN_WARNING = 8

Interval = list[float] | None  # [low, high], at 95%


class TagRates(TypedDict):
    pmd: float | None
    pmd_interval: Interval
    misses: int
    ones: int
    pfa: float | None
    pfa_interval: Interval
    false_alarms: int
    zeros: int


class TagScore(TagRates):
    truth: str | None
    pattern_slips: int | None


class TagSummary(TagScore):
    code: int
    subcarrier_shift: int
    decided: int
    present: bool
    last_heard_s: float | None
    recent: TagRates  # over the last two seconds or so
    mean_level_db: float | None  # over all the time that it was heard
    level_db: float | None
    timing_error_us: float | None
    frequency_error_hz: float | None
    messages: dict[str, int]  # how often each text arrived
    last_message: str | None
    delivered_packets: int
    lost_packets: int
    delivery_ratio: float | None
    emulator: Any  # the tag's own report, or None. It comes over a link, perhaps from another version.
    joules_per_delivered_bit: NotRequired[float | None]
    detections: NotRequired[int]  # with a radio
    detection_rate: NotRequired[float | None]


def address_of(tag: TagSummary) -> Address:
    return Address(tag["code"], tag.get("subcarrier_shift", 1))  # version 1 has no shift


def joules_per_delivered_bit(tag: TagSummary) -> float | None:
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


def sleeper_warnings(tags: list[TagSummary]) -> list[str]:
    emulated = [tag for tag in tags if isinstance(tag["emulator"], dict)]
    codes = [address_of(tag).name for tag in emulated if tag["emulator"].get("never_woke")]
    if not codes:
        return []
    listed = ", ".join(codes[:_CODES_IN_WARNING]) + (" and more" if len(codes) > _CODES_IN_WARNING else "")
    return [
        f"Emulated tags that never woke, by code: {listed}. The signal is too weak for their envelope detectors. "
        "Raise wake_up.incident_dbm or link_budget.eirp_dbm, lower wake_up.sensitivity_dbm, or set timing to ideal."
    ]
