// The status page's graphs, from counters that are read every two seconds while it is open.

import { api } from "./lib/api.js";
import { find, instance } from "./lib/dom.js";
import { keepUp, refresh } from "./lib/live.js";
import { size } from "./lib/words.js";

const INTERVAL = 2000;
/** A graph spans this much at first, and then all that has been seen, up to WINDOW. */
const SHORTEST = 10_000;
const WINDOW = 120_000;

/**
 * @typedef {{time: number, stats: any, p2p: any}} Sample
 * @typedef {(now: Sample, before: Sample) => number} Measure
 * @typedef {{title: string, least: number, word: (value: number) => string, series: Record<string, Measure>}} Graph
 */

/**
 * A counter's rise per second. It falls only when the gateway restarts.
 * @param {(stats: any) => number} read
 * @returns {Measure}
 */
const rate = (read) => (now, before) => Math.max(0, (1000 * (read(now.stats) - read(before.stats))) / (now.time - before.time));

/**
 * @param {string} state
 * @returns {Measure}
 */
const jobs = (state) => (now) => Object.values(now.stats.jobs).reduce((sum, kind) => sum + kind[state], 0);

/** @param {number} value */
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });

/** @type {Graph[]} */
const GRAPHS = [
  {
    title: "Traffic sent",
    least: 1000,
    word: (value) => `${size(value)}/s`,
    series: {
      HTTP: rate((stats) => stats.bytes_sent.http),
      "Web seed": rate((stats) => stats.bytes_sent.webseed),
      BitTorrent: rate((stats) => stats.bytes_sent.peer_wire),
    },
  },
  {
    title: "Cache",
    least: 5,
    word: (value) => `${number(value)}/s`,
    series: { Hits: rate((stats) => stats.cache.hits), "Read from disk": rate((stats) => stats.cache.misses) },
  },
  {
    title: "Peers",
    least: 5,
    word: number,
    series: { "In swarms": (now) => now.p2p.tracker.peers, Connected: (now) => now.p2p.seeder.connections },
  },
  {
    title: "Jobs",
    least: 5,
    word: number,
    series: { Running: jobs("running"), Waiting: jobs("queued"), Failed: jobs("failed") },
  },
];

/**
 * The next of 1, 2, 5, 10, 20 and so on.
 * @param {number} value
 */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10);
}

/**
 * Adds a graph to the page, and returns what draws it.
 * @param {Graph} graph
 */
function add({ title, least, word, series }) {
  const card = find("#graphs", HTMLElement).appendChild(instance("#graph"));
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
  return (/** @type {Sample[]} */ samples) => {
    const shown = samples.slice(1);
    const values = lines.map(({ measure }) => shown.map((sample, index) => measure(sample, samples[index])));
    const top = roundUp(Math.max(least, ...values.flat()));
    const end = shown[shown.length - 1].time;
    const span = Math.max(SHORTEST, end - shown[0].time);
    lines.forEach(({ line, figure }, which) => {
      const points = shown.map(({ time }, index) => [100 - (100 * (end - time)) / span, 100 - (100 * values[which][index]) / top]);
      line.setAttribute("points", [points[0], ...points].join(" "));
      figure.textContent = word(values[which][shown.length - 1]);
    });
    find(".scale", HTMLElement, card).textContent = word(top);
    find(".since", HTMLElement, card).textContent = `${Math.round(span / 1000)} s ago`;
    find("p", HTMLElement, card).hidden = true;
  };
}

const drawers = GRAPHS.map(add);
/** @type {Sample[]} */
let samples = [];

async function sample() {
  const [stats, p2p] = await Promise.all([api("GET", "/api/stats"), api("GET", "/api/p2p/stats")]);
  const time = performance.now();
  samples = [...samples.filter((old) => time - old.time <= WINDOW), { time, stats, p2p }];
  if (samples.length > 1) for (const draw of drawers) draw(samples);
}

// If the first reading fails, the next one says so.
sample().catch(() => {});
keepUp(INTERVAL, sample);
keepUp(5 * INTERVAL, refresh);
