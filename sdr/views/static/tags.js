// The table of tags, and the choice of those that are plotted. Neither needs the server, so both outlast it.
// The address bar keeps what was typed and the order, for a reload.
"use strict";

const ROW_PX = 19; // as in style.css
const SPARE_ROWS = 20; // to either side of those in sight; the rest of a crowd's rows are not in the document
const TEXT_COLUMNS = ["ID", "Kind", "Last message"];
const LONGEST_CELL_CH = 26;
const MOST_REASONS = 3;
const kept = new URLSearchParams(location.hash.slice(1));

function keep(key, value) {
  if (value) kept.set(key, value);
  else kept.delete(key);
  history.replaceState(null, "", `#${kept}`);
}

// As people write addresses and IDs: 5@+3, 5@1, 0xC0FFEE01, c0:ff:ee:01.
function spellings(word) {
  const lower = word.toLowerCase().replaceAll("\u2212", "-");
  const address = lower.match(/^(\d+)(?:@\+?(-?\d+))?$/);
  const plain = address && `${Number(address[1])}${Number(address[2] ?? 1) === 1 ? "" : `@${Number(address[2])}`}`;
  return [lower, plain, lower.includes("@") ? null : lower.replace(/^0x|[\s:-]/g, "")].filter(Boolean);
}

