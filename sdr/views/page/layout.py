"""The live page as it is first served: empty frames, in which the scripts in static/ draw with BokehJS."""

import json

from sdr.views.drawing import markup
from sdr.views.drawing.header import Title, badge
from sdr.views.drawing.panels import BLACK, DOT_SIZE, PALE, PANELS, SYMBOLS, TAG_MARKS, palette

LIBRARIES = ("bokeh.min.js", "bokeh-api.min.js")
SCRIPTS = ("dom.js", "figures.js", "plots.js", "tags.js", "controls.js", "page.js")


def page_html(title: Title) -> str:
    figures = "".join(markup.figure(panel, "", f'<div class="plot" id="plot-{panel.name}"></div>') for panel in PANELS)
    scripts = "".join(f'<script defer src="{name}"></script>' for name in (*LIBRARIES, *SCRIPTS))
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
    """For sdr/views/static/figures.js."""
    marks = [mark._asdict() | {"symbol": SYMBOLS[mark.shape]} for mark in TAG_MARKS]
    panels = [
        vars(panel) | {"layers": [vars(layer) | {"scale": layer.scale and palette(layer)} for layer in panel.layers]}
        for panel in PANELS
    ]
    return json.dumps({"panels": panels, "marks": marks, "dot_size": DOT_SIZE, "ink": BLACK, "pale": PALE})
