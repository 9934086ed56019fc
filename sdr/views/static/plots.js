// The live page's Bokeh plots.
"use strict";

const SHRINK_AFTER_MS = 3000;
const plots = new Map();
let tagMarks = [];
let dotSize = 0;

function bytesOf({ base64 }) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return bytes;
}

class LivePlot {
  constructor(name, view) {
    this.name = name;
    this.model = view.model;
    this.sources = this.model.renderers.map((renderer) => renderer.data_source);
    this.shown = new Map();
    this.ranges = null;
    this.zoomed = false;
    this.fittedAt = 0;
    this.traces = this.rows = null;
    view.state.changed.connect(() => (this.zoomed = true));
    byId(`plot-${name}`).addEventListener("dblclick", () => {
      this.zoomed = false;
      if (this.ranges) this.showRanges();
    });
    this.view = view;
  }

  show(plot, chosen, whole) {
    const wasEmpty = !this.traces?.names.length && ![...this.shown.values()].some(Boolean);
    for (const source of this.sources.filter(({ name }) => name !== "tags")) {
      const layer = plot.layers[source.name];
      const fingerprint = JSON.stringify(layer);
      if (this.shown.get(source) !== fingerprint) source.data = columns(source, layer);
      this.shown.set(source, fingerprint);
    }
    if (plot.rows && String(plot.rows) !== String(this.rows)) {
      this.rows = plot.rows;
      this.model.left[0].major_label_overrides = new Map(plot.rows.map((name, row) => [row, shortName(name)]));
    }
    const { x, y } = plot.traces ?? {};
    const arrays = x && { x: new Float64Array(bytesOf(x).buffer), y: new Float32Array(bytesOf(y).buffer) };
    this.traces = x && { ...plot.traces, ...arrays };
    const needed = (this.traces && this.drawTraces(chosen)) ?? plot.y;
    if (this.zoomed) this.rollZoom(plot);
    this.ranges = { x: plot.x, y: whole || wasEmpty || plot.rows ? needed : this.steady(needed) };
    if (!this.zoomed) this.showRanges();
  }

  // After a new choice of tags.
  showTraces(chosen) {
    if (!this.traces) return;
    this.ranges.y = this.drawTraces(chosen) ?? this.ranges.y;
    if (!this.zoomed) this.showRanges();
  }

  // Every point is a dot, and on top each tag has its shape where it is its turn. Returns the range that they need.
  drawTraces(chosen) {
    const { names, x, y, turns, ranges } = this.traces;
    const rows = chosen.map((name) => names.indexOf(name));
    const points = [[], []];
    rows.forEach((row, turn) => {
      const { shape, size, colour } = tagMarks[turn];
      for (let n = 0; row >= 0 && n < x.length; n++) {
        const point = { x: x[n], y: y[row * x.length + n], shape, size, colour };
        if (Number.isNaN(point.y)) continue;
        if (turns[n] === turn) points[1].push(point);
        else points[0].push({ ...point, shape: "circle", size: dotSize });
      }
    });
    const source = this.sources.at(-1);
    source.data = Object.fromEntries(source.columns().map((key) => [key, points.flat().map((point) => point[key])]));
    this.showLegend(rows.map((row) => row >= 0 && shortName(names[row])));
    const ends = rows.flatMap((row) => ranges[row] ?? []);
    return ends.length ? [Math.min(...ends), Math.max(...ends)] : null;
  }

  showLegend(labels) {
    if (String(labels) === this.legend) return;
    this.legend = String(labels);
    const keys = labels.map((label, turn) => {
      const symbol = element("b", {}, tagMarks[turn].symbol);
      symbol.style.color = tagMarks[turn].colour;
      return label ? [element("span", {}, symbol, label), " "] : [];
    });
    byId(`legend-${this.name}`).replaceChildren(...keys.flat());
  }

  // A zoom into an axis of time rolls on with the data.
  rollZoom(plot) {
    for (const [axis, side] of [["x", "below"], ["y", "left"]]) {
      if (!this.model[side][0].axis_label.startsWith("Time")) continue;
      const [range, step] = [this.model[`${axis}_range`], plot[axis][0] - this.ranges[axis][0]];
      range.setv({ start: range.start + step, end: range.end + step });
    }
  }

  // An axis grows at once but shrinks late, so that it does not flicker between two sizes.
  steady([low, high]) {
    const [oldLow, oldHigh] = this.ranges?.y ?? [low, high];
    const shrinks = low >= oldLow && high <= oldHigh && high - low < oldHigh - oldLow - 1;
    if (shrinks && performance.now() < this.fittedAt + SHRINK_AFTER_MS) return [oldLow, oldHigh];
    this.fittedAt = performance.now();
    return [low, high];
  }

  // The y under the pointer, or NaN outside the axes.
  yAt({ clientX, clientY }) {
    const { left, top } = byId(`plot-${this.name}`).getBoundingClientRect();
    const { bbox, y_scale } = this.view.frame;
    return bbox.contains(clientX - left, clientY - top) ? y_scale.invert(clientY - top) : NaN;
  }

  showRanges() {
    let { x, y } = this.ranges;
    const { width, height } = this.view.frame.bbox;
    if (this.name === "constellation" && height > 0) x = y.map((end) => (end * width) / height);
    this.model.x_range.setv({ start: x[0], end: x[1] });
    this.model.y_range.setv({ start: y[0], end: y[1] });
  }
}

function columns(source, layer) {
  if (source.columns().includes("cells")) {
    const ByteImage = Bokeh.require("core/util/ndarray").Uint8NDArray;
    const cells = layer ? new ByteImage(bytesOf(layer.cells), layer.cells.shape) : new ByteImage([0], [1, 1]);
    const [x, y, width, height] = layer?.box ?? [0, 0, 0, 0];
    return { cells: [cells], x: [x], y: [y], width: [width], height: [height] };
  }
  const column = (name) => [name, layer ? new Float64Array(bytesOf(layer[name]).buffer) : []];
  return Object.fromEntries(source.columns().map(column));
}

// At every paint, Bokeh rewrites a style sheet for each renderer's HTML element, which costs the browser as much as the
// drawing does. These renderers draw on the canvas alone, so their elements may stay where they are.
function skipRestyling(view) {
  for (const renderer of view.computed_renderer_views ?? []) renderer.update_position = () => {};
}

async function embedPlots() {
  Bokeh.set_log_level("warn");
  const { panels, marks, dot_size, ink, pale } = await (await fetch("plots.json")).json();
  [tagMarks, dotSize] = [marks, dot_size];
  for (const panel of panels) {
    const own = new Bokeh.Document(); // so that a change in one plot lays out no other
    own.add_root(newFigure(panel, ink, pale));
    const [view] = await Bokeh.embed.add_document_standalone(own, byId(`plot-${panel.name}`));
    skipRestyling(view);
    plots.set(panel.name, new LivePlot(panel.name, view));
  }
}
