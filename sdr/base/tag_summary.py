"""A tag's entry in the summary, and the figures that need both the emulator's report and the receiver's."""

from collections.abc import Container, Mapping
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
    ber: float | None  # a phase-keyed tag's, on the air
    ber_interval: Interval
    bit_errors: int
    bits: int


class TagScore(TagRates):
    recent: TagRates  # over the last two seconds or so
    unsent_blocks: int
    unscored_blocks: int
    truth: str | None
    pattern_slips: int | None


class TagSummary(TagScore):
    listed: bool  # False for a tag that the receiver found
    id: str | None
    code: int
    subcarrier_shift: int
    modulation: str
    fec: str
    decided: int
    present: bool
    first_heard_s: float | None
    last_heard_s: float | None
    mean_level_db: float | None  # over all the time that it was heard
    level_db: float | None
    timing_error_us: float | None
    frequency_error_hz: float | None
    snr_db: float | None
    expected_ber: float | None
    messages: dict[str, int]  # how often each text arrived
    last_message: str | None
    delivered_packets: int
    delivered_bits: int
    lost_packets: int  # by the sequence numbers
    due_packets: int | None
    delivery_ratio: float | None  # delivered over due
    message_latency_s: float | None  # the mean, from when a message was due
    age_s: float | None  # of the newest delivered message, averaged over time
    remarks: list[str]
    emulator: Any  # the tag's own report, or None. It comes over a link, perhaps from another version.
    joules_per_delivered_bit: NotRequired[float | None]
    detections: NotRequired[int]  # with a radio
    detection_rate: NotRequired[float | None]


def address_of(tag: TagSummary) -> Address:
    return Address(tag["code"], tag.get("subcarrier_shift", 1))  # version 1 has no shift


def name_of(tag: TagSummary) -> str:
    """Its ID, or else its address."""
    return tag.get("id") or address_of(tag).name


def tag_remarks(tags: list[TagSummary]) -> list[str]:
    return [f"Tag {name_of(tag)}: {remark}" for tag in tags for remark in tag.get("remarks", ())]


def emulator_part(summary: Mapping[str, Any], reports: Mapping[str, Any], placed: Container[Address]) -> dict[str, Any]:
    """What follows from the emulator's reports, which go by the address's name. `placed` tags have a position."""
    tags = [tag | {"emulator": reports.get(address_of(tag).name)} for tag in summary["tags"]]
    entries = [{"emulator": tag["emulator"], "joules_per_delivered_bit": joules_per_delivered_bit(tag)} for tag in tags]
    return {"tags": entries, "warnings": sleeper_warnings(tags, placed)}


def joules_per_delivered_bit(tag: TagSummary) -> float | None:
    """Over the bits of the messages that arrived or, for a tag without a message, those decided rightly."""
    report = tag["emulator"]
    try:
        if report.get("message_bits_sent"):
            bits = report["message_bits_sent"] / report["packets_sent"] * tag["delivered_packets"]
        elif report["message_bytes"]:
            bits = 8 * report["message_bytes"] * tag["delivered_packets"]
        elif tag["bits"]:
            bits = tag["bits"] - tag["bit_errors"]
        else:
            bits = min(report["bits_sent"], tag["ones"] + tag["zeros"]) - tag["misses"] - tag["false_alarms"]
        return float(report["energy"]["joules"] / bits) if bits > 0 else None
    except (AttributeError, KeyError, TypeError, ZeroDivisionError):  # no emulator, or one of another version
        return None


def listed(names: list[str]) -> str:
    """Tags, for a warning."""
    return ", ".join(names[:_CODES_IN_WARNING]) + (" and more" if len(names) > _CODES_IN_WARNING else "")


def sleeper_warnings(tags: list[TagSummary], placed: Container[Address]) -> list[str]:
    """The emulators' own warnings, and which tags never woke.

    `placed` are the tags that have a position on a site, which sets the power that reaches them.
    """
    names_by_remedy: dict[str, list[str]] = {}
    for tag in tags:
        if isinstance(tag["emulator"], dict) and tag["emulator"].get("never_woke"):
            remedy = (
                "Raise site.eirp_dbm, move them nearer to the transmitter"
                if address_of(tag) in placed
                else "Raise wake_up.incident_dbm (link_budget.eirp_dbm for a crowd with positions)"
            )
            names_by_remedy.setdefault(remedy, []).append(address_of(tag).name)
    own = (tag["emulator"].get("warnings") for tag in tags if isinstance(tag["emulator"], dict))
    return list(dict.fromkeys(str(text) for texts in own if isinstance(texts, list) for text in texts)) + [
        f"Emulated tags that never woke, by code: {listed(names)}. The signal is too weak for their envelope "
        f"detectors. {remedy}, lower wake_up.sensitivity_dbm, or set timing to ideal."
        for remedy, names in names_by_remedy.items()
    ]
