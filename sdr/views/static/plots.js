// The live page's Bokeh plots.
"use strict";

const SHRINK_AFTER_MS = 3000;
const plots = new Map();

const byId = (id) => document.getElementById(id);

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
    view.state.changed.connect(() => (this.zoomed = true));
    byId(`plot-${name}`).addEventListener("dblclick", () => {
      this.zoomed = false;
      if (this.ranges) this.showRanges();
    });
    this.view = view;
  }

  show(plot, ended) {
    const wasEmpty = ![...this.shown.values()].some(Boolean);
    for (const source of this.sources) {
      const layer = plot[source.name];
      const fingerprint = JSON.stringify(layer);
      if (this.shown.get(source) !== fingerprint) source.data = columns(source, layer);
      this.shown.set(source, fingerprint);
    }
    this.ranges = { x: plot.x, y: ended || wasEmpty ? plot.y : this.steady(plot.y) };
    if (!this.zoomed) this.showRanges();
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
    const ByteImage = source.get_column("cells")[0].constructor;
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
  for (const [name, item] of Object.entries(await (await fetch("plots.json")).json())) {
    const [view] = await Bokeh.embed.embed_item(item, `plot-${name}`);
    skipRestyling(view);
    plots.set(name, new LivePlot(name, view));
  }
}
