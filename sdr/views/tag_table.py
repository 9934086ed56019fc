"""The table of tags, for the terminal, the page and the report. Its cells are raw text, which the caller makes safe."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dsp.waveform.tag.modulation import TagModulation
from sdr.base.tag_summary import TagSummary, address_of, name_of, order_of
from sdr.views.numbers import UNKNOWN, number, percent, rate

Columns = dict[str, Callable[[TagSummary], str]]  # by title

_LEVEL_ERROR_DB = 1.0  # among tags that are all as close as this, the weakest would be one by chance
_PHASE_KEYED = {modulation.value for modulation in TagModulation if modulation.phase_keyed}
_MESSAGE = "last message"  # the last column, always
_ADDRESS = re.compile(r"(\d{1,5})(?:@(-?\d+))?")


class Errors(NamedTuple):
    """One kind of error: its names, and its keys in a tag's summary and in the `recent` there."""

    title: str
    short_title: str
    errors: str
    trials: str

    def pooled(self, tags: Sequence[TagSummary], *, recent: bool = False) -> tuple[int, int]:
        """(errors, trials) of these tags together."""
        scores: list[Any] = [tag["recent"] if recent else tag for tag in tags]
        errors, trials = (sum(score[key] for score in scores) for key in (self.errors, self.trials))
        return errors, trials

    def text(self, tags: Sequence[TagSummary], *, recent: bool = False) -> str:
        errors, trials = self.pooled(tags, recent=recent)
        return rate(errors / trials if trials else None)


@dataclass
class Sheet:
    """The whole table, as the page and the report show it.

    Attributes:
        names: [row], each tag's ID or else its address.
        weakest: its name and its level, unless all are alike.
    """

    titles: list[str]
    rows: list[list[str]]
    names: list[str]
    weakest: tuple[str, str] | None


MISSES = Errors("miss rate", "misses", "misses", "ones")
FALSE_ALARMS = Errors("false alarms", "alarms", "false_alarms", "zeros")
BIT_ERRORS = Errors("tag BER", "BER", "bit_errors", "bits")


def is_phase_keyed(tag: TagSummary) -> bool:
    return tag["modulation"] in _PHASE_KEYED


def was_heard(tag: TagSummary) -> bool:
    return bool(tag["present"]) or tag["last_heard_s"] is not None


def fell_silent(tag: TagSummary) -> bool:
    """A tag that only sends its ID is silent by design, so its `present` is None."""
    return was_heard(tag) and tag["present"] is False


def count_heard(tags: Sequence[TagSummary]) -> int:
    """Those that are present, or whose ID was read."""
    return sum(was_heard(tag) and not fell_silent(tag) for tag in tags)


def name_order(name: str) -> tuple[bool, int, int, str]:
    """Addresses by their numbers, and then IDs."""
    address = _ADDRESS.fullmatch(name)
    return (False, int(address[1]), int(address[2] or 1), name) if address else (True, 0, 0, name)


def sheet_of(tags: Sequence[TagSummary], columns: Columns, *, recent: bool) -> Sheet:
    """A column in which no tag has a figure is left out."""
    tags = sorted(tags, key=order_of)
    cells = {title: [*map(cell, tags)] for title, cell in columns.items()}
    cells = {title: column for title, column in cells.items() if set(column) != {UNKNOWN} or title == _MESSAGE}
    titles = [title[0].upper() + title[1:] for title in cells]
    return Sheet(titles, [*map(list, zip(*cells.values(), strict=True))], [*map(name_of, tags)], _weakest(tags, recent))


def kinds_of_error(tags: Sequence[TagSummary]) -> list[Errors]:
    """Those that these tags can make."""
    keyed = {is_phase_keyed(tag) for tag in tags if not tag.get("id")}  # only fixed tags are scored bit by bit
    if tags and not keyed:
        return []
    return ([] if keyed == {True} else [MISSES, FALSE_ALARMS]) + ([BIT_ERRORS] if True in keyed else [])


