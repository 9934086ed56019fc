"""Control messages as the JSON of a NOTICE, and the two with which bd answers rx. See docs/links.md."""

from dataclasses import dataclass
from typing import Any

from sdr.base.changes import Change, SetPfa
from sdr.base.control import Command, ControlMessage, ReaderOrders
from sdr.base.errors import InputError
from sdr.base.summary import Report
from sdr.link.wire import Malformed

KINDS: dict[str, type[ControlMessage]] = {  # each is sent as {key: its fields}
    "change": Change,
    "set_pfa": SetPfa,
    "command": Command,
    "reader": ReaderOrders,
}


@dataclass(frozen=True)
class Changed(ControlMessage):
    """bd has made a change, which holds from this sample of the link."""

    recipient = "rx"
    changed: str
    sample: int


@dataclass(frozen=True)
class Reported(ControlMessage):
    """bd's part of the summary so far."""

    recipient = "rx"
    report: Report


def encode_notice(message: ControlMessage) -> dict[str, Any]:
    if isinstance(message, Changed | Reported):  # version 1 has their fields at the top level
        return vars(message)
    (key,) = (key for key, kind in KINDS.items() if type(message) is kind)
    return {key: vars(message)}


def decode_notice(fields: dict[str, Any]) -> ControlMessage | None:
    """None if it is of no kind that this release knows."""
    for key, kind in KINDS.items():
        if key in fields:
            try:
                return kind(**fields[key])
            except (InputError, TypeError) as error:
                raise Malformed(f"not a valid {key}") from error
    match fields:
        case {"changed": text, "sample": int(sample)}:
            return Changed(str(text), sample)
        case {"report": dict(report)}:
            return Reported(report)
    return None
