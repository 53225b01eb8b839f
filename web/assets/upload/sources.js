// Turns dropped, picked or pasted items into upload sources. A source is one file, or one folder
// with all the files in it.

/**
 * @typedef {{path: string, file: File}} SourceFile
 * @typedef {{name: string, isFolder: boolean, members: SourceFile[]}} UploadSource
 */

/** Thrown when the browser can no longer read a file, so the user must choose the file again. */
export class UnreadableFileError extends Error {}

/** The number of bytes from the start of a file, and from its end, that its fingerprint covers. */
const FINGERPRINT_SAMPLE_SIZE = 16_384;

/**
 * @param {File} file
 * @returns {UploadSource}
 */
function sourceFromFile(file) {
  return { name: file.name, isFolder: false, members: [{ path: file.name, file }] };
}

/**
 * @param {HTMLInputElement} input
 * @returns {UploadSource[]}
 */
export function sourcesFromInput(input) {
  /** @type {Map<string, UploadSource>} */
  const folders = new Map();
  const files = [...(input.files ?? [])];
  for (const file of files.filter((file) => file.webkitRelativePath)) {
    const [name, ...path] = file.webkitRelativePath.split("/");
    const folder = folders.get(name) ?? { name, isFolder: true, members: [] };
    folder.members.push({ path: path.join("/"), file });
    folders.set(name, folder);
  }
  return [...folders.values(), ...files.filter((file) => !file.webkitRelativePath).map(sourceFromFile)];
}

/**
 * Reads the files and folders of a drop or paste event. Call this synchronously in the event
 * handler, because the browser revokes access to the items afterwards.
 * @param {DataTransfer} transfer
 * @param {number} maxFiles Reading a folder stops once more than this many files have been found.
 * @returns {Promise<UploadSource>[]}
 */
export function sourcesFromDataTransfer(transfer, maxFiles) {
  return [...transfer.items].flatMap((item) => {
    const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
    if (!entry?.isDirectory) return file ? [Promise.resolve(sourceFromFile(file))] : [];
    /** @type {SourceFile[]} */
    const members = [];
    return walk(/** @type {FileSystemDirectoryEntry} */ (entry), "", members, maxFiles).then(
      () => ({ name: entry.name, isFolder: true, members }),
      () => Promise.reject(new Error(`not all of “${entry.name}” can be read`)),
    );
  });
}

/**
 * @param {FileSystemDirectoryEntry} folder
 * @param {string} prefix
 * @param {SourceFile[]} members
 * @param {number} maxFiles
 */
async function walk(folder, prefix, members, maxFiles) {
  const reader = folder.createReader();
  while (members.length <= maxFiles) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (batch.length === 0) return;
    for (const entry of batch) {
      const path = prefix + entry.name;
      if (entry.isDirectory) {
        await walk(/** @type {FileSystemDirectoryEntry} */ (entry), `${path}/`, members, maxFiles);
      } else {
        const file = await new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject));
        members.push({ path, file });
      }
    }
  }
}

/**
 * A 64-bit hash for telling inputs apart. It is not cryptographic and must not protect a secret.
 * `crypto.subtle` is not used because browsers do not provide it on plain HTTP.
 * @param {string} text
 * @param {Uint8Array} bytes
 */
function digest(text, bytes = new Uint8Array()) {
  let [first, second] = [0x811c9dc5, 0x9e3779b9];
  for (const part of [new TextEncoder().encode(text), bytes]) {
    for (const byte of part) {
      first = Math.imul(first ^ byte, 0x01000193);
      second = Math.imul((second ^ byte) + (second >>> 15), 0x85ebca6b);
    }
  }
  return `${(first >>> 0).toString(36)}.${(second >>> 0).toString(36)}`;
}

/**
 * Returns a hash of the source's name and of its files' paths, sizes and modification times. The
 * hash is the same whenever the same, unchanged file or folder is chosen again.
 * @param {UploadSource} source
 */
export function sourceVersion({ name, isFolder, members }) {
  const files = members.map(({ path, file }) => JSON.stringify([path, file.size, file.lastModified]));
  return digest(JSON.stringify([name, isFolder, files.sort()]));
}

/**
 * Returns a hash of a file's path, size, modification time, and first and last bytes. The hash is
 * part of the upload's `resume` key, so a file that has changed starts a new upload instead of
 * being appended to part of its old version.
 * @param {SourceFile} member
 */
export async function fingerprint({ path, file }) {
  const ends = await read(new Blob([file.slice(0, FINGERPRINT_SAMPLE_SIZE), file.slice(-FINGERPRINT_SAMPLE_SIZE)]), path);
  return digest(JSON.stringify([path, file.size, file.lastModified]), new Uint8Array(ends));
}

/**
 * @param {Blob} part
 * @param {string} path
 */
export function read(part, path) {
  return part.arrayBuffer().catch(() => {
    throw new UnreadableFileError(`“${path}” has changed, moved or cannot be read; choose it again`);
  });
}
