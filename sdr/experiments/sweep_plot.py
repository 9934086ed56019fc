"""A sweep's plot: the first key along x, a line for each combination of the others, a panel for each metric."""

import math
import re
import textwrap
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsp.waveform.address import Address
from sdr.base.errors import InputError
from sdr.base.text import printable
from sdr.config.syntax.fields import METRE_UNITS, parse_number
from sdr.config.syntax.words import shown
from sdr.experiments.grid import NOTES, Point
from sdr.experiments.metrics import ALOHA, BIT_RATES, LABELS, OF_TAGS, POOLED, RATES, SHARES, TIMES, code_cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = list[dict[str, Any]]

ROC = "roc"

_LABELS = LABELS | {ROC: "Detection rate"}
_OF_TAGS = (*OF_TAGS, ROC)
_DEFAULTS = ("pmd", "pfa", "tag_ber", "ber", "decided_share")
_KEY_LABELS = {
    "distance_m": "Distance (m)",
    "channel.snr_db": "SNR of the direct link (dB)",
    "tags.*.level_db": "Tags against the direct link (dB)",
    "tags.*.wake_up.delay_correction_us": "Tags' delay correction (\N{MICRO SIGN}s)",
    "waveform.codes": "Codes",
    "waveform.code_length": "Code length (chips)",
    "site.eirp_dbm": "Transmit power, EIRP (dBm)",
    "crowds.0.count": "Number of tags",
    "access.addresses": "Addresses",
    "detector.kind": "Detector",
    "detector.pfa": "Wanted false-alarm rate",
}
_UNITS = {  # by the end of a key; the first that fits
    **{"_hz_s": "Hz/s", "_ppm_s": "ppm/s", "_m_s": "m/s", "_s": "s", "_us": "\N{MICRO SIGN}s", "_ns": "ns"},
    **{"_db": "dB", "_dbc": "dBc", "_dbm": "dBm", "_dbi": "dBi", "_deg": "degrees", "ppm": "ppm", "_ohm": "ohm"},
    **{"_hz": "Hz", "carrier": "Hz", "spacing": "Hz", "position": "m", "positions": "m", "moves_to": "m"},
}
_THEORY: dict[str, Any] = {"linestyle": "--", "linewidth": 0.8}
_BASELINE: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2}
_LINE_STYLES = ("-", ":", "-.")
_NUDGE = 0.012  # of the x axis
_MOST_PANELS, _PANELS_A_PAGE, _MOST_IN_LEGEND = 16, 5, 24


class SweepPlot(NamedTuple):
    metric: str
    code: int | str | None


def parse_plots(options: Sequence[str], addresses: Collection[Address]) -> list[SweepPlot]:
    """Each option is a list such as `pfa,pmd:2`; after a colon comes one tag's address."""
    choices = {metric: _pooled(metric) for metric in _LABELS}
    choices |= {
        f"{metric}:{tag.name}": SweepPlot(metric, code_cell(tag.name)) for metric in _OF_TAGS for tag in addresses
    }
    names = list(dict.fromkeys(name.strip().lower() for option in options for name in option.split(",")))
    if unknown := [name for name in names if name not in choices]:
        raise InputError(
            f"--plot has {shown(unknown[0])}. Choose from {', '.join(_LABELS)}. "
            "For one tag alone, add an address that the config lists, as in pmd:1 or pmd:5@-3."
        )
    if len(names) > _MOST_PANELS:
        raise InputError(f"--plot has {len(names)} metrics. Give at most {_MOST_PANELS}.")
    return [choices[name] for name in names]


def draw(
    points: Sequence[Point], rows: Rows, curves: Rows, plots: Sequence[SweepPlot], path: Path, caption: str
) -> str | None:
    """A PNG for the screen at `path`, and beside it a PDF of one column. `curves` are the rows of the ROC curves."""
    from sdr.experiments.plotting import PRINT_DPI, add_footer, print_style, save, save_pages

    plots = plots or _default_plots(rows, points[0])
    pages = [plots[first : first + _PANELS_A_PAGE] for first in range(0, len(plots), _PANELS_A_PAGE)]
    with print_style():
        picture = _figure(points, rows, curves, plots, columns=min(len(plots), 2))
        note = " Bars: 95% intervals. Arrows: upper limits, where no event was seen."
        add_footer(picture, printable(caption) + note)
        kept = save(picture, path, dpi=PRINT_DPI)
        printed = (_figure(points, rows, curves, page, columns=1) for page in pages)
        return save_pages(printed, path.with_suffix(".pdf")) or kept