const tagTable = {
  sheet: { titles: [], rows: [], names: [], weakest: null },
  order: [], // the rows that pass the filter, sorted
  chosen: [],
  onChoice: () => {},

  show(sheet) {
    this.sheet = sheet;
    // A tag with an ID also answers to its address.
    const codes = sheet.rows.map((row, place) => [row[sheet.titles.indexOf("Code")], place]);
    this.rowOf = new Map([...codes.filter(([code]) => code !== "-"), ...sheet.names.map((name, place) => [name, place])]);
    this.showHeadings();
    const button = byId("weakest");
    button.hidden = !sheet.weakest;
    setText(button, sheet.weakest ? `▼ Weakest: ${shortName(sheet.weakest[0])}, ${sheet.weakest[1]}` : "");
    this.choose();
    this.arrange();
  },

  showHeadings() {
    const { titles, rows } = this.sheet;
    const head = byId("tags").querySelector("thead tr");
    resize(head, titles.length, () => element("th", {}, element("button")));
    titles.forEach((title, column) => {
      const cell = head.cells[column];
      const longest = rows.reduce((most, row) => Math.max(most, row[column].length), 0);
      // Wide enough for the rows out of sight too, and it never shrinks, so that the columns stand still.
      cell.longest = Math.max(longest, cell.textContent === title ? cell.longest : 0);
      cell.style.minWidth = `${Math.min(cell.longest, LONGEST_CELL_CH) + 2}ch`;
      cell.ariaSort = kept.get("sort") !== title ? null : kept.has("down") ? "descending" : "ascending";
      setText(cell.firstChild, title);
    });
  },

  arrange() {
    const { titles, rows, names } = this.sheet;
    const sought = byId("find").value.trim();
    const words = sought ? spellings(sought) : [""];
    const searched = (cell, column) => cell === "silent" || ["Code", ...TEXT_COLUMNS].includes(titles[column]);
    const holds = (cell, column) => searched(cell, column) && words.some((word) => cell.toLowerCase().includes(word));
    this.order = [...rows.keys()].filter((place) => !sought || rows[place].some(holds));
    const column = titles.indexOf(kept.get("sort"));
    if (column >= 0) {
      const keys = rows.map((row) => sortKey(titles[column], row[column]));
      const sign = kept.has("down") ? -1 : 1;
      const unknown = (place) => keys[place] === null;
      const compare = (a, b) => (keys[a] > keys[b]) - (keys[a] < keys[b]);
      this.order.sort((a, b) => unknown(a) - unknown(b) || sign * compare(a, b));
    }
    const exact = this.placeOf(sought);
    if (exact !== undefined) this.order = [exact, ...this.order.filter((place) => place !== exact)];
    const all = names.length.toLocaleString("en");
    setText(byId("tag-count"), sought ? `${this.order.length.toLocaleString("en")} of ${all}` : all);
    // Its height follows all the tags, so that typing moves nothing.
    byId("tags").style.setProperty("--rows", names.length);
    this.showRows();
  },

  showRows() {
    const { titles, rows, names, weakest } = this.sheet;
    const box = byId("tags");
    const body = box.querySelector("tbody");
    const count = Math.min(this.order.length, Math.ceil(box.clientHeight / ROW_PX) + 2 * SPARE_ROWS);
    const first = Math.max(0, Math.min(Math.floor(box.scrollTop / ROW_PX) - SPARE_ROWS, this.order.length - count));
    body.style.setProperty("--before", `${first * ROW_PX}px`);
    body.style.setProperty("--after", `${(this.order.length - first - count) * ROW_PX}px`);
    resize(body, count, () => element("tr"));
    [...body.rows].forEach((row, n) => {
      const place = this.order[first + n];
      const mark = tagMarks[this.chosen.indexOf(names[place])];
      row.dataset.name = names[place];
      row.classList.toggle("chosen", Boolean(mark));
      row.classList.toggle("weakest", names[place] === weakest?.[0]);
      row.style.setProperty("--mark", mark?.colour ?? "");
      resize(row, titles.length, () => element("td"));
      rows[place].forEach((cell, column) => setText(row.cells[column], cell));
      row.cells[0].dataset.mark = mark?.symbol ?? "";
      row.lastChild.title = rows[place].at(-1);
    });
  },

  placeOf(word) {
    return spellings(word).map((name) => this.rowOf?.get(name)).find((place) => place !== undefined);
  },

  idOf(name) {
    const id = this.sheet.rows[this.placeOf(name)]?.[this.sheet.titles.indexOf("ID")];
    return id === "-" ? undefined : id;
  },

  // The tag that a word names: whole, or by a part that only one ID has. Else the reason why it names none.
  lookUp(word) {
    const { names, rows, titles } = this.sheet;
    const place = this.placeOf(word);
    if (place !== undefined) return { name: names[place] };
    const shown = word.length > 26 ? `${word.slice(0, 26)}…` : word;
    const part = spellings(word.replace("…", "")).at(-1);
    const ids = rows.map((row) => row[titles.indexOf("ID")]).filter((id) => part?.length >= 4 && id?.includes(part));
    if (ids.length) return ids.length === 1 ? { name: ids[0] } : { reason: `${shown} is a part of ${ids.length} IDs.` };
    if (!/^(\d+(@[-+\u2212]?\d+)?|(0x)?[\da-f:-]+)$/i.test(word)) {
      return { reason: `${shown} is no tag: write 5, 5@-3 with a shift, or an ID.` };
    }
    const alike = names.filter((name) => name.split("@")[0] === word.split("@")[0]).slice(0, tagMarks.length);
    return { reason: `There is no tag ${shown}${alike.length ? `; try ${alike.join(" or ")}` : ""}.` };
  },

  // With nothing typed, the first tags are plotted. Returns the tag of the last word.
  choose() {
    const field = byId("chosen");
    const found = (field.value.match(/[^\s,;]+/g) ?? []).map((word) => this.lookUp(word));
    const named = found.length ? [...new Set(found.map(({ name }) => name).filter(Boolean))] : this.sheet.names;
    const reasons = [...new Set(found.map(({ reason }) => reason).filter(Boolean))];
    const most = tagMarks.length;
    if (found.length && named.length > most) {
      reasons.unshift(`The plots hold ${most} tags, so they stop before ${named[most]}.`);
    }
    this.chosen = named.slice(0, most);
    field.placeholder = this.sheet.names.slice(0, most).map(shortName).join(" ");
    setText(byId("choice"), this.sheet.names.length ? reasons.slice(0, MOST_REASONS).join(" ") : "");
    return found.at(-1)?.name;
  },

  typed() {
    keep("plot", byId("chosen").value);
    const name = this.choose();
    if (name) this.reveal(name);
    this.showRows();
    this.onChoice();
  },

  // Plots the tag in place of the one that was chosen first.
  pick(name) {
    if (!name) return;
    const others = this.chosen.filter((other) => other !== name);
    const names = this.chosen.includes(name) ? this.chosen : [...others, name].slice(-tagMarks.length);
    byId("chosen").value = names.join(" ");
    keep("plot", byId("chosen").value);
    this.choose();
    this.reveal(name);
    this.onChoice(name);
  },

  reveal(name) {
    const box = byId("tags");
    const place = this.placeOf(name);
    if (!this.order.includes(place)) this.filter("");
    const top = this.order.indexOf(place) * ROW_PX;
    const room = box.clientHeight - box.querySelector("thead").offsetHeight - ROW_PX;
    if (top < box.scrollTop || top > box.scrollTop + room) box.scrollTop = top - room / 2;
    this.showRows();
  },

  filter(sought) {
    keep("find", (byId("find").value = sought));
    byId("tags").scrollTop = 0;
    this.arrange();
  },

  sortBy(title) {
    keep("down", kept.get("sort") === title && !kept.has("down") ? "1" : "");
    keep("sort", title);
    byId("tags").scrollTop = 0;
    this.showHeadings();
    this.arrange();
  },

  connect(onChoice) {
    const box = byId("tags");
    this.onChoice = onChoice;
    [byId("chosen").value, byId("find").value] = [kept.get("plot") ?? "", kept.get("find") ?? ""];
    byId("chosen").addEventListener("input", () => this.typed());
    byId("find").addEventListener("input", ({ target }) => this.filter(target.value));
    byId("weakest").addEventListener("click", () => this.pick(this.sheet.weakest[0]));
    byId("taller").addEventListener("click", ({ target }) => {
      target.ariaPressed = box.classList.toggle("tall");
    });
    box.addEventListener("scroll", () => this.showRows());
    new ResizeObserver(() => this.showRows()).observe(box);
    box.addEventListener("click", ({ target }) => {
      if (target.closest("th")) this.sortBy(target.closest("th").textContent);
      else this.pick(target.closest("tr")?.dataset.name);
    });
  },
};

// Null for a cell with no value, which goes last in either direction.
function sortKey(title, cell) {
  if (cell === "-" || cell === "") return null;
  if (TEXT_COLUMNS.includes(title)) return cell.toLowerCase();
  const value = parseFloat(cell.replaceAll(",", ""));
  const shift = title === "Code" ? Number(cell.split("@")[1] ?? 1) : 0;
  return Number.isNaN(value) ? null : value + shift * 1e-5;
}
