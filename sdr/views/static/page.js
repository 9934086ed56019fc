// Fills the live page. It asks for the next update only when the last is drawn, so a slow browser just sees fewer.
"use strict";

const SHRINK_AFTER_MS = 3000;
const UPDATES_PER_PAINT = { errors: 4 }; // its data changes only twice a second
const LONG_HTML = 8000; // characters: a table of a hundred tags
const UPDATES_PER_LONG_HTML = 12;
const pageName = (window.name ||= Math.random().toString(36).slice(2)); // a reload keeps it
const plots = new Map();
const shownHtml = new Map();
const movedAt = new Map();
let frozen = false;

const byId = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((done) => setTimeout(done, ms));
// A hidden tab has no frames. It goes on slowly, so that it still gets the last picture.
const nextFrame = () => Promise.race([new Promise(requestAnimationFrame), sleep(1000)]);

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

function show(update) {
  const count = Number(document.body.dataset.updates ?? 0);
  for (const [name, plot] of Object.entries(update.plots)) {
    if (update.ended || count % (UPDATES_PER_PAINT[name] ?? 1) === 0) plots.get(name).show(plot, update.ended);
  }
  // The server has escaped every text in these, and the page's policy runs no inline script.
  for (const [id, html] of Object.entries(update.html)) {
    const waits = html.length > LONG_HTML && count % UPDATES_PER_LONG_HTML > 0 && !update.ended;
    if (waits || shownHtml.get(id) === html) continue;
    byId(id).innerHTML = html;
    shownHtml.set(id, html);
  }
  for (const [key, [position, text]] of Object.entries(update.sliders)) {
    const slider = byId(key);
    const inHand = performance.now() < (movedAt.get(key) ?? -Infinity) + 1000;
    if (!inHand && slider.nextElementSibling.value !== text) {
      slider.value = position; // another tab moved it
      slider.nextElementSibling.value = text;
    }
  }
  document.body.dataset.updates = count + 1;
}

// One request at a time for each slider, so that the last position is the one that holds.
function connect(slider) {
  let sending = false;
  slider.addEventListener("input", async () => {
    movedAt.set(slider.id, performance.now());
    if (sending) return;
    sending = true;
    for (let position; position !== slider.valueAsNumber; await sleep(100)) {
      position = slider.valueAsNumber;
      const body = JSON.stringify({ slider: slider.id, position });
      const headers = { "Content-Type": "application/json" };
      const answer = await fetch("move", { method: "POST", headers, body }).catch(() => null);
      if (answer?.ok) slider.nextElementSibling.value = await answer.text();
    }
    sending = false;
  });
}

async function follow() {
  for (let update = { version: 0 }; !update.ended; ) {
    const query = new URLSearchParams({ page: pageName, after: update.version, codes: byId("chosen-codes").value });
    const answer = await fetch(`update?${query}`).catch(() => null);
    update = answer?.ok ? await answer.json().catch(() => null) : null;
    if (update === null) {
      byId("state").innerHTML = '<span class="badge idle">■ Ended</span>';
      return;
    }
    if (!frozen) show(update);
    else if (update.ended) byId("state").innerHTML = update.html.state;
    await nextFrame();
  }
}

// At every paint, Bokeh rewrites a style sheet for each renderer's HTML element, which costs the browser as much as the
// drawing does. These renderers draw on the canvas alone, so their elements may stay where they are.
function skipRestyling(view) {
  for (const renderer of view.computed_renderer_views ?? []) renderer.update_position = () => {};
}

async function start() {
  Bokeh.set_log_level("warn");
  for (const [name, item] of Object.entries(await (await fetch("plots.json")).json())) {
    const [view] = await Bokeh.embed.embed_item(item, `plot-${name}`);
    skipRestyling(view);
    plots.set(name, new LivePlot(name, view));
  }
  document.querySelectorAll("input[type=range]").forEach(connect);
  byId("freeze").addEventListener("click", () => {
    frozen = !frozen;
    byId("freeze").textContent = frozen ? "Resume" : "Freeze";
  });
  await follow();
  document.querySelectorAll("input, button").forEach((control) => (control.disabled = true));
}

start();
