// What the page asks of the link.
"use strict";

function post(path, fields) {
  const headers = { "Content-Type": "application/json" };
  return fetch(path, { method: "POST", headers, body: JSON.stringify(fields) }).catch(() => null);
}

// One request at a time for each slider, so that the last position is the one that holds.
// `sentMs` is when the server had that position, and Infinity until then.
function newSlider(key) {
  const slider = element("input", { type: "range", id: key, sentMs: -Infinity });
  const output = element("output");
  slider.addEventListener("input", async () => {
    if (slider.sentMs === Infinity) return;
    [slider.sentMs, slider.shown] = [Infinity, null];
    for (let position; position !== slider.valueAsNumber; await sleep(100)) {
      position = slider.valueAsNumber;
      const answer = await post("move", { slider: key, position });
      if (answer?.ok) output.value = await answer.text();
    }
    slider.sentMs = performance.now();
  });
  return element("label", { className: "slider" }, element("span"), slider, output);
}

// The list under the form says what became of a command, once the receiver has it.
function connectCommands() {
  byId("command").addEventListener("submit", async (event) => {
    event.preventDefault();
    const answer = await post("command", { id: byId("command-id").value, text: byId("command-text").value });
    setText(byId("command-refusal"), answer?.ok ? "" : ((await answer?.text()) ?? "It was not sent: ofc did not answer."));
    if (answer?.ok) byId("command-text").value = "";
  });
}

// An update that was asked for before a move was sent may have the position before it.
function showSliders(sliders, remark, askedMs) {
  const box = byId("sliders");
  const rows = Object.keys(sliders).map((key) => byId(key)?.parentElement ?? newSlider(key));
  // A slider that stays is not taken out and put back, which would end its drag.
  [...box.children].filter((row) => !rows.includes(row)).forEach((row) => row.remove());
  rows.forEach((row, n) => box.children[n] === row || box.insertBefore(row, box.children[n] ?? null));
  for (const [key, { label, text, ...range }] of Object.entries(sliders)) {
    const slider = byId(key);
    setText(slider.previousSibling, label);
    if (askedMs < slider.sentMs || slider.shown === JSON.stringify(range)) continue;
    slider.shown = JSON.stringify(range);
    Object.assign(slider, range);
    slider.nextSibling.value = text;
  }
  byId("controls").hidden = !rows.length;
  setText(byId("slider-remark"), remark);
}
