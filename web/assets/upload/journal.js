// Saves the list of uploads in localStorage, so that the list survives a page reload. A page cannot
// reopen a local file by itself, so after a reload an unfinished upload can only ask the user to
// choose the same file again.

/**
 * @typedef {object} SavedUpload
 * @property {string} id
 * @property {string} version The `sourceVersion` of the file or folder that was last chosen for this upload.
 * @property {number} order The sort key of this upload in the page's list.
 * @property {string} name
 * @property {boolean} isFolder
 * @property {number} size
 * @property {number} sent
 * @property {string} visibility
 * @property {string} url The URL to which a DELETE request cancels this upload.
 * @property {any} [result] The gateway's JSON description of the stored file or folder, once finished.
 */

const STORAGE_KEY_PREFIX = "upload/";
/** How long, in seconds, the links of a finished anonymous upload are kept in localStorage. */
const RESULT_LIFETIME = 30 * 86_400;

/**
 * Returns localStorage, or null if the browser blocks it. Without localStorage, uploads can be
 * resumed only until the page is closed.
 */
function storage() {
  try {
    return localStorage;
  } catch {
    return null;
  }
}

/**
 * @param {string} key
 * @param {string} value
 */
function store(key, value) {
  try {
    storage()?.setItem(key, value);
  } catch {
    // localStorage is full. The upload still works without being saved.
  }
}

/**
 * A random value, unique to this browser, that is part of every upload's `resume` key. An anonymous
 * upload belongs to whoever knows its `resume` key, so that key must not be guessable.
 */
export const secret = storage()?.getItem("secret") ?? crypto.getRandomValues(new Uint32Array(4)).join("-");
store("secret", secret);

/** The uploads of one account, as saved in localStorage. */
export class UploadJournal {
  /**
   * @param {string} account
   * @param {number} lifetime How long, in seconds, the gateway keeps an idle unfinished upload.
   */
  constructor(account, lifetime) {
    this.prefix = `${STORAGE_KEY_PREFIX}${account}/`;
    this.lifetime = lifetime;
  }

  /** @returns {SavedUpload[]} */
  entries() {
    return Object.entries(storage() ?? {}).flatMap(([key, json]) => {
      if (!key.startsWith(STORAGE_KEY_PREFIX)) return [];
      const { entry, expires } = JSON.parse(json);
      if (expires < Date.now()) storage()?.removeItem(key);
      return expires >= Date.now() && key.startsWith(this.prefix) ? [entry] : [];
    });
  }

  /** @param {SavedUpload} entry */
  save(entry) {
    store(this.prefix + entry.id, JSON.stringify({ entry, expires: Date.now() + 1000 * (entry.result ? RESULT_LIFETIME : this.lifetime) }));
  }

  /** @param {SavedUpload} entry */
  remove(entry) {
    storage()?.removeItem(this.prefix + entry.id);
  }
}
