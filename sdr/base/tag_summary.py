"""A tag's entry in the summary."""

from collections.abc import Iterable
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


class CommandCounts(TypedDict):
    sent: int
    acknowledged: int


class TagSummary(TagScore):
    listed: bool  # False for a tag that the receiver found
    id: str | None
    code: int | None  # None for a tag with an ID that never had an address
    subcarrier_shift: int | None
    modulation: str | None
    fec: str | None
    decided: int
    present: bool | None  # None for a tag that has sent only its ID, and so is silent by design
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
    downlink: CommandCounts | None  # None for a tag without an ID
    remarks: list[str]
    emulator: Any  # the tag's own report, or None. It comes over a link, perhaps from another version.
    joules_per_delivered_bit: NotRequired[float | None]
    detections: NotRequired[int]  # with a radio
    detection_rate: NotRequired[float | None]


def address_of(tag: TagSummary) -> Address:
    """Its fixed address, or the last that a tag with an ID was granted."""
    code, shift = tag["code"], tag.get("subcarrier_shift", 1)  # version 1 has no shift
    assert code is not None and shift is not None
    return Address(code, shift)


def order_of(tag: TagSummary) -> tuple[str, tuple[int, ...]]:
    """Sorts the fixed tags by address, and then the others by ID."""
    return (tag_id, ()) if (tag_id := tag.get("id")) else ("", address_of(tag))


def truth_name(tag: TagSummary) -> str:
    """As `sdr.base.truth.tag_name`."""
    return f"id:{tag['id']}" if tag["id"] else address_of(tag).name


def ids_read(tags: Iterable[TagSummary]) -> list[str]:
    return [tag_id for tag in tags if (tag_id := tag.get("id")) and tag["first_heard_s"] is not None]


def name_of(tag: TagSummary) -> str:
    """Its ID, or else its address."""
    return tag.get("id") or address_of(tag).name


def tag_remarks(tags: list[TagSummary]) -> list[str]:
    return [f"Tag {name_of(tag)}: {remark}" for tag in tags for remark in tag.get("remarks", ())]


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
