// The state machine for uploading one file or folder, from the moment it is chosen until the
// gateway returns its links. This module does not touch the DOM; card.js displays the job.

import { account, api, isAlreadyFinished, request, RequestError } from "../lib/api.js";
import { formatCount, formatSize } from "../lib/words.js";
import { secret } from "./journal.js";
import { fingerprint, UnreadableFileError } from "./sources.js";
import { terminate, TusUpload, withRetries } from "./tus.js";

/**
 * The maximum number of files that are uploaded at the same time, over all jobs. Browsers open at
 * most six connections to a host, and the page needs some of them for its other requests.
 */
const MAX_CONCURRENT_TRANSFERS = 4;

/**
 * @typedef {import("./journal.js").SavedUpload} SavedUpload
 * @typedef {import("./sources.js").UploadSource} UploadSource
 * @typedef {import("./tus.js").RetryOptions} RetryOptions
 * @typedef {{maxSize: number, maxFiles: number, quota: number}} UploadLimits
 * @typedef {"interrupted" | "waiting" | "sending" | "offline" | "finishing" | "paused" | "failed" | "done" | "cancelled"} UploadState
 */

let freeSlots = MAX_CONCURRENT_TRANSFERS;
/** @type {(() => void)[]} */
const queue = [];

/**
 * Runs `work` as soon as fewer than MAX_CONCURRENT_TRANSFERS transfers are running.
 * @param {() => Promise<void>} work
 */
async function withTransferSlot(work) {
  if (freeSlots > 0) freeSlots--;
  else await new Promise((resolve) => queue.push(() => resolve(null)));
  try {
    await work();
  } finally {
    (queue.shift() ?? (() => freeSlots++))();
  }
}

/**
 * @param {{sha256?: string, infohash?: string}} item A file or a folder.
 * @param {string} visibility
 */
function setVisibility({ sha256, infohash }, visibility) {
  return api("PATCH", sha256 ? `/api/users/me/files/${sha256}` : `/api/collections/${infohash}`, { body: { visibility } });
}

/** The upload of one file or folder. Fires a "change" event when its state or progress changes. */
export class UploadJob extends EventTarget {
  /** @type {UploadState} */
  state = "interrupted";
  /**
   * The bytes sent over the network by this page, for calculating the speed. Bytes that the gateway
   * already had when an upload resumed are not counted.
   */
  bytesTransferred = 0;
  /** @type {unknown} */
  error;
  /** A message for the user when the result is unexpected, such as a file that they already had. */
  remark = "";
  /** @type {UploadSource | undefined} */
  source;
  /** @type {TusUpload[]} */
  #transfers = [];
  /** @type {Set<TusUpload>} */
  #finishedTransfers = new Set();
  #stop = new AbortController();
  #running = Promise.resolve();
  /**
   * Whether the request that creates the folder's collection has been sent. If so, the collection
   * may exist even though no response has arrived.
   */
  #hasRequestedCollection = false;
  /**
   * Whether the user already had the same file or folder before this upload. If so, the upload
   * leaves the existing name and visibility unchanged.
   */
  #wasAlreadyOwned = false;

  /**
   * @param {SavedUpload} entry
   * @param {UploadLimits} limits
   */
  constructor(entry, limits) {
    super();
    this.entry = entry;
    this.limits = limits;
    if (entry.result) this.state = "done";
  }

  get isRunning() {
    return ["waiting", "sending", "offline", "finishing"].includes(this.state);
  }

