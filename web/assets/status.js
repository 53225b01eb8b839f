// Draws the graphs on the status page. The gateway's counters are polled every two seconds while
// the page is open.

import { api } from "./lib/api.js";
import { cloneTemplate, find } from "./lib/dom.js";
import { poll, refresh } from "./lib/live.js";
import { formatSize } from "./lib/words.js";

const POLL_INTERVAL = 2000;
/**
 * A graph's time axis starts at this many milliseconds, and grows with the samples up to
 * MAX_TIME_SPAN.
 */
const MIN_TIME_SPAN = 10_000;
const MAX_TIME_SPAN = 120_000;

/**
 * @typedef {{time: number, stats: any, p2p: any}} StatsSample
 * @typedef {(now: StatsSample, before: StatsSample) => number} MetricFunction
 * @typedef {{title: string, minScale: number, format: (value: number) => string, series: Record<string, MetricFunction>}} GraphDefinition
 */

/**
 * Returns a function that gives a counter's increase per second between two samples. A counter
 * decreases only when the gateway restarts, and the rate is then shown as zero.
 * @param {(stats: any) => number} read
 * @returns {MetricFunction}
 */
const rate = (read) => (now, before) => Math.max(0, (1000 * (read(now.stats) - read(before.stats))) / (now.time - before.time));

/**
 * @param {string} state
 * @returns {MetricFunction}
 */
const jobs = (state) => (now) => Object.values(now.stats.jobs).reduce((sum, kind) => sum + kind[state], 0);

/** @param {number} value */
const formatNumber = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });

/** @type {GraphDefinition[]} */
const GRAPHS = [
  {
    title: "Traffic sent",
    minScale: 1000,
    format: (value) => `${formatSize(value)}/s`,
    series: {
      HTTP: rate((stats) => stats.bytes_sent.http),
      "Web seed": rate((stats) => stats.bytes_sent.webseed),
      BitTorrent: rate((stats) => stats.bytes_sent.peer_wire),
    },
  },
  {
    title: "Cache",
    minScale: 5,
    format: (value) => `${formatNumber(value)}/s`,
    series: { Hits: rate((stats) => stats.cache.hits), "Read from disk": rate((stats) => stats.cache.misses) },
  },
  {
    title: "Peers",
    minScale: 5,
    format: formatNumber,
    series: { "In swarms": (now) => now.p2p.tracker.peers, Connected: (now) => now.p2p.seeder.connections },
  },
  {
    title: "Jobs",
    minScale: 5,
    format: formatNumber,
    series: { Running: jobs("running"), Waiting: jobs("queued"), Failed: jobs("failed") },
  },
];

/**
 * Rounds a value up to the next number in the series 1, 2, 5, 10, 20, 50 and so on.
 * @param {number} value
 */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10);
}

/**
 * Adds a graph to the page. Returns a function that redraws the graph from a list of samples.
 * @param {GraphDefinition} graph
 */
function addGraph({ title, minScale, format, series }) {
  const card = find("#graphs", HTMLElement).appendChild(cloneTemplate("#graph"));
  find("h3", HTMLElement, card).textContent = title;
  const lines = Object.entries(series).map(([name, measure], index) => {
    const line = document.createElementNS("http://www.w3.org/2000/svg", "polyline");
    const legend = find("dl", HTMLElement, card).appendChild(document.createElement("div"));
    line.dataset.series = legend.dataset.series = String(index);
    find("svg", SVGElement, card).prepend(line);
    legend.appendChild(document.createElement("dt")).textContent = name;
    const figure = legend.appendChild(document.createElement("dd"));
    figure.textContent = "–";
    return { measure, line, figure };
  });
  return (/** @type {StatsSample[]} */ samples) => {
    const shown = samples.slice(1);
    const values = lines.map(({ measure }) => shown.map((sample, index) => measure(sample, samples[index])));
    const top = roundUp(Math.max(minScale, ...values.flat()));
    const end = shown[shown.length - 1].time;
    const span = Math.max(MIN_TIME_SPAN, end - shown[0].time);
    lines.forEach(({ line, figure }, which) => {
      const points = shown.map(({ time }, index) => [100 - (100 * (end - time)) / span, 100 - (100 * values[which][index]) / top]);
      line.setAttribute("points", [points[0], ...points].join(" "));
      figure.textContent = format(values[which][shown.length - 1]);
    });
    find(".scale", HTMLElement, card).textContent = format(top);
    find(".since", HTMLElement, card).textContent = `${Math.round(span / 1000)} s ago`;
    find("p", HTMLElement, card).hidden = true;
  };
}

const drawFunctions = GRAPHS.map(addGraph);
/** @type {StatsSample[]} */
let samples = [];

async function takeSample() {
  const [stats, p2p] = await Promise.all([api("GET", "/api/stats"), api("GET", "/api/p2p/stats")]);
  const time = performance.now();
  samples = [...samples.filter((old) => time - old.time <= MAX_TIME_SPAN), { time, stats, p2p }];
  if (samples.length > 1) for (const draw of drawFunctions) draw(samples);
}

// Ignore a failure of the first sample. If the gateway is unreachable, the next poll shows a
// notice.
takeSample().catch(() => {});
poll(POLL_INTERVAL, takeSample);
poll(5 * POLL_INTERVAL, refresh);
