"""The live page as it is first served: empty Bokeh plots, which the scripts in static/ fill."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.core.json_encoder import serialize_json
from bokeh.embed import json_item
from bokeh.models import BasicTicker, BoxZoomTool, ColumnDataSource, FixedTicker, LinearColorMapper, Range1d
from bokeh.plotting import figure

from dsp.waveform.address import Address
from sdr.views.drawing import markup
from sdr.views.drawing.panels import BLACK, PALE, PANELS, TAG_LAYERS, Layer, Panel, palette
from sdr.views.drawing.plots import map_rows
from sdr.views.page.sliders import Slider


def page_html(title: markup.Title, sliders: Sequence[Slider], addresses: Sequence[Address]) -> str:
    rows = map_rows(addresses)
    figures = "".join(markup.figure(panel, "", f'<div class="plot" id="plot-{panel.name}"></div>') for panel in PANELS)
    link = "".join(_slider_html(slider) for slider in sliders if slider.address is None)
    levels = "".join(_slider_html(slider) for slider in sliders if slider.address is not None)
    controls = f'<section><h2>Change while it runs</h2>{link}<div class="scrolls few">{levels}</div></section>'
    choice = (
        '<label class="legend">plot codes <input id="chosen-codes" autocomplete="off" size="26" maxlength="200" '
        f'title="Type up to {len(TAG_LAYERS)} codes, or click on a row or the map" '
        f'data-most="{len(TAG_LAYERS)}" data-rows="{" ".join(rows)}" value="{" ".join(rows[: len(TAG_LAYERS)])}">'
        "</label>"
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
{title.tab_html()}<link rel="icon" href="data:,"><link rel="stylesheet" href="style.css">
<script defer src="bokeh.js"></script><script defer src="plots.js"></script><script defer src="page.js"></script></head>
<body class="live">
<header>{title.lead_html(markup.state("Loading", None))}
<dl id="tiles"></dl><button id="freeze">Freeze</button></header>
<main><div class="board"><div id="notices"></div><div class="plots">{figures}</div></div>
<aside>{controls if sliders else ""}
<section class="grows more"><div class="heading"><h2>Tags</h2>{choice}</div><p id="choice" role="status"></p>
<div class="scrolls" id="tags"></div></section>
<section class="grows"><h2>Messages and changes</h2><div class="scrolls" id="events"></div></section>
</aside></main></body></html>"""


def plots_json(addresses: Sequence[Address]) -> str:
    """One Bokeh document for each panel, so that a change in one lays out no other."""
    return serialize_json({panel.name: json_item(_figure(panel, map_rows(addresses))) for panel in PANELS})


def _slider_html(slider: Slider) -> str:
    return (
        f'<label class="slider"><span>{slider.label}</span><input type="range" id="{slider.key}" autocomplete="off" '
        f'min="{slider.low:g}" max="{slider.high:g}" step="{slider.step:g}" value="{slider.position:g}">'
        f"<output>{slider.text}</output></label>"
    )


def _figure(panel: Panel, rows: Sequence[str]) -> Any:
    plot: Any = figure(x_range=Range1d(), y_range=Range1d(), tools=[BoxZoomTool()])
    plot.update(sizing_mode="stretch_both", toolbar_location=None, outline_line_color=PALE)
    # Fixed borders: wider tick labels would otherwise lay the plot out again.
    plot.update(min_border_left=52, min_border_right=10, min_border_top=6, min_border_bottom=38)
    plot.xaxis.axis_label, plot.yaxis.axis_label = panel.x_label, panel.y_label
    for axis in plot.axis:
        axis.update(ticker=BasicTicker(desired_num_ticks=5, num_minor_ticks=0), axis_label_standoff=2, major_tick_in=0)
        axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="12px", axis_label_text_color=BLACK)
        axis.update(minor_tick_line_color=None)
        axis.update(major_label_text_color=BLACK, major_label_standoff=3, major_tick_out=4)
    if panel.y_ticks:
        plot.yaxis.update(ticker=FixedTicker(ticks=list(panel.y_ticks)), major_label_overrides=panel.y_ticks)
    for layer in panel.layers:
        _add_layer(plot, layer)
    if panel.name == "codes":
        plot.yaxis.ticker = BasicTicker(desired_num_ticks=12, num_minor_ticks=0, min_interval=1)
        plot.yaxis.major_label_overrides = dict(enumerate(rows))
    return plot


def _add_layer(plot: Any, layer: Layer) -> None:
    if layer.kind == "image":
        plot.grid.visible = False
        data: Any = {"cells": [np.zeros((1, 1), np.uint8)], "x": [0], "y": [0], "width": [0], "height": [0]}
        colours = LinearColorMapper(palette=palette(layer), low=0, high=256)
        source = ColumnDataSource(data, name=layer.name)
        plot.image("cells", "x", "y", "width", "height", source=source, color_mapper=colours)
        return
    source = ColumnDataSource({"x": []} if layer.kind == "marks" else {"x": [], "y": []}, name=layer.name)
    if layer.kind == "marks":
        plot.vspan("x", source=source, line_color=layer.colour, line_width=1.5)
    elif layer.kind in ("line", "dashes"):
        dashes = [4, 3] if layer.kind == "dashes" else []
        plot.line("x", "y", source=source, line_color=layer.colour, line_width=1.5, line_dash=dashes)
    else:
        plot.scatter(
            "x", "y", source=source, marker=layer.kind, size=layer.size, fill_color=layer.colour, line_color=None
        )
