"""The report's pictures, drawn with matplotlib."""

import io
import math
from collections.abc import Sequence
from typing import Any

from matplotlib import style
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from PIL import Image

from sdr.views.drawing.panels import GREY, PALE, Layer, Panel, palette
from sdr.views.drawing.plots import Plot

_WIDTH, _HEIGHT, _TALL_HEIGHT = 440, 184, 430  # in the page's pixels; each picture has twice as many
_LEFT, _RIGHT, _BOTTOM, _TOP = 72, 14, 37, 7
_MOST_NAMED_ROWS = 16
_MARKERS = {"circle": "o", "triangle": "^", "square": "s", "diamond": "d", "inverted_triangle": "v", "plus": "P"}
_STYLE = {"font.size": 11, "axes.edgecolor": GREY, "axes.labelpad": 2, "axes.axisbelow": True, "grid.color": PALE}


def picture(panel: Panel, plot: Plot, rows: Sequence[str]) -> bytes:
    """A PNG. It has one byte for each pixel, so that not even pure noise can make a report large.

    `rows` are the names of the code map's rows.
    """
    height = _TALL_HEIGHT if panel.name == "codes" else _HEIGHT
    inner_width, inner_height = _WIDTH - _LEFT - _RIGHT, height - _BOTTOM - _TOP
    with style.context(["default", _STYLE]):  # whatever the user's matplotlibrc says
        figure = Figure((_WIDTH / 72, height / 72), dpi=144)
        axes = figure.add_axes((_LEFT / _WIDTH, _BOTTOM / height, inner_width / _WIDTH, inner_height / height))
        for layer in panel.layers:
            if layer.name in plot.layers:
                _draw(axes, layer, plot.layers[layer.name])
        stretch = inner_width / inner_height if panel.name == "constellation" else 1
        axes.set(xlim=[stretch * end for end in plot.x_range], ylim=plot.y_range)
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
        axes.grid(panel.layers[0].kind != "image")
        axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
        axes.ticklabel_format(useOffset=False)
        if panel.y_ticks:
            axes.set_yticks(list(panel.y_ticks), list(panel.y_ticks.values()))
        if panel.name == "codes":
            step = max(1, math.ceil(len(rows) / _MOST_NAMED_ROWS))
            axes.set_yticks(range(0, len(rows), step), rows[::step])
        drawn, packed = io.BytesIO(), io.BytesIO()
        figure.savefig(drawn, format="png", pil_kwargs={"compress_level": 0})
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(packed, "png")
    return packed.getvalue()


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
        marker = _MARKERS[layer.kind]
        axes.plot(data["x"], data["y"], marker, color=layer.colour, markersize=0.9 * layer.size, markeredgewidth=0)
