"""The HTML that the page and the report share. Whatever came from a tag, a file or a peer passes through `text`."""

import html
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any

from sdr.base.summary import Summary
from sdr.base.text import printable
from sdr.views.drawing.axes import Plot
from sdr.views.drawing.panels import PALE, SYMBOLS, TAG_MARKS, Panel
from sdr.views.history import History
from sdr.views.log import MOST_LINES
from sdr.views.numbers import number, short_name

_LONGEST_TEXT = 1000  # more than any tag's message needs
_COMMAND_STATES = {"waiting": "waits for its tag", "sent": "not acknowledged", "acknowledged": "✔ acknowledged"}


def static_text(name: str) -> str:
    return (files("sdr.views") / "static" / name).read_text("utf-8")


def text(words: object) -> str:
    shown = printable(str(words)[: _LONGEST_TEXT + 1])
    return html.escape(shown if len(shown) <= _LONGEST_TEXT else shown[:_LONGEST_TEXT] + "…")


def capital(title: str) -> str:
    return title[0].upper() + title[1:]


def figure(panel: Panel, legend_html: str, body_html: str, plot: Plot | None = None) -> str:
    return (
        f'<figure class="{"tall" if plot and plot.tall else ""}"><figcaption><h2>{text(panel.title)}</h2>'
        f'<span class="legend" id="legend-{panel.name}">{legend_html}</span></figcaption>'
        f'{body_html}<p class="remark" id="remark-{panel.name}">{text(plot.remark if plot else "")}</p>'
        f'<p class="help">{text(panel.help)}</p></figure>'
    )


def legend(panel: Panel, plot: Plot) -> str:
    labels = map(short_name, plot.traces.names) if plot.traces else []
    entries = [_key(mark.colour, mark.shape, label) for mark, label in zip(TAG_MARKS, labels, strict=False)]
    for layer in panel.layers:
        if label := plot.labels.get(layer.name, layer.label):
            entries.append(_key(PALE, "square", label) if layer.scale else _key(layer.colour, layer.kind, label))
        if layer.scale and plot.scale:
            bar = f'<i style="background:linear-gradient(to right,{",".join(layer.scale)})"></i>'
            entries.append(text(plot.scale[0]) + bar + text(plot.scale[1]))
    return " ".join(f"<span>{entry}</span>" for entry in entries)


def event_list(history: History, summary: Summary | None) -> str:
    lines, left_out = history.log.events(summary)
    rows = [(number(time_s, places=3), words) for time_s, words in lines]
    return _log_table(history, ("Time s", "Event"), rows, left_out, "event")


def message_list(history: History) -> str:
    entries, left_out = history.log.messages()
    rows = [(number(entry.time_s, places=3), entry.tag, entry.text) for entry in entries]
    return _log_table(history, ("Time s", "Tag", "Message"), rows, left_out, "message")


def command_list(history: History, summary: Summary | None) -> str:
    """Empty if there is no command."""
    if not summary or not (downlink := summary.get("downlink")) or not (commands := downlink["commands"]):
        return ""
    name = short_name if history.live else str
    rows = [(_COMMAND_STATES[each["state"]], name(each["id"]), each["text"]) for each in commands[-MOST_LINES:]]
    return _log_table(history, ("State", "Tag", "Command"), rows, len(commands) - len(rows), "command")


def table(
    titles: Sequence[str], rows: Iterable[Sequence[Any]], kind: str, row_ids: dict[int, str] | None = None
) -> str:
    head = "".join(f"<th>{text(title)}</th>" for title in titles)
    starts = {place: f'<tr id="{name}">' for place, name in (row_ids or {}).items()}
    body = "".join(
        starts.get(place, "<tr>") + "".join(f"<td>{text(cell)}</td>" for cell in row) + "</tr>"
        for place, row in enumerate(rows)
    )
    return f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def _log_table(history: History, titles: Sequence[str], rows: Sequence[Sequence[Any]], left_out: int, noun: str) -> str:
    """Newest first on the live page, and in order in a report."""
    note = f'<p class="left-out">{left_out:,} earlier {noun}{"s are" if left_out > 1 else " is"} left out.</p>'
    if history.live:
        return table(titles, rows[::-1], "log") + note * bool(left_out)
    return note * bool(left_out) + table(titles, rows, "log")


def _key(colour: str, kind: str, label: str) -> str:
    return f'<b style="color:{colour}">{SYMBOLS[kind]}</b>{text(label)}'
