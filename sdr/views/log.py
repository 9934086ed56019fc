"""The lists of messages and events. Each kind has its own room, so that a crowd's chatter pushes out no outage."""

import re
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from sdr.base.summary import Summary
from sdr.views.numbers import duration, number, short_name
from sdr.views.snapshot import LogEntry

MOST_LINES = 300  # of each kind
_TOGETHER_S = 0.1  # tags that arrive or leave within such a step share a line
_MOST_NAMED = 4
_DRAG_PAUSE_S = 1.0  # changes of one setting that follow more closely share a line
_VALUE = re.compile(r" = \S+")


class Listing(NamedTuple):
    """`left_out` counts the messages or events that are in none of the lines."""

    lines: list[tuple[float, str]]  # (time_s, text), the earliest first
    left_out: int


@dataclass
class _Group:
    first_s: float
    last: LogEntry
    count: int = 0
    tags: list[str] = field(default_factory=list)  # the first few

    def add(self, entry: LogEntry) -> None:
        self.first_s, self.last, self.count = min(self.first_s, entry.time_s), entry, self.count + 1
        if entry.tag and len(self.tags) < _MOST_NAMED:
            self.tags.append(entry.tag)

    @property
    def text(self) -> str:
        if self.last.kind == "change":
            steps = f", in {self.count} steps until {number(self.last.time_s, 's', places=2)}"
            return self.last.text + steps * (self.count > 1)
        if self.count == 1:
            return f"tag {self.tags[0]} {self.last.kind}"
        more = f" and {self.count - len(self.tags):,} more" * (self.count > len(self.tags))
        return f"{self.count:,} tags {self.last.kind}: {', '.join(map(short_name, self.tags))}{more}"


class Log:
    """Attributes:
    totals: how many entries of each kind there have been, by the receiver's own count: a snapshot may be lost.
    """

    def __init__(self) -> None:
        self.totals: dict[str, int] = {}
        self._messages: deque[LogEntry] = deque(maxlen=MOST_LINES)
        self._changes: deque[_Group] = deque(maxlen=MOST_LINES)
        self._presence: dict[tuple[str, float], _Group] = {}

    def add(self, entry: LogEntry) -> None:
        if entry.kind == "message":
            self._messages.append(entry)
        elif entry.kind == "change":
            self._drag_of(entry).add(entry)
        else:
            self._presence.setdefault((entry.kind, entry.time_s // _TOGETHER_S), _Group(entry.time_s, entry)).add(entry)
            if len(self._presence) > MOST_LINES:
                del self._presence[next(iter(self._presence))]

    @property
    def change_samples(self) -> list[int]:
        """Where each drag of a slider ended."""
        return [group.last.sample for group in self._changes]

    def messages(self) -> tuple[list[LogEntry], int]:
        """The last ones, the earliest first, and how many are left out."""
        return sorted(self._messages), self.totals.get("message", 0) - len(self._messages)

    def events(self, summary: Summary | None) -> Listing:
        """Arrivals, departures, changes, and the summary's outages."""
        groups = [*self._presence.values(), *self._changes]
        outages = summary["outages"] if summary else []
        lines = [(group.first_s, group.text) for group in groups]
        for outage in outages[-MOST_LINES:]:
            lasts = summary is not None and outage is outages[-1] and not summary["locked"]
            until = " so far" if lasts else f", until {number(outage['end_s'], 's', places=3)}"
            lines.append((outage["start_s"], f"outage of {duration(outage['end_s'] - outage['start_s'])}{until}"))
        logged = sum(count for kind, count in self.totals.items() if kind != "message")
        return Listing(sorted(lines), logged - sum(group.count for group in groups) + len(outages[:-MOST_LINES]))

    def _drag_of(self, entry: LogEntry) -> _Group:
        setting = _VALUE.sub("", entry.text)
        for group in reversed(self._changes):
            if entry.time_s - group.last.time_s < _DRAG_PAUSE_S and _VALUE.sub("", group.last.text) == setting:
                return group
        self._changes.append(_Group(entry.time_s, entry))
        return self._changes[-1]
