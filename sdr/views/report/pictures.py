"""The report's pictures, drawn with matplotlib."""

import io
import math
from typing import Any

from matplotlib import style
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from sdr.views.drawing.axes import Plot, Traces
from sdr.views.drawing.panels import DOT_SIZE, GREY, PALE, TAG_MARKS, Layer, Panel, palette
from sdr.views.numbers import short_name

# Two pictures fill the width of A4, where their labels come out at about 7.7 pt.
_WIDTH, _HEIGHT, _TALL_HEIGHT = 400, 165, 385
_LEFT, _RIGHT, _BOTTOM, _TOP = 72, 16, 37, 7
_ROW_LABEL_HEIGHT = 15
_MARKERS = {"circle": "o", "triangle": "^", "square": "s", "diamond": "d", "inverted_triangle": "v", "plus": "P"}
_STYLE = {
    "font.size": 12,
    "axes.edgecolor": GREY,
    "axes.labelpad": 2,
    "axes.axisbelow": True,
    "grid.color": PALE,
    "svg.fonttype": "none",
    "svg.hashsalt": "ofc",
}


def picture(panel: Panel, plot: Plot) -> bytes:
    """An SVG. Its labels are text, which prints sharply, and its data are pixels, which bound its size."""
    height = _TALL_HEIGHT if plot.tall else _HEIGHT
    inner_width, inner_height = _WIDTH - _LEFT - _RIGHT, height - _BOTTOM - _TOP
    with style.context(["default", _STYLE]):  # whatever the user's matplotlibrc says
        figure = Figure((_WIDTH / 72, height / 72))
        axes = figure.add_axes((_LEFT / _WIDTH, _BOTTOM / height, inner_width / _WIDTH, inner_height / height))
        for layer in panel.layers:
            if layer.name in plot.layers:
                _draw(axes, layer, plot.layers[layer.name])
        y_range = plot.y_range
        if plot.traces and (ranges := [each for each in plot.traces.ranges if each]):
            y_range = min(low for low, _ in ranges), max(high for _, high in ranges)
            _draw_traces(axes, plot.traces)
        stretch = inner_width / inner_height if panel.name == "constellation" else 1
        axes.set(xlim=[stretch * end for end in plot.x_range], ylim=y_range)
        axes.set(xlabel=panel.x_label, ylabel=None if plot.rows else panel.y_label)
        axes.grid(panel.layers[0].kind != "image")
        axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
        axes.ticklabel_format(useOffset=False)
        if panel.y_ticks:
            axes.set_yticks(list(panel.y_ticks), list(panel.y_ticks.values()))
        if plot.rows is not None:
            step = max(1, math.ceil(len(plot.rows) * _ROW_LABEL_HEIGHT / inner_height))
            axes.set_yticks(range(0, len(plot.rows), step), [*map(short_name, plot.rows[::step])])
        drawn = io.BytesIO()
        figure.savefig(drawn, format="svg", dpi=144, metadata={"Date": None})
    return drawn.getvalue()


def _draw(axes: Any, layer: Layer, data: dict[str, Any]) -> None:
    if layer.kind == "image":
        left, bottom, width, height = data["box"]
        colours = ListedColormap(palette(layer))(data["cells"], bytes=True)
        extent = left, left + width, bottom, bottom + height
        axes.imshow(colours, extent=extent, origin="lower", aspect="auto", interpolation="nearest")
    elif layer.kind == "marks":
        axes.vlines(data["x"], 0, 1, layer.colour, linewidth=1.2, transform=axes.get_xaxis_transform())
    elif layer.kind in ("line", "dashes"):
        axes.plot(data["x"], data["y"], "-" if layer.kind == "line" else "--", color=layer.colour, linewidth=1.3)
    else:
        _scatter(axes, data["x"], data["y"], layer.kind, layer.colour, layer.size)


def _draw_traces(axes: Any, traces: Traces) -> None:
    for mark, y in zip(TAG_MARKS, traces.y, strict=False):
        _scatter(axes, traces.x, y, "circle", mark.colour, DOT_SIZE)
    for turn, (mark, y) in enumerate(zip(TAG_MARKS, traces.y, strict=False)):
        _scatter(axes, traces.x[traces.turns == turn], y[traces.turns == turn], *mark)


def _scatter(axes: Any, x: Any, y: Any, shape: str, colour: str, size: float) -> None:
    axes.plot(x, y, _MARKERS[shape], color=colour, markersize=0.9 * size, markeredgewidth=0, rasterized=True)
