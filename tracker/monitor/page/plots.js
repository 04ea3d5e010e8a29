"use strict";

const BLUE = "#1f6feb";
const ORANGE = "#d9730d";
const GREEN = "#1a7f37";
// Noise alone seldom passes the first, and the scale never stretches below the second.
const NOISE_DB = 7;
const LEAST_TOP_DB = 20;
// Ten colours can be told apart. More series than that are drawn as rows of a map.
const COLOURS = [BLUE, ORANGE, GREEN, "#c62828", "#7b4fc9", "#8c564b", "#d6409f", "#5f6b7a", "#9a9a00", "#0e9fb0"];
const MOST_LINES = COLOURS.length;
const MOST_CLOSURE_POINTS = 1000;
// Plotly reads tags and entities in a label, and a user's name for a telescope must stay text.
const plain = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const axis = (text, more) => ({ title: { text, standoff: 6 }, gridcolor: "#e8eaee", zeroline: false, ...more });
const line = (x, y, color, more) => ({ x, y, mode: "lines", line: { color, width: 1 }, ...more });

function draw(id, traces, layout) {
  const common = { margin: { l: 64, r: 16, t: 8, b: 42 }, font: { size: 11 }, showlegend: false };
  Plotly.react(id, traces, { ...common, ...layout }, { staticPlot: true, responsive: true });
}

function drawTrace({ seconds, opd_nm, setpoint_nm }) {
  draw("trace", [line(seconds, opd_nm, BLUE), line(seconds, setpoint_nm, ORANGE, { yaxis: "y2" })], {
    xaxis: axis("Time (s)", { anchor: "y2" }),
    yaxis: axis("OPD (nm)", { domain: [0.53, 1] }),
    yaxis2: axis("Setpoint (nm)", { domain: [0, 0.47], tickformat: "d" }),
  });
}

function drawWaterfall({ seconds, opd_um, db }) {
  const scale = { zmin: NOISE_DB, zmax: Math.max(LEAST_TOP_DB, ...db.map((row) => Math.max(...row))), colorscale: "Cividis" };
  const colorbar = { title: { text: "dB over noise", side: "right" }, thickness: 10 };
  draw("waterfall", [{ type: "heatmap", x: seconds, y: opd_um, z: db, zsmooth: "fast", colorbar, ...scale }], {
    xaxis: axis("Time (s)"),
    yaxis: axis("Trial OPD (µm)"),
  });
}

function drawSpectra({ hz, disturbance, residual }) {
  const waiting = { text: "Needs a second of fringe", showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 };
  draw("spectra", [line(hz, disturbance, ORANGE, { name: "Disturbance" }), line(hz, residual, BLUE, { name: "Residual, with noise" })], {
    xaxis: axis("Frequency (Hz)", { type: "log", dtick: 1 }),
    yaxis: axis("nm / √Hz", { type: "log", dtick: 1 }),
    showlegend: true,
    legend: { x: 1, y: 1, xanchor: "right" },
    annotations: residual.length ? [] : [waiting],
  });
}

function drawChannels({ wavelength_nm, flux_e = [], v2 = [], phase_rad = [] }) {
  const points = (y, yaxis) => ({ x: wavelength_nm, y, yaxis, mode: "markers", marker: { color: BLUE, size: y.length > 20 ? 4 : 8 } });
  draw("channels", [points(flux_e, "y"), points(v2, "y2"), points(phase_rad, "y3")], {
    xaxis: axis(wavelength_nm ? "Wavelength (nm)" : "Channel", { anchor: "y3" }),
    yaxis: axis("Flux (e⁻)", { domain: [0.7, 1], range: [0, 1.15 * Math.max(0.1, ...flux_e)] }),
    yaxis2: axis("V²", { domain: [0.35, 0.65], range: [-0.1, 1.2] }),
    yaxis3: axis("Phase (rad)", { domain: [0, 0.3], range: [-3.3, 3.3] }),
  });
}

function drawCounts({ wavelength_nm = [], measured, model }) {
  const traces = wavelength_nm.flatMap((nm, n) => {
    const color = [BLUE, GREEN, ORANGE][n];
    return [{ y: measured[n], name: `${nm} nm`, mode: "markers", marker: { color, size: 8 } }, line(undefined, model[n], color, { showlegend: false })];
  });
  draw("counts", traces, { xaxis: axis("Bin", { dtick: 1 }), yaxis: axis("Mean counts (e⁻)", { rangemode: "tozero" }), showlegend: true });
}

function drawSeries(id, { span_s, seconds }, { names, values }, title) {
  const xaxis = axis("Time (s)", { range: [-span_s, 0] });
  if (names.length > MOST_LINES) {
    const colorbar = { title: { text: title, side: "right" }, thickness: 10 };
    const rows = { tickvals: names.map((_, n) => n), ticktext: names.map(plain), tickfont: { size: 9 }, autorange: "reversed", showgrid: false };
    draw(id, [{ type: "heatmap", x: seconds, z: values, zmin: 0, zmax: Math.max(1, ...values.flat()), colorscale: "Cividis", colorbar }], { xaxis, yaxis: axis("", rows) });
    return;
  }
  const traces = names.map((name, n) => line(seconds, values[n], "", { name: plain(name), line: { color: COLOURS[n], width: 1.5 } }));
  draw(id, traces, { xaxis, yaxis: axis(title, { rangemode: "tozero" }), showlegend: names.length > 1 });
}

function drawTrends(trends) {
  drawSeries("snrs", trends, trends.snr, "SNR");
  drawSeries("fluxes", trends, trends.flux, "Electrons a bin");
}

// A flagged triangle's phase may lie anywhere, so it gets a cross in place of a value.
function drawClosures({ names, flagged, mean_deg, sigma_deg, channels_deg }) {
  const x = names.map((_, n) => n);
  const sound = x.filter((n) => !flagged[n]);
  const detailed = channels_deg.flat().length <= MOST_CLOSURE_POINTS ? sound : [];
  const points = (at, y, marker, more) => ({ x: at, y, mode: "markers", marker, ...more });
  const across = (n) => channels_deg[n].map((_, channel, row) => n + 0.6 * ((channel + 0.5) / row.length - 0.5));
  const channels = points(detailed.flatMap(across), detailed.flatMap((n) => channels_deg[n]), { color: "#9aa3af", size: 4 });
  const error_y = { array: sound.map((n) => sigma_deg[n]), color: BLUE, thickness: 1, width: 0 };
  const means = points(sound, sound.map((n) => mean_deg[n]), { color: BLUE, size: 8 }, { error_y });
  const reach = Math.min(190, Math.max(10, 1.2 * Math.max(...[...means.y, ...channels.y].map(Math.abs))));
  const doubted = x.filter((n) => flagged[n]);
  const crosses = points(doubted, doubted.map(() => -0.92 * reach), { color: ORANGE, size: 9, symbol: "x" });
  draw("closures", [channels, means, crosses], {
    xaxis: axis("", { tickvals: x, ticktext: names.map(plain), range: [-0.6, x.length - 0.4], automargin: true, showgrid: false }),
    yaxis: axis("Degrees", { range: [-reach, reach], zeroline: true, zerolinecolor: "#9aa3af" }),
  });
}
