// Uploads one file with the tus 1.0 resumable upload protocol. The upload is retried and resumed
// after a lost connection or a restart of the gateway.

import { ACCOUNT_HEADER, request, RequestError, sleep } from "../lib/api.js";
import { read } from "./sources.js";

const TUS_HEADERS = { "Tus-Resumable": "1.0.0" };
/**
 * The maximum number of bytes in one PATCH request. Behind a proxy that buffers requests, a lost
 * connection means that up to this many bytes must be sent again.
 */
const CHUNK_SIZE = 32 << 20;
/** A PATCH request is aborted and retried when it has made no progress for this many milliseconds. */
const STALL_TIMEOUT = 45_000;
const MAX_RETRY_DELAY = 8000;

/**
 * @typedef {object} RetryOptions
 * @property {AbortSignal} signal
 * @property {(isWaiting: boolean) => void} onWait Called with true before waiting to retry, and with
 *   false when a request has succeeded.
 */

/**
 * Runs `work`, and retries with exponential backoff for as long as it fails with a transient error.
 * @template T
 * @param {() => Promise<T>} work
 * @param {RetryOptions} retry
 * @returns {Promise<T>}
 */
export async function withRetries(work, { signal, onWait }) {
  for (let wait = 500; ; wait = Math.min(2 * wait, MAX_RETRY_DELAY)) {
    try {
      const outcome = await work();
      onWait(false);
      return outcome;
    } catch (error) {
      if (!(error instanceof RequestError && error.isTransient)) throw error;
      onWait(true);
      await sleep(wait, signal);
    }
  }
}

/** @param {string} text */
function base64(text) {
  return btoa(String.fromCharCode(...new TextEncoder().encode(text)));
}

/** The resumable upload of a single file. */
export class TusUpload {
  /** The URL of this upload on the gateway. Empty until the gateway has created the upload. */
  url = "";
  /** The file's SHA-256, as the gateway reports it. Empty until the upload has finished. */
  sha256 = "";
  offset = 0;

  /**
   * @param {File} file
   * @param {(sent: number, isOffsetSync: boolean) => void} onProgress `isOffsetSync` is true when
   *   `sent` is the offset that the gateway reported on creating or resuming the upload. Such a
   *   change is not network traffic, and must not count towards the speed.
   */
  constructor(file, onProgress) {
    this.file = file;
    this.onProgress = onProgress;
  }

  /**
   * Starts or resumes the upload. The gateway uses the `resume` key in the metadata to find an
   * earlier attempt at the same file.
   * @param {Record<string, string>} metadata
   * @param {RetryOptions} retry
   */
  async send(metadata, retry) {
    const pairs = Object.entries(metadata).map(([key, value]) => `${key} ${base64(value)}`);
    const headers = { ...TUS_HEADERS, "Upload-Length": String(this.file.size), "Upload-Metadata": pairs.join(",") };
    // Ask for the current offset first, because the upload may have finished just as it was paused.
    if (this.url) await this.#fetchOffset(retry);
    if (this.sha256) return;
    const created = await withRetries(() => request("/api/uploads", { method: "POST", headers, signal: retry.signal }), retry);
    this.url = created.headers.get("Location") ?? "";
    this.#applyOffsetHeaders((name) => created.headers.get(name), true);
    while (!this.sha256) {
      if (!this.url) throw new Error("this upload has expired or was discarded; it must start again");
      try {
        await this.#patch(retry.signal);
      } catch (error) {
        if (!(error instanceof RequestError && (error.isTransient || error.status === 409))) throw error;
        // The browser reports an unreadable file as a network failure. Read one byte to tell the
        // two apart: this throws if the file is unreadable, so that the upload is not retried for
        // ever.
        await read(this.file.slice(this.offset, this.offset + 1), this.file.name);
        retry.onWait(true);
        await sleep(1000, retry.signal);
        await this.#fetchOffset(retry);
      }
    }
  }

  /** @param {RetryOptions} retry */
  async #fetchOffset(retry) {
    try {
      const { headers } = await withRetries(() => request(this.url, { method: "HEAD", headers: TUS_HEADERS, signal: retry.signal }), retry);
      this.#applyOffsetHeaders((name) => headers.get(name), true);
    } catch (error) {
      if (!(error instanceof RequestError && error.status === 404)) throw error;
      this.url = "";
    }
  }

  /**
   * @param {(name: string) => string | null} header
   * @param {boolean} isOffsetSync
   */
  #applyOffsetHeaders(header, isOffsetSync) {
    this.offset = Number(header("Upload-Offset") ?? NaN);
    if (Number.isNaN(this.offset)) throw new Error("the gateway's proxy drops the headers that uploads need");
    this.sha256 = header("X-SHA-256") ?? "";
    this.onProgress(this.offset, isOffsetSync);
  }

  /**
   * Sends the next chunk in a PATCH request. This uses XMLHttpRequest because fetch does not report
   * upload progress.
   * @param {AbortSignal} signal
   */
  async #patch(signal) {
    signal.throwIfAborted();
    const xhr = new XMLHttpRequest();
    const abort = () => xhr.abort();
    let watchdog = setTimeout(abort, STALL_TIMEOUT);
    xhr.open("PATCH", this.url);
    const headers = { ...TUS_HEADERS, ...ACCOUNT_HEADER, "Upload-Offset": String(this.offset), "Content-Type": "application/offset+octet-stream" };
    for (const [name, value] of Object.entries(headers)) xhr.setRequestHeader(name, value);
    xhr.upload.onprogress = ({ loaded }) => {
      clearTimeout(watchdog);
      watchdog = setTimeout(abort, STALL_TIMEOUT);
      this.onProgress(this.offset + loaded, false);
    };
    signal.addEventListener("abort", abort);
    await new Promise((resolve) => {
      xhr.onloadend = resolve;
      xhr.send(this.file.slice(this.offset, this.offset + CHUNK_SIZE));
    });
    signal.removeEventListener("abort", abort);
    clearTimeout(watchdog);
    signal.throwIfAborted();
    if (xhr.status !== 204) throw new RequestError(xhr.status, (name) => xhr.getResponseHeader(name));
    this.#applyOffsetHeaders((name) => xhr.getResponseHeader(name), false);
  }
}

/**
 * Cancels an upload on the gateway.
 * @param {string} path The URL of one upload, or the URL that stands for all uploads of a folder.
 * @param {boolean} mayHaveFinished If true, an upload that has already finished is left in place,
 *   and this function throws.
 */
export async function terminate(path, mayHaveFinished) {
  const url = new URL(path, location.href);
  if (mayHaveFinished) url.searchParams.set("if_finished", "refuse");
  await request(url, { method: "DELETE", headers: TUS_HEADERS, keepalive: true });
}
