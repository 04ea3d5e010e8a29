"use strict";

const BLUE = "#1f6feb";
const ORANGE = "#d9730d";
const GREEN = "#1a7f37";
// Noise alone seldom passes the first, and the scale never stretches below the second.
const NOISE_DB = 7;
const LEAST_TOP_DB = 20;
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