def _figure(points: Sequence[Point], rows: Rows, curves: Rows, plots: Sequence[SweepPlot], columns: int) -> "Figure":
    from sdr.experiments.plotting import COLUMN_IN, panels

    keys, lines = list(points[0].values), math.ceil(len(plots) / columns)
    figure, axes = panels(lines, columns, COLUMN_IN * columns, 0.6 + lines * (1.65 if lines > 2 else 2.2))
    shared_legend = None
    for panel, plot in zip(axes, plots, strict=False):
        if plot.metric == ROC:
            _draw_roc(panel, plot, [row for row in curves if row["code"] == plot.code], points)
        else:
            _draw_panel(panel, plot, [row for row in rows if _is_drawn(row, [plot])], points)
            shared_legend = shared_legend or panel
    for panel in axes[len(plots) :]:
        panel.set_visible(False)
    if shared_legend:
        drawn = [row for row in rows if _is_drawn(row, plots)]
        _legend(figure, shared_legend, keys[1:], drawn, columns, loc="outside upper center")
    return figure


def _is_drawn(row: dict[str, Any], plots: Sequence[SweepPlot]) -> bool:
    return SweepPlot("time_to_99_s" if row["metric"] == ALOHA else row["metric"], row["code"]) in plots


def _legend(on: "Figure | Axes", panel: "Axes", keys: list[str], rows: Rows, columns: int, **place: Any) -> None:
    """Of the panel's lines, each of which stands for some values of `keys`."""
    from matplotlib.lines import Line2D

    handles, labels = panel.get_legend_handles_labels()
    with_theory = {row.get("metric") for row in rows if row["theory"] is not None}
    if not keys and with_theory:
        handles, labels = handles[:1], ["measured"]
    elif not keys or len(labels) > _MOST_IN_LEGEND:
        handles, labels, keys = [], [], []
    if with_theory - {ALOHA}:
        handles, labels = [*handles, Line2D([], [], color="0.3", **_THEORY)], [*labels, "theory"]
    if ALOHA in with_theory:
        handles, labels = [*handles, Line2D([], [], color="0.3", **_BASELINE)], [*labels, "ALOHA, one address"]
    if labels:
        across = max(1, columns * 56 // (8 + max(map(len, labels))))
        if sum(8 + len(label) for label in labels) <= columns * 56:
            across = len(labels)
        title = textwrap.fill(", ".join(map(_key_label, keys)), 60 * columns)
        legend = on.legend(handles, labels, title=title, ncols=across, **place)
        for text in legend.get_texts():
            text.set(text=text.get_text().strip(), parse_math=False)


def _style(number: int, values: Iterable[Any]) -> dict[str, Any]:
    from sdr.experiments.plotting import COLOURS, MARKERS

    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": MARKERS[number % len(MARKERS)],
        "linestyle": _LINE_STYLES[number // len(COLOURS) % len(_LINE_STYLES)],
        "label": " " + ", ".join(map(_text, values)),  # matplotlib hides a label that starts with _
    }


def _draw_roc(panel: "Axes", plot: SweepPlot, rows: Rows, points: Sequence[Point]) -> None:
    """A curve for each point."""
    from sdr.experiments.plotting import error_bars, log_axis

    panel.set(xlabel="False-alarm rate, as measured", ylabel=_y_label(plot))
    log_axis(panel, "x")
    for number, point in enumerate(points):
        if line := [row for row in rows if row["point"] == number and row["pfa"]]:
            style, columns = _style(number, point.values.values()), ("pfa", "pd", "pd_low", "pd_high", "theory")
            pfa, pd, low, high, theory = (np.array([row[name] for row in line], float) for name in columns)
            error_bars(panel, pfa.tolist(), pd.tolist(), low.tolist(), high.tolist(), **style)
            panel.plot(pfa, theory, color=style["color"], **_THEORY)
    _legend(panel, panel, list(points[0].values), rows, 1, loc="lower center", bbox_to_anchor=(0.45, 1))
    if not rows:
        panel.text(0.5, 0.5, "not measured", transform=panel.transAxes, ha="center")


def _draw_panel(panel: "Axes", plot: SweepPlot, rows: Rows, points: Sequence[Point]) -> None:
    from matplotlib.ticker import EngFormatter

    from sdr.experiments.plotting import error_bars, label_two_decades, log_axis

    x_key, *others = points[0].values or [""]
    panel.set(xlabel=_key_label(x_key), ylabel=_y_label(plot))
    if plot.metric in (*RATES, "time_to_99_s"):
        log_axis(panel, "y")
    elif plot.metric in SHARES:
        panel.set_ylim(-0.03, 1.03)
    elif plot.metric in BIT_RATES:
        panel.yaxis.set_major_formatter(EngFormatter())
    places = _set_x_axis(panel, list(dict.fromkeys(point.values.get(x_key, "") for point in points)))
    first, last, logarithmic = min(places.values()), max(places.values()), panel.get_xscale() == "log"
    combinations = dict.fromkeys(tuple(point.values[key] for key in others) for point in points)
    theories = []
    for number, combination in enumerate(combinations):
        line = [row for row in rows if tuple(row[key] for key in others) == combination]
        line.sort(key=lambda row: places[row.get(x_key, "")])
        baseline = [row["theory"] for row in line if row["metric"] == ALOHA]
        line = [row for row in line if row["metric"] != ALOHA]
        value, low, high = ([row.get(name) for row in line] for name in ("value", "low", "high"))
        # The arrows of rates of 0 stand a hair apart, or they would hide each other.
        nudge = _NUDGE * (number - (len(combinations) - 1) / 2) / max(1, len(combinations) / 4)
        x, style = [places[row.get(x_key, "")] for row in line], _style(number, combination)
        nudged = [at * (last / first) ** nudge if logarithmic else at + (last - first) * nudge for at in x]
        shown_x = [aside if row.get("events") == 0 else at for row, at, aside in zip(line, x, nudged, strict=True)]
        error_bars(panel, shown_x if plot.metric in RATES else x, value, low, high, **style)
        theories.append((x, np.array([row["theory"] for row in line], float), style["color"]))
        if baseline:
            panel.plot(x, np.array(baseline, float), color="0.3", **_BASELINE)
    lowest_measured = panel.get_ylim()[0]
    for x, theory, colour in theories:
        panel.plot(x, theory, color=colour, **_THEORY, marker="_" if len(x) == 1 else "", markersize=12)
    if plot.metric in RATES and panel.get_ylim()[0] < lowest_measured / 10:  # theory falls far below what can be seen
        panel.set_ylim(lowest_measured / 10, min(panel.get_ylim()[1], 1.5))
    if panel.get_yscale() == "log":
        label_two_decades(panel, ceiling=1 if plot.metric in RATES else math.inf)
    elif plot.metric in TIMES:
        panel.set_ylim(0, 1.1 * panel.get_ylim()[1])
    if all(row["value"] is None for row in rows):
        panel.text(0.5, 0.5, "not measured", transform=panel.transAxes, ha="center")


def _y_label(plot: SweepPlot) -> str:
    return textwrap.fill(_LABELS[plot.metric] + (f", tag {plot.code}" if plot.code not in (None, POOLED) else ""), 27)


def _key_label(key: str) -> str:
    """With the unit that its name ends in.

    >>> _key_label("channel.drift_hz_s"), _key_label("tags.0.position.x"), _key_label("detector.kind")
    ('channel.drift_hz_s (Hz/s)', 'tags.0.position.x (m)', 'Detector')
    """
    name = re.sub(r"(\.(\d+|[xyz*]))+$", "", key)
    unit = next((unit for end, unit in _UNITS.items() if name.endswith(end)), None)
    return _KEY_LABELS.get(key, f"{key} ({unit})" if unit else key)


def _set_x_axis(panel: "Axes", values: list[Any]) -> dict[Any, float]:
    """Return where each value lies. Numbers that span a wide ratio get a log axis, and words are evenly spaced."""
    from sdr.experiments.plotting import log_axis

    if numbers := _as_numbers(values):
        ordered = sorted(numbers)
        if len(values) > 2 and ordered[0] > 0 and ordered[-1] - ordered[-2] > 3 * (ordered[1] - ordered[0]):
            log_axis(panel, "x")
        if len(values) <= 9:
            panel.set_xticks(numbers, [_text(value).replace("-", "\N{MINUS SIGN}") for value in values])
            panel.set_xticks([], minor=True)
            panel.tick_params("x", labelsize="medium")
        return dict(zip(values, numbers, strict=True))
    panel.set_xticks(range(len(values)), map(_text, values), parse_math=False, rotation=30 * (len(values) > 4))
    return {value: place for place, value in enumerate(values)}


def _as_numbers(values: list[Any]) -> list[float] | None:
    """The values if they are numbers, or the one number in which lists such as positions differ.

    >>> _as_numbers(["[0, 1]", "[0, 2.5]"]), _as_numbers(["[0, 1]", "[1, 2]"]), _as_numbers([1, "null"])
    ([1.0, 2.5], None, None)
    """
    if all(type(value) in (int, float) for value in values):
        return values
    if not all(str(value).startswith("[") for value in values):
        return None
    try:
        lists = [[parse_number(item, METRE_UNITS) for item in value.strip("[]").split(",")] for value in values]
        differing = [column for column in zip(*lists, strict=True) if len(set(column)) > 1]
    except ValueError:
        return None
    return list(differing[0]) if len(differing) == 1 else None


def _default_plots(rows: Rows, point: Point) -> list[SweepPlot]:
    """Without the truth there is no miss rate, and the share of ones stands in. Placed tags show delivery."""
    measured = {row["metric"] for row in rows if row["value"] is not None}
    wanted: Sequence[str] = _DEFAULTS if measured & {"pmd", "pfa", "tag_ber"} else ("ones_share", *_DEFAULTS)
    if point.config.site or point.values.keys() & NOTES:
        wanted = ("delivery_ratio", "level_db", "pmd", "tag_ber", "decided_share")
    if any(tag.every_s for tag in point.config.every_tag):
        wanted = ("delivery_ratio", *TIMES)
    elif "ids_read" in measured:
        wanted = ("time_to_99_s" if "time_to_99_s" in measured else "ids_read", "delivery_ratio")
    return [_pooled(metric) for metric in wanted if metric in measured]


def _pooled(metric: str) -> SweepPlot:
    return SweepPlot(metric, POOLED if metric in _OF_TAGS else None)


def _text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else printable(str(value))[:30]