def live_columns(tags: Sequence[TagSummary], more: Columns | None = None) -> Columns:
    """How each tag is doing now, beside its totals, with `more` before the last message."""
    columns = _name_columns(tags) | {"level dB": _level_now} | _snr_column(tags)
    for kind in kinds_of_error(tags):
        columns[f"{kind.short_title} now"] = _rate_cell(kind, recent=True)
        columns[f"{kind.short_title} total"] = _rate_cell(kind, recent=False)
    return columns | (more or {}) | _last_columns(tags)


def whole_columns(tags: Sequence[TagSummary], more: Columns | None = None) -> Columns:
    """Of the whole reception, with `more` before the last message."""
    columns: Columns = {
        **_name_columns(tags),
        "level dB": _mean_level,
        **_snr_column(tags),
        **{kind.title: _rate_cell(kind, recent=False) for kind in kinds_of_error(tags)},
        **delivery_columns(),
    }
    return columns | (more or {}) | _last_columns(tags)


def kind_of(tag: TagSummary) -> str:
    return UNKNOWN if tag["modulation"] is None else tag["modulation"] + ("" if tag["fec"] == "none" else "+fec")


def delivery_columns() -> Columns:
    return {"delivered": lambda tag: percent(tag["delivery_ratio"]), "messages": _message_count}


def _message_count(tag: TagSummary) -> str:
    """What was due shows more losses than the sequence numbers do, where it is known."""
    delivered, due = tag["delivered_packets"], tag["due_packets"]
    lost = due - delivered if due else tag["lost_packets"]
    return f"{delivered:,}" + (f" ({lost:,} lost)" if lost else "")


def _weakest(tags: Sequence[TagSummary], recent: bool) -> tuple[str, str] | None:
    """Of those whose level is known. If `recent`, it is their level now, and a tag that fell silent has none."""
    levels_db = {name_of(tag): level_db for tag in tags if (level_db := _level_db(tag, recent)) is not None}
    if not levels_db or max(levels_db.values()) - min(levels_db.values()) < _LEVEL_ERROR_DB:
        return None
    name = min(levels_db, key=levels_db.__getitem__)
    return name, number(levels_db[name], "dB")


def _name_columns(tags: Sequence[TagSummary]) -> Columns:
    columns: Columns = {"ID": lambda tag: tag.get("id") or UNKNOWN} if any(tag.get("id") for tag in tags) else {}
    return columns | {"code": lambda tag: UNKNOWN if tag["code"] is None else address_of(tag).name}


def _level_db(tag: TagSummary, recent: bool) -> float | None:
    """A tag that sends only its ID has just the level of its last reply."""
    return tag["level_db"] if recent or tag["present"] is None else tag["mean_level_db"]


def _level_now(tag: TagSummary) -> str:
    return "silent" if tag["present"] is False else number(_level_db(tag, recent=True))


def _mean_level(tag: TagSummary) -> str:
    return number(_level_db(tag, recent=False)) if was_heard(tag) else "silent"


def _commands(tag: TagSummary) -> str:
    counts = tag.get("downlink")
    return f"{counts['acknowledged']:,} of {counts['sent']:,}" if counts and counts["sent"] else UNKNOWN


def _rate_cell(kind: Errors, *, recent: bool) -> Callable[[TagSummary], str]:
    def cell(tag: TagSummary) -> str:
        score: Any = tag["recent"] if recent else tag
        return rate(score[kind.errors] / score[kind.trials] if score[kind.trials] else None)

    return cell


def _snr_column(tags: Sequence[TagSummary]) -> Columns:
    return {"SNR dB": lambda tag: number(tag["snr_db"])} if any(map(is_phase_keyed, tags)) else {}


def _last_columns(tags: Sequence[TagSummary]) -> Columns:
    columns: Columns = {}
    if not all(tag["listed"] for tag in tags):
        columns["found at"] = lambda tag: UNKNOWN if tag["listed"] else number(tag["first_heard_s"], "s", places=2)
        columns["kind"] = kind_of
    if any(map(fell_silent, tags)):
        columns["heard until"] = lambda tag: number(tag["last_heard_s"], "s") if fell_silent(tag) else UNKNOWN
    if any(_commands(tag) != UNKNOWN for tag in tags):
        columns["commands acked"] = _commands
    return columns | {_MESSAGE: lambda tag: tag["last_message"] or ""}
