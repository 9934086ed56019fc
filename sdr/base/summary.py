"""The summary of a run or a replay, as `--json` prints it. docs/commands.md says what each key holds.

Nobody alters a summary: each component gives a `Part`, and `combine` joins them.
This module is light enough for the supervisor.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NotRequired, TypedDict, TypeVar, cast

from sdr.base.tag_summary import Interval, TagSummary

_RANGES_IN_WARNING = _CODES_IN_WARNING = 5
NO_PAYLOAD = (
    "A payload was sent, but none of it arrived. It is sent once, at the start: have rx listen from then on, "
    "raise the SNR, or set waveform.fec."
)

Report = dict[str, Any]  # its keys belong to the process, link or radio that makes it
Part = Mapping[str, Any]  # the keys of a summary that one component owns


class LinkFigures(TypedDict):
    snr_db: float | None
    cfo_hz: float | None
    clock_ppm: float | None
    leak_dbc: float | None
    doppler_spread_hz: float | None


class FloorSummary(TypedDict):
    set_by: str
    floor_db: float
    won_db: float


class Outage(TypedDict):
    start_s: float
    end_s: float


class PrimaryRates(TypedDict):
    ber: float | None
    ber_interval: Interval
    bit_errors: int
    bits: int
    per: float | None
    per_interval: Interval
    packet_errors: int
    packets: int


class PrimarySummary(PrimaryRates):
    recent: PrimaryRates


class PayloadSummary(TypedDict):
    bytes: int
    received_bytes: int
    missing_bytes: int
    complete: bool
    missing: list[list[int]]  # each [first byte, byte after the last]
    foreign_packets: int
    pieces: int  # unbroken stretches of the stream that it was put together from
    mixed: bool  # some of those are known to be of another payload


class InventorySummary(TypedDict):
    tags: int  # that have an ID in the config
    read: int  # of those
    unlisted: int  # other IDs that were read
    time_to_99_s: float | None


class DownlinkSummary(TypedDict):
    commands: list[dict[str, Any]]  # each `CommandState` that is unfinished, and the latest of the rest
    refused: int


class Latency(TypedDict):
    p50: float
    p99: float
    max: float


class RealTime(TypedDict):
    kept: bool
    lag_ms: float
    worst_lag_ms: float
    radio_pace: NotRequired[float]


class Outcome(TypedDict):
    """What every summary has, a sender's as well as a receiver's."""

    samples: int
    sample_rate_hz: float
    seconds: float
    warnings: list[str]
    error: str | None
    processes: NotRequired[dict[str, Any]]  # by role
    reports: NotRequired[dict[str, Report]]  # by role
    links: NotRequired[dict[str, Report]]
    radios: NotRequired[dict[str, Report]]
    interrupted: NotRequired[bool]


class SenderSummary(Outcome, total=False):
    """Of tx or bd alone. These keys are a transmit file's."""

    out: str
    frames: int
    blocks: int
    payload_bytes: int


class Summary(Outcome, LinkFigures):
    """Of a reception."""

    end_s: float  # where it ended, on the scale of `time_s`
    frames: int
    blocks: int
    withheld_blocks: int
    lost_frames: int
    lost_samples: int
    inserted_samples: int
    invalid_samples: int
    locks: int
    restarts: int
    locked: bool
    outages: list[Outage]
    floor: FloorSummary | None
    unlisted_codes: list[int]
    recent: LinkFigures
    diagnosis: str | None
    diagnosis_cause: str | None
    primary: PrimarySummary
    payload: PayloadSummary | None
    tags: list[TagSummary]
    goodput_bit_s: float | None
    tag_bit_s: float | None
    sum_rate_bit_s: float | None
    message_latency_s: float | None
    age_s: float | None
    downlink: DownlinkSummary | None
    inventory: InventorySummary | None
    latency_ms: Latency | None
    real_time: RealTime | None
    note: NotRequired[str | None]
    notices: NotRequired[list[str]]
    alignment: NotRequired[Report]
    mqtt: NotRequired[Report]


S = TypeVar("S", bound=Outcome)
_PLAIN = frozenset((int, bool, str, type(None)))


