// Makes an empty Bokeh figure from a panel of sdr/views/drawing/panels.py.
"use strict";

const field = (name) => ({ field: name });

function newFigure(panel, ink, pale) {
  const figure = Bokeh.Plotting.figure({
    x_range: new Bokeh.Range1d(),
    y_range: new Bokeh.Range1d(),
    x_axis_label: panel.x_label,
    y_axis_label: panel.y_label,
    tools: "box_zoom",
    toolbar_location: null,
    sizing_mode: "stretch_both",
    outline_line_color: pale,
    // Fixed borders: wider tick labels would otherwise lay the plot out again.
    min_border_left: 52,
    min_border_right: 10,
    min_border_top: 6,
    min_border_bottom: 35,
  });
  const [xAxis, yAxis] = [figure.below[0], figure.left[0]];
  for (const axis of [xAxis, yAxis]) {
    axis.ticker.setv({ desired_num_ticks: 5, num_minor_ticks: 0 });
    axis.setv({ axis_label_text_font_style: "normal", axis_label_text_font_size: "12px", axis_label_text_color: ink });
    axis.setv({ axis_label_standoff: 2, major_label_standoff: 3, major_label_text_color: ink });
    axis.setv({ major_tick_in: 0, major_tick_out: 4, minor_tick_line_color: null });
  }
  if (panel.name === "codes") yAxis.ticker.setv({ desired_num_ticks: 6, min_interval: 1 });
  if (panel.y_ticks) {
    const labels = new Map(Object.entries(panel.y_ticks).map(([tick, label]) => [Number(tick), label]));
    yAxis.setv({ ticker: new Bokeh.FixedTicker({ ticks: [...labels.keys()] }), major_label_overrides: labels });
  }
  panel.layers.forEach((layer) => addLayer(figure, layer));
  return figure;
}

function addLayer(figure, { name, kind, colour, size, scale }) {
  const [x, y] = [field("x"), field("y")];
  const add = (glyph, ...columns) => {
    const data = Object.fromEntries(["x", ...columns].map((column) => [column, []]));
    figure.add_glyph(glyph, new Bokeh.ColumnDataSource({ name, data }));
  };
  if (kind === "image") {
    const color_mapper = new Bokeh.LinearColorMapper({ palette: scale, low: 0, high: 256 });
    const box = { x, y, dw: field("width"), dh: field("height") };
    add(new Bokeh.Image({ image: field("cells"), ...box, color_mapper }), "y", "width", "height", "cells");
    figure.center.forEach((grid) => (grid.visible = false));
  } else if (kind === "traces") {
    const looks = { marker: field("shape"), size: field("size"), fill_color: field("colour") };
    add(new Bokeh.Scatter({ x, y, ...looks, line_color: null }), "y", "shape", "size", "colour");
  } else if (kind === "marks") {
    add(new Bokeh.VSpan({ x, line_color: colour, line_width: 1.5 }));
  } else if (kind === "line" || kind === "dashes") {
    add(new Bokeh.Line({ x, y, line_color: colour, line_width: 1.5, line_dash: kind === "line" ? [] : [4, 3] }), "y");
  } else {
    add(new Bokeh.Scatter({ x, y, marker: kind, size, fill_color: colour, line_color: null }), "y");
  }
}
