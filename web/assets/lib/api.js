// Requests to the gateway. The session cookie goes along by itself.

const TRANSIENT_STATUSES = [0, 408, 423, 502, 503, 504];

/** The key that the page was made for, or nothing. The gateway checks that it is still signed in. */
export const account = document.body.dataset.account ?? "";
export const ACCOUNT_HEADER = { "X-Signed-In-As": account };

export class RequestError extends Error {
  /**
   * @param {number} status 0 if there was no answer.
   * @param {(name: string) => string | null} header Of the answer.
   */
  constructor(status, header = () => null) {
    const reason = header("X-Reason");
    super(reason ? percentDecode(reason) : fallbackMessage(status));
    this.status = status;
    /** Whether it may well be over in a moment. */
    this.isTransient = TRANSIENT_STATUSES.includes(status) || header("Retry-After") !== null;
  }
}

/**
 * Whether an upload or an import could not be stopped or changed, because it had finished.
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
 * Throws a Refusal unless the answer is a success.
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
 * Ends early when the connection comes back, and throws when the signal aborts.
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
