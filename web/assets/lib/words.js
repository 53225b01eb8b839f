// Formats sizes, counts, durations and names for display.

const UNITS = ["kB", "MB", "GB", "TB", "PB"];

/**
 * Formats a number of bytes in decimal units, such as "1.5 MB", in the same way as the gateway
 * does.
 * @param {number} bytes
 */
export function formatSize(bytes) {
  if (bytes < 1000) return `${Math.round(bytes)} B`;
  const power = Math.min(Math.floor(Math.log10(bytes) / 3), UNITS.length);
  return `${(bytes / 1000 ** power).toFixed(1)} ${UNITS[power - 1]}`;
}

/**
 * @param {number} howMany
 * @param {string} noun
 */
export function formatCount(howMany, noun) {
  return `${howMany.toLocaleString("en")} ${noun}${howMany === 1 ? "" : "s"}`;
}

/** @param {number} seconds */
export function formatTimeLeft(seconds) {
  if (seconds < 59) return `${Math.ceil(seconds)} s left`;
  const minutes = Math.round(seconds / 60);
  return minutes < 60 ? `${minutes} min left` : `${Math.floor(minutes / 60)} h ${minutes % 60} min left`;
}

/**
 * Shortens a long file name so that it fits in a message. The middle is cut out, so the extension
 * stays visible.
 * @param {string} name
 */
export function shortenName(name) {
  const letters = [...name];
  return letters.length <= 80 ? name : `${letters.slice(0, 60).join("")}…${letters.slice(-15).join("")}`;
}
