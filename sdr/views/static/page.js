// Fills the live page. It asks for the next update only when the last is drawn, so a slow browser just sees fewer.
"use strict";

const UPDATES_PER_PAINT = { errors: 4 }; // its data changes only twice a second
const LONG_HTML = 16000; // characters: a table of a hundred tags
const LONG_HTML_MS = 1500;
const ANSWER_MS = 10000; // the server answers every 2 s, with news or without
const RETRY_MS = 1000;
const DOUBLE_CLICK_MS = 300;
const FROZEN = '<span class="badge idle">■ Frozen</span>';
const LOST = '<span class="badge bad">▲ Connection lost</span>';
const LOST_NOTICE =
  '<p class="problem">The connection to ofc is lost: it was killed, or the way to it is cut. What you see is old.</p>';
const pageName = (window.name ||= Math.random().toString(36).slice(2)); // a reload keeps it
const shownHtml = new Map();
const movedAt = new Map();
let latest = null;
let frozen = false;

const sleep = (ms) => new Promise((done) => setTimeout(done, ms));
// A hidden tab has no frames. It goes on slowly, so that it still gets the last picture.
const nextFrame = () => Promise.race([new Promise(requestAnimationFrame), sleep(1000)]);

// The server has escaped every text in these, and the page's policy runs no inline script.
function showHtml(parts, urgent = true) {
  for (const [id, html] of Object.entries(parts)) {
    const shown = shownHtml.get(id);
    const waits = !urgent && html.length > LONG_HTML && performance.now() < shown?.at + LONG_HTML_MS;
    if (waits || shown?.html === html) continue;
    byId(id).innerHTML = html;
    shownHtml.set(id, { html, at: performance.now() });
  }
}

// Freezing holds the plots and the figures. An ending shows all the same, and leaves only the plots as they were.
function show(update) {
  const count = Number(document.body.dataset.updates ?? 0);
  if (!frozen) {
    for (const [name, plot] of Object.entries(update.plots)) {
      if (update.ended || count % (UPDATES_PER_PAINT[name] ?? 1) === 0) plots.get(name).show(plot, update.ended);
    }
    showHtml(update.captions);
  }
  showHtml(frozen && !update.ended ? { state: FROZEN, notices: update.html.notices } : update.html, update.ended);
  showHtml({ choice: update.choice });
  for (const row of byId("tags").querySelectorAll("tbody tr")) {
    row.classList.toggle("chosen", update.chosen.includes(row.cells[0].textContent));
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
  showConnection(update.cut_off);
}

function showConnection(lost) {
  const over = lost || latest.ended;
  if (lost) showHtml({ state: LOST, notices: LOST_NOTICE });
  document.body.classList.toggle("lost", lost);
  if (byId("chosen-codes").disabled !== over) document.querySelectorAll("input").forEach((it) => (it.disabled = over));
  byId("freeze").disabled = over && !frozen;
  const label = !frozen ? "Freeze" : over ? "Last plots" : "Resume";
  if (byId("freeze").textContent !== label) byId("freeze").textContent = label;
}

function toggleFreeze() {
  if (!latest) return;
  const lost = document.body.classList.contains("lost");
  frozen = !frozen;
  show(latest);
  showConnection(lost);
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

// Plots the tag in place of the one that was chosen first, and brings its row and its slider into sight.
function pick(name) {
  const field = byId("chosen-codes");
  if (!name || !latest || field.disabled) return;
  const listened = field.dataset.rows.split(" ");
  const names = new Set([...field.value.split(/[\s,;]+/).filter((word) => listened.includes(word)), name]);
  const others = [...names].filter((other) => other !== name);
  while (names.size > field.dataset.most) names.delete(others.shift());
  field.value = [...names].join(" ");
  const row = [...byId("tags").querySelectorAll("tbody tr")].find((row) => row.cells[0].textContent === name);
  for (const part of [row, byId(`level_db-${name}`)?.parentElement]) part?.scrollIntoView({ block: "nearest" });
}

function connectPicking() {
  // A row may be replaced between the press and the release, which would then be no click.
  byId("tags").addEventListener("pointerdown", ({ target }) => pick(target.closest("tbody tr")?.cells[0].textContent));
  const [map, rows] = [byId("plot-codes"), byId("chosen-codes").dataset.rows.split(" ")];
  const nameAt = (event) => rows[Math.round(plots.get("codes").yAt(event))];
  let pressed, pending;
  map.addEventListener("pointermove", (event) => (map.title = nameAt(event) ? `Tag ${nameAt(event)}` : ""));
  map.addEventListener("pointerdown", (event) => (pressed = event));
  map.addEventListener("click", (event) => {
    clearTimeout(pending); // a drag zooms in, and a double click goes back
    const still = Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < 4;
    if (still && event.detail === 1) pending = setTimeout(pick, DOUBLE_CLICK_MS, nameAt(event));
  });
}

async function nextUpdate() {
  const query = new URLSearchParams({ page: pageName, after: latest?.version ?? 0, codes: byId("chosen-codes").value });
  const answer = await fetch(`update?${query}`, { signal: AbortSignal.timeout(ANSWER_MS) });
  return answer.json();
}

async function follow() {
  while (!latest?.ended) {
    const update = await nextUpdate().catch(() => null);
    if (update && latest && update.run !== latest.run) return location.reload();
    if (update) show((latest = update));
    else showConnection(true);
    await (update ? nextFrame() : sleep(RETRY_MS));
  }
}

async function start() {
  await embedPlots();
  document.querySelectorAll("input[type=range]").forEach(connect);
  connectPicking();
  byId("freeze").addEventListener("click", toggleFreeze);
  await follow();
}

start().catch((error) => {
  showConnection(true);
  throw error;
});
