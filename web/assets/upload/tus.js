// Sends one file by tus 1.0, and keeps at it through lost connections and restarts of the gateway.

import { ACCOUNT_HEADER, request, RequestError, sleep } from "../lib/api.js";
import { read } from "./sources.js";

const TUS_HEADERS = { "Tus-Resumable": "1.0.0" };
/** Bytes per request. A proxy that buffers requests loses this much with a connection. */
const CHUNK_SIZE = 32 << 20;
/** A request that has moved no byte for this long is taken to be dead. */
const STALL_TIMEOUT = 45_000;
const MAX_RETRY_DELAY = 8000;

/**
 * @typedef {object} RetryOptions
 * @property {AbortSignal} signal
 * @property {(isWaiting: boolean) => void} onWait Whether the gateway is out of reach.
 */

/**
 * Tries until the gateway gives an answer.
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

export class TusUpload {
  /** Its address on the gateway, once it has one. */
  url = "";
  /** Once it is finished. */
  sha256 = "";
  offset = 0;

  /**
   * @param {File} file
   * @param {(sent: number, isOffsetSync: boolean) => void} onProgress A jump is bytes that did not travel just now.
   */
  constructor(file, onProgress) {
    this.file = file;
    this.onProgress = onProgress;
  }

  /**
   * Starts, or goes on. The gateway finds an earlier try by the metadata's `resume` key.
   * @param {Record<string, string>} metadata
   * @param {RetryOptions} retry
   */
  async send(metadata, retry) {
    const pairs = Object.entries(metadata).map(([key, value]) => `${key} ${base64(value)}`);
    const headers = { ...TUS_HEADERS, "Upload-Length": String(this.file.size), "Upload-Metadata": pairs.join(",") };
    // It may have finished just as it was paused.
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
        // To a browser, a file that it cannot read is a network failure.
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
   * Through XMLHttpRequest, because fetch does not tell how much it has sent.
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
 * @param {string} path Of an upload, or of a folder's uploads.
 * @param {boolean} mayHaveFinished If it has, this throws and leaves it as it is.
 */
export async function terminate(path, mayHaveFinished) {
  const url = new URL(path, location.href);
  if (mayHaveFinished) url.searchParams.set("if_finished", "refuse");
  await request(url, { method: "DELETE", headers: TUS_HEADERS, keepalive: true });
}
