"use strict";
// The warnings, the delay lines and the baselines. Text goes in through textContent alone, so a name is never markup.

const NEAR_LIMIT = 0.9; // as in the alert
const element = (id) => document.getElementById(id);
const spoken = (name) => name.replaceAll("_", " ");
const fixed = (value, digits, unit = "") => (value == null ? "–" : value.toFixed(digits) + unit);

function make(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Only when the data differ, so that a selection, the focus and a click survive the updates.
function fill(id, data, build) {
  const parent = element(id);
  const shown = JSON.stringify(data);
  if (parent.dataset.shown !== shown) parent.replaceChildren(...build(data));
  parent.dataset.shown = shown;
}

// The daemon puts a cause before its effects.
function showWarnings(warnings) {
  fill("warnings", warnings, () => warnings.map(({ name, cause, remedy }, n) => {
    const advice = remedy && make("span", "remedy", ` What to do: ${remedy}.`);
    return make("li", "", make("b", "", n ? `Also ${name}` : name), cause, advice);
  }));
}

function showLines(status) {
  const limit = status.control?.limit_nm;
  const lines = Object.entries(status.telescopes ?? (limit ? { "": { ...status, warnings: [] } } : {}));
  element("limit").textContent = limit ? `each position between its limits of ±${limit / 1000} µm` : "";
  element("lines").replaceChildren(...lines.map(([name, { state, setpoint_nm, line_error_nm, warnings }]) => {
    const position = setpoint_nm == null ? null : setpoint_nm + (line_error_nm ?? 0);
    const [chip, needle] = [make("span", "state", state), make("i", "")];
    chip.dataset.state = state;
    needle.style.left = `${50 + 50 * Math.max(-1, Math.min(1, position / limit))}%`;
    const cautions = [...(Math.abs(position) > NEAR_LIMIT * limit ? ["near its limit"] : []), ...warnings.slice(0, 1)];
    const where = make("span", "position", fixed(position && position / 1000, 2, " µm"));
    return make("div", "", make("b", "", name), chip, make("span", "gauge", needle), where, make("span", "caution", cautions.join(", ")));
  }));
}

// A triangle with a cell for each baseline, so a lost telescope shows as its whole row and column.
function layOutMatrix([names, pairs]) {
  const cell = (row, column) => {
    const n = pairs.findIndex((pair) => row !== column && pair.includes(row) && pair.includes(column));
    if (n < 0 || names.indexOf(row) > names.indexOf(column)) return make("td", "");
    const button = make("button", "state", make("b", ""), make("span", ""));
    button.dataset.baseline = n;
    button.onclick = () => { element("baseline").selectedIndex = n; };
    return make("td", "", button);
  };
  const columns = names.slice(1);
  const heading = make("tr", "", ...["", ...columns].map((name) => make("th", "", name)));
  return [heading, ...names.slice(0, -1).map((row) => make("tr", "", make("th", "", row), ...columns.map((column) => cell(row, column))))];
}

function showMatrix({ telescopes = {}, baselines = [] }) {
  fill("matrix", [Object.keys(telescopes), baselines.map(({ baseline }) => baseline)], layOutMatrix);
  for (const button of element("matrix").querySelectorAll("button")) {
    const n = Number(button.dataset.baseline);
    const { baseline, state, steers, snr, flags } = baselines[n];
    const word = state !== "tracking" ? state : flags.length ? "flagged" : steers ? state : "carried";
    Object.assign(button.dataset, { state, flagged: flags.length > 0 });
    [button.firstChild.textContent, button.lastChild.textContent] = [fixed(snr, 1), word];
    const notes = [...flags.map(spoken), ...(word === "carried" ? ["held through the other baselines"] : [])];
    button.title = [baseline.join("–"), ...notes].join(", ");
    button.setAttribute("aria-pressed", n === element("baseline").selectedIndex);
  }
}

function tally({ telescopes = {} }) {
  const names = Object.keys(telescopes);
  const out = names.filter((name) => telescopes[name].state !== "tracking");
  if (!names.length) return "";
  const lost = out.length && out.length < names.length ? `. Out of lock: ${out.join(", ")}` : "";
  return `${names.length - out.length} of ${names.length} telescopes are tracking${lost}`;
}

function showOverview(status, closures) {
  const baselines = status.baselines?.length ?? 0;
  element("matrix-card").hidden = !baselines;
  element("closures-card").hidden = !closures;
  const kinds = { array: baselines > 0, closed: Boolean(closures), many: baselines > MOST_LINES };
  const before = element("overview").className;
  for (const [name, on] of Object.entries(kinds)) element("overview").classList.toggle(name, on);
  if (element("overview").className !== before) window.dispatchEvent(new Event("resize")); // Plotly waits for it
  showLines(status);
  showMatrix(status);
}
