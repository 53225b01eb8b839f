// The summary line that appears above a list of several uploads. It shows their combined progress,
// and has buttons to pause, resume or cancel all uploads, and to copy all links.

import { copy } from "../lib/copy.js";
import { find, onClick } from "../lib/dom.js";
import { formatCount, formatSize } from "../lib/words.js";

/**
 * Sets up the summary line. Returns a function that schedules a redraw; call it whenever a job
 * changes.
 * @param {Set<import("./job.js").UploadJob>} jobs
 */
export function createSummary(jobs) {
  const line = find("#summary", HTMLElement);
  const toggle = find("#toggle-all", HTMLElement);
  /** @param {(job: import("./job.js").UploadJob) => boolean} test */
  const jobsWhere = (test) => [...jobs].filter(test).sort((a, b) => a.entry.order - b.entry.order);
  const running = () => jobsWhere((job) => job.isRunning && job.state !== "finishing");
  const resumable = () => jobsWhere((job) => job.state === "paused" || job.state === "failed");
  const done = () => jobsWhere((job) => job.state === "done");
  const cancellable = () => jobsWhere((job) => job.state !== "done" && job.state !== "finishing");

  onClick("#toggle-all", () => {
    if (running().length > 0) for (const job of running()) job.pause();
    else for (const job of resumable()) job.resume();
  });
  onClick("#cancel-all", () => {
    if (confirm(`Cancel ${formatCount(cancellable().length, "upload")}?`)) for (const job of cancellable()) job.cancel();
  });
  onClick("#copy-all", () => copy(done().map(({ entry }) => entry.result.page ?? entry.result.url).join("\n")));

  let timer = 0;
  const draw = () => {
    timer = 0;
    const left = jobsWhere((job) => job.state !== "done").reduce((sum, { entry }) => sum + entry.size - entry.sent, 0);
    line.hidden = jobs.size < 2;
    find("p", HTMLElement, line).textContent = `${done().length} of ${jobs.size} uploaded${left ? ` · ${formatSize(left)} to go` : ""}`;
    toggle.textContent = running().length > 0 ? "Pause all" : "Resume all";
    toggle.hidden = running().length + resumable().length === 0;
    find("#cancel-all", HTMLElement).hidden = cancellable().length < 2;
    find("#copy-all", HTMLElement).hidden = done().length < 2;
  };
  return () => void (timer ||= setTimeout(draw, 100));
}