  /** A pair: the number of files that have finished uploading, and the total number of files. */
  get files() {
    return [this.#finishedTransfers.size, this.#transfers.length];
  }

  /**
   * Starts uploading the source's files. If the gateway already has part of a file from an earlier
   * attempt, the upload of that file resumes from the offset that the gateway reports.
   * @param {UploadSource} source
   */
  start(source) {
    this.source = source;
    this.#hasRequestedCollection = false;
    this.entry.sent = 0;
    this.#finishedTransfers.clear();
    this.entry.size = source.members.reduce((sum, { file }) => sum + file.size, 0);
    const transfers = source.members.map(({ file }) => {
      let counted = 0;
      return new TusUpload(file, (sent, isOffsetSync) => {
        if (transfers !== this.#transfers) return;
        this.entry.sent += sent - counted;
        if (!isOffsetSync) this.bytesTransferred += Math.max(0, sent - counted);
        counted = sent;
        if (!source.isFolder) this.entry.url = transfers[0].url;
        if (this.isRunning) this.#setState(this.entry.sent < this.entry.size ? "sending" : "finishing");
      });
    });
    this.#transfers = transfers;
    this.resume();
  }

  resume() {
    this.#stop.abort();
    const stop = (this.#stop = new AbortController());
    this.error = undefined;
    this.#setState("waiting");
    const running = this.#run(stop.signal).then((result) => this.#reconcile(result));
    this.#running = running.then(
      (result) => {
        this.entry.result = { ...result, files: undefined, nip94: undefined };
        this.entry.visibility = result.visibility;
        this.#setState("done");
      },
      (error) => {
        if (stop.signal.aborted) return;
        stop.abort();
        this.error = error;
        this.#setState(error instanceof UnreadableFileError ? "interrupted" : "failed");
      },
    );
  }

  pause() {
    this.#stop.abort();
    this.#setState("paused");
  }

  /**
   * Cancels the upload. If the cancel request does not reach the gateway, the gateway deletes the
   * unfinished upload when it expires.
   */
  async cancel() {
    const { entry } = this;
    const wasDone = this.state === "done";
    this.#stop.abort();
    if (!wasDone) this.#setState("paused");
    await this.#running;
    if (wasDone) return this.#setState("cancelled");
    let hasFinished = this.state === "done";
    if (entry.url && !hasFinished) {
      const mayHaveFinished = !entry.isFolder || this.#hasRequestedCollection;
      hasFinished = await terminate(entry.url, mayHaveFinished).then(() => false, isAlreadyFinished);
    }
    if (!hasFinished) return this.#setState("cancelled");
    this.remark = `It had already finished, so it was not cancelled.${account ? " You can delete it in My files." : ""}`;
    if (this.state === "done") return this.#setState("done");
    if (this.source) return this.resume();
    // After a page reload the job no longer has its files, so it cannot resume. The upload has
    // finished anyway, so just fetch the result.
    entry.result = (await api("GET", entry.url).catch(() => ({}))).file;
    this.#setState(entry.result ? "done" : "cancelled");
  }

  /** @param {string} visibility */
  async changeVisibility(visibility) {
    if (visibility === this.entry.visibility) return;
    if (this.state === "done") await setVisibility(this.entry.result, visibility);
    this.entry.visibility = visibility;
    if (this.isRunning && !this.entry.isFolder && this.state !== "finishing") this.resume();
    else this.#setState(this.state);
  }

  /**
   * Handles a result that differs from what the user chose. If the user already had this content,
   * nothing is changed and a remark says so. If the user changed the visibility too late for the
   * upload request, this tries to apply the new visibility now.
   * @param {any} result
   */
  async #reconcile(result) {
    const chosen = this.entry.visibility;
    if (this.#wasAlreadyOwned) this.remark = `You already have this as “${result.name}”, which is ${result.visibility}. Nothing was changed.`;
    if (this.#wasAlreadyOwned || result.visibility === chosen) return result;
    const changed = account ? await setVisibility(result, chosen).catch(() => null) : null;
    if (!changed) this.remark = `It had already finished as ${result.visibility}.`;
    return changed ?? result;
  }

  /** @param {UploadState} state */
  #setState(state) {
    if (this.state === "cancelled") return;
    this.state = state;
    this.dispatchEvent(new Event("change"));
  }

  /** @param {AbortSignal} signal */
  async #run(signal) {
    const { name, isFolder, members } = /** @type {UploadSource} */ (this.source);
    await this.#checkLimits(members);
    signal.throwIfAborted();
    /** @type {RetryOptions} */
    const retry = {
      signal,
      onWait: (isWaiting) => {
        if (!signal.aborted && isWaiting !== (this.state === "offline")) this.#setState(isWaiting ? "offline" : "sending");
      },
    };
    const folder = `${secret}/${this.entry.id}`;
    if (isFolder) this.entry.url = `/api/uploads?folder=${encodeURIComponent(folder)}`;
    const pending = this.#transfers.entries();
    const work = async () => {
      for (const [index, transfer] of pending) {
        await withTransferSlot(async () => {
          signal.throwIfAborted();
          const resume = `${folder}/${await fingerprint(members[index])}`;
          /** @type {Record<string, string>} */
          const place = isFolder ? { folder } : { visibility: this.entry.visibility, if_held: "keep" };
          // No media type is sent, because the gateway detects the type from the bytes. Browsers
          // guess from the extension, and would report a TypeScript `.ts` file as video.
          if (!transfer.sha256) await transfer.send({ filename: transfer.file.name, resume, ...place }, retry);
          this.#finishedTransfers.add(transfer);
        });
      }
    };
    await Promise.all(Array.from({ length: MAX_CONCURRENT_TRANSFERS }, work));
    signal.throwIfAborted();
    this.#setState("finishing");
    if (!isFolder) return this.#fetchDescriptor(retry);
    const files = members.map(({ path }, index) => ({ path, sha256: this.#transfers[index].sha256 }));
    const createCollection = async () => {
      const isFirstTry = !this.#hasRequestedCollection;
      this.#hasRequestedCollection = true;
      // Build the body again for each attempt, because the user may change the visibility between
      // retries.
      const body = JSON.stringify({ name, visibility: this.entry.visibility, files, folder, if_held: "keep" });
      const reply = await request("/api/collections", { method: "POST", body, signal });
      this.#wasAlreadyOwned = account !== "" && isFirstTry && reply.status === 200;
      return reply.json().catch(() => Promise.reject(new RequestError(0)));
    };
    return withRetries(createCollection, retry).catch((error) => {
      // 409 means that some of the folder's uploaded files have expired or been discarded. Forget
      // which files have finished, so that the next attempt checks each file with the gateway
      // again.
      if (error instanceof RequestError && error.status === 409) this.#resetTransfers();
      throw error;
    });
  }

  /** @param {RetryOptions} retry */
  async #fetchDescriptor(retry) {
    const { file, was_held } = await withRetries(() => api("GET", this.#transfers[0].url, { signal: retry.signal }), retry);
    this.#wasAlreadyOwned = was_held;
    if (file) return file;
    this.#resetTransfers();
    throw new Error("it was deleted as soon as it had arrived");
  }

  #resetTransfers() {
    for (const transfer of this.#transfers) transfer.sha256 = transfer.url = "";
  }

  /**
   * Throws if the upload exceeds the limits on file size, file count or quota, or is an empty
   * folder. The gateway enforces the same limits, but would reject a folder only after much of it
   * had been uploaded.
   * @param {UploadSource["members"]} members
   */
  async #checkLimits(members) {
    const { maxSize, maxFiles, quota } = this.limits;
    const large = members.find(({ file }) => file.size > maxSize);
    if (large) throw new Error(`“${large.path}” is too large: this gateway takes files of up to ${formatSize(maxSize)}`);
    if (this.entry.size > quota) throw new Error(`it has ${formatSize(this.entry.size)}, and your whole quota is ${formatSize(quota)}`);
    if (members.length > maxFiles) throw new Error(`a folder has at most ${formatCount(maxFiles, "file")}; upload its subfolders one by one`);
    if (this.entry.isFolder && this.entry.size === 0) throw new Error("a folder needs a file that is not empty");
    if (!this.entry.isFolder || !account || quota === Infinity) return;
    const { used = 0, unfinished = 0 } = await api("GET", "/api/users/me").catch(() => ({}));
    const left = Math.max(0, quota - used + unfinished);
    if (this.entry.size > left) throw new Error(`it has ${formatSize(this.entry.size)}, and ${formatSize(left)} of your quota is left`);
  }
}
