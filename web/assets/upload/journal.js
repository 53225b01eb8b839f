// What this browser remembers of its uploads. A page cannot open a file by itself, so of an
// unfinished one, all that it can do after a reload is say which to choose again.

/**
 * @typedef {object} SavedUpload
 * @property {string} id
 * @property {string} version Of what was last chosen for it.
 * @property {number} order Its place in the list.
 * @property {string} name
 * @property {boolean} isFolder
 * @property {number} size
 * @property {number} sent
 * @property {string} visibility
 * @property {string} url What to DELETE in order to cancel it.
 * @property {any} [result] The descriptor of what it made.
 */

const STORAGE_KEY_PREFIX = "upload/";
/** Seconds that the links of an unsigned upload are kept. */
const RESULT_LIFETIME = 30 * 86_400;

/** Browsers can be set to refuse storage. Uploads then resume until the page is closed. */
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
    // It is full.
  }
}

/** Part of every `resume` key, which keeps unsigned uploads from being anyone else's to find. */
export const secret = storage()?.getItem("secret") ?? crypto.getRandomValues(new Uint32Array(4)).join("-");
store("secret", secret);

export class UploadJournal {
  /**
   * @param {string} account
   * @param {number} lifetime Seconds that the gateway keeps an idle upload.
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
