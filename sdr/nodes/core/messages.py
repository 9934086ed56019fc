"""What a supervisor and its nodes tell each other, as lines of JSON. They are private to one release."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple, get_args

from sdr.base.job import Job
from sdr.base.summary import Outcome
from sdr.base.usage import process_usage

FailureKind = Literal["refusal", "relayed", "terminated", "own"]  # bad input, a peer's failure, a signal, or any other


@dataclass(frozen=True)
class Launch:
    """The first order."""

    role: str
    config: dict[str, Any]
    job: Job
    listen: str
    upstream: str | None = None  # the address to connect to, if it is known already
    standalone: bool = False
    last: bool = False  # no node of this run comes after it
    supervisor_pid: int = 0


@dataclass(frozen=True)
class Connect:
    upstream: str


@dataclass(frozen=True)
class Post:
    notice: dict[str, Any]  # a control message, as `encode_notice` gives it


@dataclass(frozen=True)
class Stop: ...


@dataclass(frozen=True)
class Listening:
    address: str


@dataclass(frozen=True)
class Compiling: ...


@dataclass(frozen=True)
class Remark:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class Status:
    summary: Outcome


@dataclass(frozen=True)
class Relayed:
    frame: str  # as `encode_frame` gives it


@dataclass(frozen=True)
class Printed:
    line: str  # for standard output


@dataclass(frozen=True)
class Heard:
    """As `Readings` gives it."""

    tag: str
    kind: str
    row: dict[str, Any]


@dataclass(frozen=True)
class Took:
    posts: int


class Failure(NamedTuple):
    kind: FailureKind
    text: str


@dataclass(frozen=True)
class Done:
    summary: Outcome | None
    failures: list[Failure]


Order = Launch | Connect | Post | Stop
Event = Listening | Compiling | Remark | Status | Relayed | Printed | Heard | Took | Done
_BY_NAME = {record.__name__: record for record in get_args(Order | Event)}


def encode_order(order: Order) -> bytes:
    return json.dumps([type(order).__name__, asdict(order)]).encode() + b"\n"


def decode_order(line: bytes) -> Order:
    name, fields = json.loads(line)
    if name == Launch.__name__:
        fields["job"] = Job(**fields["job"])
    return _BY_NAME[name](**fields)


def encode_event(event: Event) -> str:
    """What the process has cost so far goes along."""
    return json.dumps([type(event).__name__, vars(event), process_usage()], default=_plain)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def decode_event(line: bytes) -> tuple[Event, dict[str, Any]]:
    """The event, and its process's usage."""
    name, fields, usage = json.loads(line, parse_constant=lambda _: None)  # for NaN and infinity
    if name == Done.__name__:
        fields["failures"] = [Failure(*failure) for failure in fields["failures"]]
    return _BY_NAME[name](**fields), usage