def combine(summary: S, *parts: Part) -> S:
    """A new summary with the parts' keys. Warnings add up, and a dict or a tag's entry gains the part's keys."""
    whole: dict[str, Any] = dict(summary)
    for part in parts:
        for key, value in part.items():
            if key == "warnings":
                value = whole[key] + value
            elif key == "tags":
                value = [
                    *(entry | more for entry, more in zip(whole[key], value, strict=False)),
                    *whole[key][len(value) :],
                ]
            elif isinstance(value, dict) and isinstance(whole.get(key), dict):
                value = whole[key] | value
            whole[key] = value
    return cast(S, whole)


def finite(value: Any) -> Any:
    """A copy that strict JSON can hold: NumPy's values become Python's, and NaN and infinity become None."""
    if isinstance(value, dict):
        return {  # a crowd's summary has tens of thousands of plain values, which are not worth a call each
            key: item if (kind := type(item)) in _PLAIN or (kind is float and item - item == 0) else finite(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return finite(value.tolist()) if hasattr(value, "tolist") else value


def empty_summary() -> Summary:
    """What can be said when the receiver never reported. It has only the keys that scripts read most."""
    unknown = ("snr_db", "cfo_hz", "diagnosis", "payload", "latency_ms", "real_time", "error")
    counts = dict.fromkeys(("samples", "lost_samples", "frames", "blocks"), 0)
    rest = {"primary": {"ber": None}, "tags": [], "outages": [], "unlisted_codes": [], "processes": {}, "warnings": []}
    return cast(Summary, {**counts, **dict.fromkeys(unknown), **rest})


def radios_part(reports: Iterable[Part]) -> dict[str, Any]:
    """Gathers under `radios` what several processes say of the same radios."""
    gathered: dict[str, Report] = {}
    for radios in (report.get("radios") for report in reports):
        for name, figures in radios.items() if isinstance(radios, dict) else ():
            if isinstance(figures, dict):
                gathered.setdefault(name, {}).update(figures)
    return {"radios": gathered} if gathered else {}


def payload_warnings(payload: PayloadSummary | None) -> list[str]:
    warnings = []
    if payload and payload["mixed"]:
        warnings.append(
            "The payload mixes two different files of one length. "
            "Replay each part of a recording alone, with --start and --seconds."
        )
    elif payload and payload["complete"] and payload["pieces"] > 1:
        warnings.append(
            f"The payload was put together from {payload['pieces']} pieces, between which the stream broke or began "
            "again. If those were different runs, it may mix different files of one length."
        )
    if payload and payload["missing_bytes"]:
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


def stream_warnings(summary: Summary) -> list[str]:
    faults = {
        "{:,} samples were lost.": summary["lost_samples"],
        "{:,} samples too many came, as from a repeated buffer or an underflow.": summary["inserted_samples"],
        "{:,} samples were NaN or infinite.": summary["invalid_samples"],
    }
    return [f"{text.format(count)} The blocks that this hit are left out." for text, count in faults.items() if count]


def unread_codes(summary: Summary) -> list[int]:
    """Those of `unlisted_codes` on which no tag was found."""
    found = {tag["code"] for tag in summary.get("tags", ()) if not tag.get("listed", True) and not tag.get("id")}
    return [code for code in summary.get("unlisted_codes", ()) if code not in found]


def unlisted_warnings(codes: list[int], listed_tags: int) -> list[str]:
    if not codes:
        return []
    if len(codes) <= _CODES_IN_WARNING:
        option = " ".join(f"--set tags.{place}.code={code}" for place, code in enumerate(codes, listed_tags))
    else:
        option = "--set 'tags=[" + ", ".join(f"{{code: {code}}}" for code in codes) + "]', with any that you have"
    names = ", ".join(map(str, codes))
    which = f"Code {names} is" if len(codes) == 1 else f"Codes {names} are"
    return [f"{which} in use, but not listened to. Add {option}."]


def no_frame_message(summary: Summary) -> str:
    return "No frame was found. " + (
        summary["diagnosis"] or "The signal is too short, or is not ours: check the sample rate and the waveform."
    )
