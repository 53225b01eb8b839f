// Sends HTTP requests to the gateway. The browser attaches the session cookie automatically.

/** HTTP statuses after which a retry may succeed. 0 stands for no response at all. */
const TRANSIENT_STATUSES = [0, 408, 423, 502, 503, 504];

/**
 * The public key of the user for whom the page was rendered, or "" if no one was signed in. Every
 * request sends this key in ACCOUNT_HEADER, so that the gateway can check that the same user is
 * still signed in.
 */
export const account = document.body.dataset.account ?? "";
export const ACCOUNT_HEADER = { "X-Signed-In-As": account };

/** A request to the gateway that got an error status, or no response. */
export class RequestError extends Error {
  /**
   * @param {number} status The HTTP status, or 0 if there was no response.
   * @param {(name: string) => string | null} header Returns the value of a response header.
   */
  constructor(status, header = () => null) {
    const reason = header("X-Reason");
    super(reason ? percentDecode(reason) : fallbackMessage(status));
    this.status = status;
    /** Whether the failure is probably temporary, so that the request is worth retrying. */
    this.isTransient = TRANSIENT_STATUSES.includes(status) || header("Retry-After") !== null;
  }
}

/**
 * Whether the error says that an upload or import could not be cancelled or changed, because it had
 * already finished.
 * @param {unknown} error
 */
export function isAlreadyFinished(error) {
  return error instanceof RequestError && error.status === 409;
}

/** @param {string} reason */
function percentDecode(reason) {
  try {
    return decodeURIComponent(reason);
  } catch {
    return reason;
  }
}

/** @param {number} status */
function fallbackMessage(status) {
  if (TRANSIENT_STATUSES.includes(status)) return "the gateway is not answering; check your connection, and try again";
  if (status === 413) return "the gateway's proxy takes no request this large; its operator must raise that limit";
  return `something in front of the gateway refused this (${status})`;
}

/**
 * Sends a request and returns the response. Throws a RequestError unless the status is 2xx.
 * @param {string | URL} path
 * @param {RequestInit} options
 */
export async function request(path, options = {}) {
  const response = await fetch(path, { ...options, headers: { ...ACCOUNT_HEADER, ...options.headers } }).catch(() => {
    options.signal?.throwIfAborted();
    throw new RequestError(0);
  });
  if (!response.ok) throw new RequestError(response.status, (name) => response.headers.get(name));
  return response;
}

/**
 * Sends a request with an optional JSON body, and returns the parsed JSON response.
 * @param {string} method
 * @param {string} path
 * @param {{body?: unknown, headers?: Record<string, string>, signal?: AbortSignal}} options
 * @returns {Promise<any>}
 */
export async function api(method, path, { body, ...options } = {}) {
  const response = await request(path, { method, body: JSON.stringify(body), ...options });
  if (response.status === 204) return null;
  return response.json().catch(() => {
    throw new RequestError(0);
  });
}

/**
 * Waits for the given time. Returns early if the browser comes back online, so that a retry happens
 * at once. Throws if the signal is aborted.
 * @param {number} milliseconds
 * @param {AbortSignal} [signal]
 */
export async function sleep(milliseconds, signal) {
  const listening = new AbortController();
  signal?.throwIfAborted();
  await new Promise((resolve) => {
    setTimeout(resolve, milliseconds);
    addEventListener("online", resolve, { signal: listening.signal });
    signal?.addEventListener("abort", resolve, { signal: listening.signal });
  });
  listening.abort();
  signal?.throwIfAborted();
}
