// What the live page's scripts share.
"use strict";

const byId = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((done) => setTimeout(done, ms));
const shortName = (name) => (name.length <= 8 ? name : `…${name.slice(-6)}`); // as in sdr/views/numbers.py

function element(kind, properties = {}, ...children) {
  const made = Object.assign(document.createElement(kind), properties);
  made.append(...children);
  return made;
}

// Text that stays is left alone, so that it can be selected and costs no layout.
function setText(part, text) {
  if (part.textContent !== text) part.textContent = text;
}

function resize(parent, count, newChild) {
  while (parent.children.length > count) parent.lastChild.remove();
  while (parent.children.length < count) parent.append(newChild());
}
