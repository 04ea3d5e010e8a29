"use strict";

const PERIOD_MS = 125;
const PATIENCE_MS = 10000;
const FLUX_KINDS = {
  fitted: "of each beam",
  estimated: "of each beam, roughly: the beams are not calibrated",
  summed: "of both beams together",
};

function showList(id, tag, texts) {
  fill(id, texts, () => texts.map((text) => make(tag, "", text)));
}

// For a baseline of an array, the second telescope's less the first's.
function lineError(status, names) {
  if (!names) return status.line_error_nm;
  const [first, second] = names.map((name) => status.telescopes?.[name]?.line_error_nm);
  return first == null || second == null ? null : second - first;
}

function showStatus(status, notice) {
  const figure = (value, digits, unit = "") => fixed(notice ? null : value, digits, unit);
  const state = notice ? "no data" : status.state;
  const baselines = status.baselines ?? [];
  const own = baselines[element("baseline").selectedIndex] ?? status;
  const digits = own.delay_sigma_nm > 0 ? Math.min(4, Math.max(0, 1 - Math.floor(Math.log10(own.delay_sigma_nm)))) : 1;
  const rejections = Object.entries(status.frames_rejected ?? {}).filter(([, count]) => count);
  const rejected = rejections.map(([reason, count]) => `${count} ${reason}`).join(", ");
  const texts = {
    name: status.name ?? "",
    target: status.target ?? "–",
    state,
    tally: notice ? "" : tally(status),
    delay: notice || own.delay_nm == null ? "–" : `${figure(own.delay_nm, digits)} ± ${figure(own.delay_sigma_nm, digits, " nm")}`,
    flags: !notice && own.flags?.length ? `in doubt: ${own.flags.map(spoken).join(", ")}` : "",
    snr: figure(own.snr, 1),
    residual: figure(own.residual_nm, 1, " nm"),
    v2: figure(own.v2, 3),
    line: figure(lineError(status, own.baseline), 0, " nm"),
    recording: status.state ? (status.recording ? "on" : "off") : "–",
    rate: figure(status.stroke_rate_hz, 0, " Hz"),
    controller: state === "tracking" ? status.controller : "–",
    losses: String(status.lock_losses ?? "–"),
    late: String(status.strokes_late ?? "–"),
    lost: String(status.state ? status.strokes_lost + status.strokes_partial : "–"),
    rejected: status.state ? rejected || "0" : "–",
    trouble: rejected && `rejected: ${rejected}`,
    notice,
  };
  for (const [id, text] of Object.entries(texts)) {
    if (element(id).textContent !== text) element(id).textContent = text;
  }
  if (status.state) showList("baseline", "option", baselines.map(({ baseline }) => baseline.join("–")));
  element("baseline").parentElement.hidden = !baselines.length;
  element("state").dataset.state = state;
  element("notice").hidden = !notice;
  document.querySelector("main").classList.toggle("stale", Boolean(notice) && !status.stroke_rate_hz);
}

function changeText({ t_ms, telescope = "", previous, state, reason }) {
  return `${new Date(t_ms).toLocaleTimeString("en-GB")} ${telescope} ${previous} → ${state}: ${spoken(reason)}`;
}

function noticeFor({ connected, status, endpoint }) {
  if (!connected) return `The daemon is not answering at ${endpoint}. This page will resume when it does.`;
  return status.problem ? `The daemon is running, but: ${status.problem}.` : "";
}

let updates = 0;
const drawn = new Map();

function drawIfNew(plot, data) {
  const text = JSON.stringify(data);
  if (drawn.get(plot) !== text) plot(data);
  drawn.set(plot, text);
}

function request() {
  const path = `data/${Math.max(element("baseline").selectedIndex, 0)}/${element("span").value}`;
  return fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) }).then((reply) => reply.json()).catch(() => null);
}

async function update(pending) {
  const data = await pending;
  const began = performance.now();
  const next = request(); // so that the server works while this turn is drawn
  try {
    if (!data) {
      showStatus({}, "The monitor process is not answering. This page will resume when it does.");
      showWarnings([]);
    } else {
      showStatus(data.connected ? data.status : { name: data.status.name }, noticeFor(data));
      showWarnings(data.connected ? data.warnings : []);
      showOverview(data.status, data.closures);
      showList("changes", "li", data.changes.map(changeText));
      drawTrace(data.trace);
      drawWaterfall(data.waterfall);
      // Spectra cover eight seconds, and the rest change more slowly still, so none needs every turn.
      if (updates % 5 === 0) drawSpectra(data.spectra);
      if (updates % 5 === 2 || !updates) drawIfNew(drawTrends, data.trends);
      element("flux-kind").textContent = FLUX_KINDS[data.trends.flux.kind];
      if (data.closures) drawIfNew(drawClosures, data.closures);
      drawIfNew(drawChannels, data.channels);
      if (document.querySelector("details").open) drawIfNew(drawCounts, data.counts);
      document.body.dataset.updates = ++updates;
    }
  } finally {
    // A long history moves slowly, and costs more to make.
    const period = PERIOD_MS * (element("span").value > 10 ? 4 : 1);
    setTimeout(update, Math.max(0, period - (performance.now() - began)), next);
  }
}

update(request());
