"""The live page as it is first served: empty Bokeh plots, which the scripts in static/ fill."""

from typing import Any

import numpy as np
from bokeh.core.json_encoder import serialize_json
from bokeh.embed import json_item
from bokeh.models import BasicTicker, BoxZoomTool, ColumnDataSource, FixedTicker, LinearColorMapper, Range1d
from bokeh.plotting import figure

from sdr.views.drawing import markup
from sdr.views.drawing.header import Title, badge
from sdr.views.drawing.panels import BLACK, DOT_SIZE, PALE, PANELS, SYMBOLS, TAG_MARKS, Layer, Panel, palette

SCRIPTS = ("dom.js", "plots.js", "tags.js", "controls.js", "page.js")


def page_html(title: Title) -> str:
    figures = "".join(markup.figure(panel, "", f'<div class="plot" id="plot-{panel.name}"></div>') for panel in PANELS)
    scripts = "".join(f'<script defer src="{name}"></script>' for name in ("bokeh.js", *SCRIPTS))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
{title.tab_html()}<link rel="icon" href="data:,"><link rel="stylesheet" href="style.css">{scripts}</head>
<body class="live">
<header>{title.lead_html(badge("Loading", None))}
<dl id="tiles"></dl><button id="freeze">Freeze</button></header>
<main><div class="board"><div id="notices"></div><div class="plots">{figures}</div></div>
<aside><section id="controls" hidden><h2>Change while it runs</h2>
<fieldset id="sliders"></fieldset><p class="help" id="slider-remark"></p></section>
<section id="commands" hidden><h2>Send a command</h2><form id="command" autocomplete="off"><fieldset>
<input id="command-id" aria-label="The tag's ID" placeholder="ID, or click on its row" maxlength="80" required>
<input id="command-text" aria-label="The command" placeholder="text" maxlength="100" required>
<button>Send</button></fieldset></form>
<p id="command-refusal" role="status"></p><div class="scrolls" id="command-list"></div></section>
<section class="grows"><h2>Events</h2><div class="scrolls" id="events"></div></section>
<section class="grows"><h2>New messages</h2><div class="scrolls" id="messages"></div></section>
</aside></main>
<section class="dock"><div class="heading"><h2>Tags</h2><span id="tag-count"></span>
<label>Find <input id="find" type="search" autocomplete="off" size="18" placeholder="address, ID or text"></label>
<label>Plot <input id="chosen" autocomplete="off" size="30" maxlength="400"
title="Type up to {len(TAG_MARKS)} addresses or IDs, or click on a row or on the map of codes"></label>
<button id="weakest" hidden></button><span id="choice" role="status"></span>
<button id="taller" aria-pressed="false">More rows</button></div>
<div class="scrolls" id="tags"><table class="tags"><thead><tr></tr></thead><tbody></tbody></table></div></section>
</body></html>"""


def plots_json() -> str:
    """One Bokeh document for each panel, so that a change in one lays out no other."""
    marks = [mark._asdict() | {"symbol": SYMBOLS[mark.shape]} for mark in TAG_MARKS]
    items = {panel.name: json_item(_figure(panel)) for panel in PANELS}
    return serialize_json({"items": items, "marks": marks, "dot_size": DOT_SIZE})


def _figure(panel: Panel) -> Any:
    plot: Any = figure(x_range=Range1d(), y_range=Range1d(), tools=[BoxZoomTool()])
    plot.update(sizing_mode="stretch_both", toolbar_location=None, outline_line_color=PALE)
    # Fixed borders: wider tick labels would otherwise lay the plot out again.
    plot.update(min_border_left=52, min_border_right=10, min_border_top=6, min_border_bottom=35)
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
        plot.yaxis.ticker = BasicTicker(desired_num_ticks=6, num_minor_ticks=0, min_interval=1)
    return plot


def _add_layer(plot: Any, layer: Layer) -> None:
    if layer.kind == "image":
        plot.grid.visible = False
        data: Any = {"cells": [np.zeros((1, 1), np.uint8)], "x": [0], "y": [0], "width": [0], "height": [0]}
        colours = LinearColorMapper(palette=palette(layer), low=0, high=256)
        source = ColumnDataSource(data, name=layer.name)
        plot.image("cells", "x", "y", "width", "height", source=source, color_mapper=colours)
        return
    if layer.kind == "traces":
        source = ColumnDataSource({name: [] for name in ("x", "y", "shape", "size", "colour")}, name=layer.name)
        plot.scatter("x", "y", source=source, marker="shape", size="size", fill_color="colour", line_color=None)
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
