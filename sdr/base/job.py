"""What a command asks for, beside its config."""

from dataclasses import dataclass, field, fields
from typing import Any

STANDARD_OUTPUT = "-"  # in the place of a table's file


@dataclass(frozen=True)
class Job:
    """The flags of `run`, `tx`, `bd`, `rx` and `replay`. It reaches each process as JSON, so keep to plain values."""

    seconds: float | None = None  # None: until the payload is through, or without one until stopped
    payload: str | None = None
    payload_out: str | None = None
    bits: str | None = None
    record: str | None = None
    note: str | None = None
    force: bool = False
    keys: str | None = None
    insecure: bool = False
    publish: str | None = None
    mqtt: str | None = field(default=None, repr=False)  # it may hold a password
    downlink: str | None = None
    to_gnuradio: str | None = None
    from_gnuradio: str | None = None
    messages: str | None = None
    frames: str | None = None
    tags: str | None = None
    events: str | None = None
    append: bool = False
    with_channel: bool = False
    record_format: str = "cf32"
    view: bool = False
    report: str | None = None
    feeds: tuple[str, ...] = ()  # where rx sends snapshots for the page and the report
    relay: bool = False  # rx hands each frame to the supervisor, for the Python API
    print_messages: bool = False  # rx hands the supervisor a line for each message

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Job":
        """From those of a command's options that have a field's name."""
        return cls(**{each.name: options[each.name] for each in fields(cls) if each.name in options})

    @property
    def prints_table(self) -> bool:
        return STANDARD_OUTPUT in (self.messages, self.frames)
