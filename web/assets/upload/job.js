// One file or folder, from being chosen to having its links. It knows nothing of the page.

import { account, api, isAlreadyFinished, request, RequestError } from "../lib/api.js";
import { formatCount, formatSize } from "../lib/words.js";
import { secret } from "./journal.js";
import { fingerprint, UnreadableFileError } from "./sources.js";
import { terminate, TusUpload, withRetries } from "./tus.js";

/** Files on their way at once. Browsers open six connections to a host, and the page needs some. */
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

/** @param {() => Promise<void>} work */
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

export class UploadJob extends EventTarget {
  /** @type {UploadState} */
  state = "interrupted";
  /** Bytes that have really travelled, to tell the speed by. */
  bytesTransferred = 0;
  /** @type {unknown} */
  error;
  /** What its owner would not expect of the result. */
  remark = "";
  /** @type {UploadSource | undefined} */
  source;
  /** @type {TusUpload[]} */
  #transfers = [];
  /** @type {Set<TusUpload>} */
  #finishedTransfers = new Set();
  #stop = new AbortController();
  #running = Promise.resolve();
  /** Whether the gateway may have made the folder, although no answer has come. */
  #hasRequestedCollection = false;
  /** Whether the account had the same file or folder before. The upload then changes nothing of it. */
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

  /** Of its files, how many have arrived and how many there are. */
  get files() {
    return [this.#finishedTransfers.size, this.#transfers.length];
  }

  /**
   * Starts with these files. The gateway knows how much of them it has.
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

  /** If the gateway cannot be told, it drops the upload when that expires. */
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
    // After a reload there are no files to go on with, and only the result is needed.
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
   * The result may not be as it was chosen: the account had it before, or the choice came too late.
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
          // The type is left to the gateway, which goes by the bytes. A browser takes `.ts` for video.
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
      // The visibility may change between tries.
      const body = JSON.stringify({ name, visibility: this.entry.visibility, files, folder, if_held: "keep" });
      const reply = await request("/api/collections", { method: "POST", body, signal });
      this.#wasAlreadyOwned = account !== "" && isFirstTry && reply.status === 200;
      return reply.json().catch(() => Promise.reject(new RequestError(0)));
    };
    return withRetries(createCollection, retry).catch((error) => {
      // Parts have expired or been discarded. The next try asks about each again.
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
   * The gateway would refuse these too, but for a folder only after a long wait.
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
