// Fills the live page. It asks for the next update only when the last is drawn, so a slow browser just sees fewer.
"use strict";

const DRAWING_SHARE = 0.5; // of the time, at most, since the link may need that core
const BURST_MS = 500; // over which that share holds, and the longest rest
const ANSWER_MS = 10000; // the server answers every 2 s, with news or without
const RETRY_MS = 1000;
const DOUBLE_CLICK_MS = 300;
const FROZEN = '<span class="badge idle">■ Frozen</span>';
const LOST = '<span class="badge bad">▲ Connection lost</span>';
const LOST_NOTICE =
  '<p class="problem">The connection to ofc is lost: it was killed, or the way to it is cut. What you see is old.</p>';
const pageName = (window.name ||= Math.random().toString(36).slice(2)); // a reload keeps it
const shownHtml = new Map();
let latest = null;
let figuresVersion = 0;
let allPlots = null; // the last update that had every plot, with the choice of tags that it was asked for
let freezing = false; // the next update is to bring every tag's traces, and is then held
let frozen = false;
let request = null;
let restUntilMs = 0;

// The server has escaped every text in these, and the page's policy runs no inline script.
function showHtml(parts) {
  for (const [id, html] of Object.entries(parts)) {
    if (shownHtml.get(id) !== html) byId(id).innerHTML = html;
    shownHtml.set(id, html);
  }
}

function showPlots(update, whole) {
  for (const name of update.every_plot ? plots.keys() : []) {
    const figure = byId(`plot-${name}`).parentElement;
    figure.hidden = !update.plots[name];
    figure.classList.toggle("tall", Boolean(update.plots[name]?.tall));
  }
  for (const [name, plot] of Object.entries(update.plots)) plots.get(name).show(plot, tagTable.chosen, whole);
  showHtml(update.captions);
}

// Freezing holds the plots and the figures. An ending shows all the same, and leaves only the plots as they were.
function show(update, withEveryTag) {
  if (update.figures) {
    figuresVersion = update.figures.version;
    showHtml({ "command-list": update.figures.commands });
  }
  if (update.figures && (!frozen || update.ended)) {
    showHtml(update.figures.html);
    tagTable.show(update.figures.tags);
  }
  if (!frozen) showPlots(update, update.ended || withEveryTag);
  if (freezing && withEveryTag && !update.ended) [frozen, freezing] = [true, false];
  showHtml(frozen && !update.ended ? { ...update.status, state: FROZEN } : update.status);
  showSliders(update.sliders, update.slider_remark, update.askedMs);
  byId("commands").hidden = !update.takes_commands;
  document.body.dataset.updates = Number(document.body.dataset.updates ?? 0) + 1;
  showConnection(update.cut_off);
}

function showConnection(lost) {
  const over = lost || latest.ended;
  if (lost) showHtml({ state: LOST, notices: LOST_NOTICE });
  document.body.classList.toggle("lost", lost);
  document.querySelectorAll("fieldset").forEach((controls) => (controls.disabled = over));
  byId("freeze").disabled = over && !frozen;
  setText(byId("freeze"), !frozen ? "Freeze" : over ? "Last plots" : "Resume");
}

function toggleFreeze() {
  if (!latest) return;
  [frozen, freezing, figuresVersion] = [false, !frozen && !freezing, 0];
  showPlots(allPlots, true);
  showConnection(document.body.classList.contains("lost"));
  request?.abort();
}

function showChoice(picked) {
  if (picked) byId("command-id").value = tagTable.idOf(picked) ?? byId("command-id").value;
  plots.forEach((plot) => plot.showTraces(tagTable.chosen));
}

function connectMap() {
  const [box, map] = [byId("plot-codes"), plots.get("codes")];
  const nameAt = (event) => map.rows?.[Math.round(map.yAt(event))];
  let pressed, pending;
  box.addEventListener("pointermove", (event) => (box.title = nameAt(event) ? `Tag ${nameAt(event)}` : ""));
  box.addEventListener("pointerdown", (event) => (pressed = event));
  box.addEventListener("click", (event) => {
    clearTimeout(pending); // a drag zooms in, and a double click goes back
    const still = Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < 4;
    if (still && event.detail === 1) pending = setTimeout((name) => tagTable.pick(name), DOUBLE_CLICK_MS, nameAt(event));
  });
}

async function nextUpdate(atOnce) {
  const [choice, askedMs] = [String(tagTable.chosen), performance.now()];
  const seen = { after: atOnce ? 0 : latest.version, plots: allPlots?.choice === choice ? allPlots.version : 0 };
  const query = new URLSearchParams({ page: pageName, ...seen, figures: figuresVersion, every_tag: freezing || "" });
  tagTable.chosen.forEach((name) => query.append("tag", name));
  const signal = AbortSignal.any([(request = new AbortController()).signal, AbortSignal.timeout(ANSWER_MS)]);
  return { ...(await (await fetch(`update?${query}`, { signal })).json()), choice, askedMs };
}

async function showAndRest(update, withEveryTag) {
  const beganMs = performance.now();
  [latest, allPlots] = [update, update.every_plot ? update : allPlots];
  show(update, withEveryTag);
  // A hidden tab has no frames. It goes on slowly, so that it still gets the last picture.
  await Promise.race([new Promise(requestAnimationFrame), sleep(1000)]);
  if (document.hidden) return;
  await sleep(0); // until that frame is painted
  const nowMs = performance.now();
  restUntilMs = Math.max(restUntilMs, beganMs - BURST_MS) + (nowMs - beganMs) / DRAWING_SHARE;
  restUntilMs = Math.min(restUntilMs, nowMs + BURST_MS);
  await sleep(restUntilMs - nowMs);
}

async function follow() {
  for (let atOnce = true; !latest?.ended; ) {
    const withEveryTag = freezing;
    const update = await nextUpdate(atOnce || freezing).catch(() => null);
    if (update && latest && update.run !== latest.run) return location.reload();
    atOnce = request.signal.aborted;
    if (update) await showAndRest(update, withEveryTag);
    else if (!atOnce) {
      showConnection(true);
      await sleep(RETRY_MS);
    }
  }
}

async function start() {
  await embedPlots();
  tagTable.connect(showChoice);
  connectMap();
  connectCommands();
  byId("freeze").addEventListener("click", toggleFreeze);
  await follow();
}

start().catch((error) => {
  showConnection(true);
  throw error;
});
