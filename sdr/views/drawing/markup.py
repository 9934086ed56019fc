"""The HTML that the page and the report share. Whatever came from a tag, a file or a peer passes through `text`."""

import html
from collections.abc import Callable, Iterable, Sequence
from importlib.resources import files
from typing import Any, cast

from sdr.base.summary import Summary
from sdr.base.tag_summary import TagSummary, address_of
from sdr.pipeline.pace import MAX_LAG_S
from sdr.views.drawing.panels import PALE, Panel
from sdr.views.drawing.plots import Plot
from sdr.views.history import History
from sdr.views.terminal_text import payload_words, printable

_SYMBOLS = {
    "line": "━",
    "dashes": "╍",
    "marks": "┃",
    "circle": "●",
    "triangle": "▲",
    "square": "■",
    "diamond": "◆",
    "inverted_triangle": "▼",
    "plus": "✚",
}
_LONGEST_TEXT = 1000  # more than any tag's message needs
_MOST_NOTICES = 24
_UNKNOWN = "\N{EN DASH}"
_NO_SUMMARY = cast(Summary, {})  # before the first one comes


def static_text(name: str) -> str:
    return (files("sdr.views") / "static" / name).read_text("utf-8")


def text(words: object) -> str:
    shown = printable(str(words)[: _LONGEST_TEXT + 1])
    return html.escape(shown if len(shown) <= _LONGEST_TEXT else shown[:_LONGEST_TEXT] + "…")


def state(words: str, good: bool | None) -> str:
    """A badge whose sign says what its colour says."""
    kind, sign = {True: ("good", "✔"), False: ("bad", "▲"), None: ("idle", "■")}[good]
    return f'<span class="badge {kind}">{sign} {text(words)}</span>'


def final_state(summary: Summary | None) -> str:
    if summary and not summary["frames"]:
        return state("No frame found", False)
    return state("Failed", False) if summary and summary["error"] else state("Ended", None)


def tiles(summary: Summary | None, *, recent: bool) -> str:
    """The main figures. The link's are those of the last frames if `recent`, and else the means."""
    summary = summary or _NO_SUMMARY
    link = (summary["recent"] if summary.get("locked") else _NO_SUMMARY) if recent else summary
    tags, primary, cfo_hz = summary.get("tags", []), summary.get("primary", {}), link.get("cfo_hz")
    misses, ones, alarms, zeros = (sum(tag[key] for tag in tags) for key in ("misses", "ones", "false_alarms", "zeros"))
    figures = [
        ("snr", "SNR", _number(link.get("snr_db"), ".1f", " dB")),
        ("offset", "Carrier offset", _number(cfo_hz and cfo_hz / 1e3, "+z.1f", " kHz")),
        ("clock", "Clock", _number(link.get("clock_ppm"), "+z.1f", " ppm")),
        ("heard", "Tags heard", f"{sum(tag['present'] for tag in tags)} of {len(tags)}" if tags else _UNKNOWN),
        ("ber", "Primary BER", _rate(primary.get("ber"))),
        ("pmd", "Tag misses", _rate(misses / ones if ones else None)),
        ("pfa", "False alarms", _rate(alarms / zeros if zeros else None)),
        ("frames", "Frames", _number(summary.get("frames"), ",")),
        ("lost", "Lost samples", _number(summary.get("lost_samples"), ",")),
    ]
    return "".join(f'<div><dt>{label}</dt><dd id="tile-{name}">{value}</dd></div>' for name, label, value in figures)


def notices(summary: Summary | None) -> str:
    """What is wrong, and then whatever else the terminal would say, such as that the tag radio is aligned."""
    summary = summary or _NO_SUMMARY
    error, diagnosis = summary.get("error"), summary.get("diagnosis")
    problems = [error, None if diagnosis and diagnosis in (error or "") else diagnosis, *summary.get("warnings", ())]
    remarks = list(summary.get("notices", ()))
    alignment = summary.get("reports", {}).get("bd", {}).get("alignment")
    if isinstance(alignment, dict) and not alignment.get("aligned"):
        problems, remarks = remarks + problems, []
    if (pace := summary.get("real_time")) and pace["lag_ms"] > 1e3 * MAX_LAG_S and not summary["warnings"]:
        problems.append(f"rx is {pace['lag_ms'] / 1e3:.1f} s behind real time. Close other programs.")
    if payload := summary.get("payload"):
        remarks.append(f"Payload: {payload_words(payload)}.")
    lines = [f'<p class="problem">{text(problem)}</p>' for problem in problems if problem]
    return "".join([*lines, *(f"<p>{text(remark)}</p>" for remark in remarks)][:_MOST_NOTICES])


def figure(panel: Panel, legend_html: str, body_html: str, remark: str = "") -> str:
    return (
        f'<figure class="{panel.name}"><figcaption><h2>{text(panel.title)}</h2>'
        f'<span class="legend" id="legend-{panel.name}">{legend_html}</span></figcaption>'
        f'{body_html}<p class="remark" id="remark-{panel.name}">{text(remark)}</p></figure>'
    )


def legend(panel: Panel, plot: Plot) -> str:
    entries = []
    for layer in panel.layers:
        if label := plot.labels.get(layer.name, layer.label):
            colour, symbol = (PALE, "█") if layer.kind == "image" else (layer.colour, _SYMBOLS[layer.kind])
            entries.append(f'<b style="color:{colour}">{symbol}</b>{text(label)}')
        if layer.scale and plot.scale:
            bar = f'<i style="background:linear-gradient(to right,{",".join(layer.scale)})"></i>'
            entries.append(text(plot.scale[0]) + bar + text(plot.scale[1]))
    return " ".join(f"<span>{entry}</span>" for entry in entries)


def tag_table(summary: Summary | None, *, wide: bool) -> str:
    columns: dict[str, Callable[[TagSummary], object]] = {
        "Code": lambda tag: address_of(tag).name,
        "Level dB": lambda tag: _number(tag["level_db"], ".1f") if tag["present"] else "silent",
        "Misses": lambda tag: _rate(tag["pmd"]),
        "False alarms" if wide else "False al.": lambda tag: _rate(tag["pfa"]),
    }
    if wide:
        columns |= {
            "Timing error µs": lambda tag: _number(tag["timing_error_us"], "+z.1f"),
            "Frequency error Hz": lambda tag: _number(tag["frequency_error_hz"], "+z.1f"),
            "Messages": lambda tag: tag["delivered_packets"],
            "Lost": lambda tag: tag["lost_packets"],
        }
    columns["Last message"] = lambda tag: tag["last_message"] or ""
    tags = sorted((summary or _NO_SUMMARY).get("tags", []), key=address_of)
    return table(list(columns), ([cell(tag) for cell in columns.values()] for tag in tags), "tags")


def event_table(history: History) -> str:
    """Newest first on the live page, and in order in a report."""
    rows = [
        (f"{history.seconds(sample):.2f}", "change" if tag is None else f"tag {tag}", words)
        for sample, tag, words in sorted(history.events, key=lambda event: event[0], reverse=history.live)
    ]
    return table(("Time s", "From", "New message or setting"), rows, "events")


def table(titles: Sequence[str], rows: Iterable[Sequence[Any]], kind: str) -> str:
    head = "".join(f"<th>{text(title)}</th>" for title in titles)
    body = "".join("<tr>" + "".join(f"<td>{text(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def _number(value: float | None, form: str, unit: str = "") -> str:
    return _UNKNOWN if value is None else format(value, form) + unit


def _rate(rate: float | None) -> str:
    return _number(rate, ".1e" if rate and rate < 0.01 else ".2g").replace("e-0", "e-")
