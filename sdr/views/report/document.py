"""`--report`: a whole reception as one HTML file, with no script and nothing to fetch."""

import base64
import html
import json
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import yaml

from sdr.base.privacy import without_folders
from sdr.base.summary import Summary, finite
from sdr.base.text import printable
from sdr.config import Config
from sdr.outputs.paths import REPORT_START
from sdr.views.drawing import header, markup
from sdr.views.drawing.panels import PANELS, TAG_MARKS
from sdr.views.drawing.plots import plots
from sdr.views.history import History
from sdr.views.numbers import number
from sdr.views.report.pictures import picture
from sdr.views.tag_table import Columns, Sheet, is_phase_keyed, kind_of, name_order, sheet_of, whole_columns
from sdr.views.terminal_text import summary_facts

_MOST_LISTING_BYTES = 500_000  # each of the two, so that the file stays small
_MOST_UPRIGHT_COLUMNS = 13  # a wider table is printed in landscape
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report_html(
    title: header.Title, history: History, summary: Summary, config: Config, facts: Mapping[str, Any]
) -> bytes:
    """`facts` say where the signal came from, each under its label. Those that are None are left out.

    Reports get passed around, so they name no host and no folder of this machine.
    """
    settings = {key: value for key, value in config.to_dict().items() if key != "links"}
    title = title._replace(what=without_folders(title.what))
    summary, settings, facts = without_folders((finite(summary), settings, dict(facts)))
    return REPORT_START + _body(title, history, summary, settings, facts).encode()


def _body(
    title: header.Title, history: History, summary: Summary, settings: Mapping[str, Any], facts: Mapping[str, Any]
) -> str:
    facts = {**summary_facts(summary), **facts, "Made by": f"ofc-backscatter {version('ofc-backscatter')}"}
    known = [(label, fact) for label, fact in facts.items() if fact is not None]
    sheet, commands = _tag_sheet(history, summary), markup.command_list(history, summary)
    return f"""
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
{title.tab_html()}<link rel="icon" href="data:,">
<style>{markup.static_text("style.css")}</style></head>
<body class="report">
<header>{title.lead_html(header.final_state(summary, history.planned_s))}
<dl id="tiles">{header.tiles(summary, recent=False)}</dl></header>
<div id="notices">{header.notices(summary)}{_weakest_notice(sheet)}</div>
<main><div class="plots">{_figures(history, sheet)}</div>
{_tag_section(sheet)}
<section><h2>The reception</h2>{markup.table(("Fact", "Value"), known, "facts")}</section>
{f'<section id="commands"><h2>Commands</h2>{commands}</section>' if commands else ""}
<div class="pair"><section id="events"><h2>Events</h2>{markup.event_list(history, summary)}</section>
<section id="messages"><h2>New messages</h2>{markup.message_list(history)}</section></div>
<p class="on-paper">The whole summary and the config are not printed. They are at the end of the HTML file.</p>
{_listing("Summary", _summary_text(summary))}
{_listing("Config", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120))}
</main></body></html>
"""


def _figures(history: History, sheet: Sheet) -> str:
    drawn, figures = plots(history, _spread_of_tags(history, sheet)), []
    for panel in (panel for panel in PANELS if panel.name in drawn):
        plot = drawn[panel.name]
        source = "data:image/svg+xml;base64," + base64.b64encode(picture(panel, plot)).decode()
        description = markup.text(f"{panel.title}: {panel.y_label} against {panel.x_label}")
        image = f'<img alt="{description}" src="{source}">'
        figures.append(markup.figure(panel, markup.legend(panel, plot), image, plot))
    return "".join(figures)


def _spread_of_tags(history: History, sheet: Sheet) -> list[str]:
    """As many tags as one plot has room for: all, or else an even choice from the strongest to the weakest."""
    names = list(history.column_of)
    if len(names) > len(TAG_MARKS):
        ranked = [names[column] for column in np.argsort(-history.tags.values[:, 0].sum(0), kind="stable")]
        ranked.sort(key=lambda name: sheet.weakest is not None and name == sheet.weakest[0])
        names = [ranked[round(place)] for place in np.linspace(0, len(ranked) - 1, len(TAG_MARKS))]
    return sorted(names, key=name_order)


def _tag_sheet(history: History, summary: Summary) -> Sheet:
    tags = history.whole_tags(summary)
    more: Columns = {
        "timing error µs": lambda tag: number(tag["timing_error_us"], signed=True),
        "freq. error Hz": lambda tag: number(tag["frequency_error_hz"], signed=True),
    }
    if any(map(is_phase_keyed, tags)):
        more["kind"] = kind_of
    return sheet_of(tags, whole_columns(tags, more), recent=False)


def _weakest_notice(sheet: Sheet) -> str:
    if not sheet.weakest:
        return ""
    name, level = map(markup.text, sheet.weakest)
    return f'<p>The weakest tag is <a href="#weakest">{name}</a>, at {level}.</p>'


def _tag_section(sheet: Sheet) -> str:
    row_ids = {sheet.names.index(sheet.weakest[0]): "weakest"} if sheet.weakest else {}
    wide = ' class="wide"' * (len(sheet.titles) > _MOST_UPRIGHT_COLUMNS)
    table = markup.table(sheet.titles, sheet.rows, "tags", row_ids)
    return f'<section id="tags"{wide}><h2>Tags, over the whole reception</h2>{table}</section>'


def _summary_text(summary: Summary) -> str:
    """JSON with a line for each key and each tag. The tags come last, since a long listing is cut short."""
    lines = [f' "{key}": {json.dumps(value)},' for key, value in summary.items() if key != "tags"]
    tags = ",\n".join(f"  {json.dumps(tag)}" for tag in summary["tags"])
    return "\n".join(["{", *lines, ' "tags": [', tags, " ]", "}"])


def _listing(title: str, content: str) -> str:
    lines, room = [], _MOST_LISTING_BYTES
    for line in content.split("\n"):
        lines.append(html.escape(printable(line[:_MOST_LISTING_BYTES]), quote=False))
        if (room := room - len(lines[-1].encode()) - 1) < 0:
            lines[-1] = "… The rest is left out, to keep this file small."
            break
    body = "\n".join(lines)
    return f'<details><summary>{title}</summary><pre id="{title.lower()}">{body}</pre></details>'
