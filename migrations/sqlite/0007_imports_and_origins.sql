-- An imported torrent has its info dictionary in `info` even if it is one file. Its pad files are
-- there only, and not in torrent_files.
ALTER TABLE torrents ADD COLUMN is_imported INTEGER NOT NULL DEFAULT 0;
ALTER TABLE torrents ADD COLUMN is_private INTEGER NOT NULL DEFAULT 0;

-- An import's state is that of the job whose subject is its id. With no such job, it is done.
CREATE TABLE imports (
    seq        INTEGER PRIMARY KEY,
    id         BLOB    NOT NULL UNIQUE,
    owner      BLOB    NOT NULL,
    -- As it was given. Empty for a .torrent that was uploaded.
    source     TEXT    NOT NULL,
    sha256     BLOB,
    name       TEXT,
    visibility TEXT,
    -- JSON. NULL: all of a torrent's files.
    selection  TEXT,
    created_at INTEGER NOT NULL,
    -- The entry of [[mirrors]] that made it, and the hash or URL by which that knows it again.
    mirror     TEXT,
    mirror_key TEXT,
    -- What it is shown as, and the bytes that it will take. Both are set once they are known.
    title      TEXT,
    size       INTEGER,
    -- JSON: how much of a download over HTTP is synced.
    bookmark   TEXT,
    -- The owner's file or collection that it made. This is no hold on it.
    result     BLOB,
    UNIQUE (mirror, mirror_key)
) STRICT;
CREATE INDEX imports_by_owner ON imports (owner, seq) WHERE mirror IS NULL;
CREATE INDEX admitted_imports ON imports (mirror) WHERE size IS NOT NULL;

-- Kept until the import has made something.
CREATE TABLE import_torrents (
    id       BLOB NOT NULL PRIMARY KEY REFERENCES imports (id) ON DELETE CASCADE,
    metainfo BLOB NOT NULL
) STRICT;

-- The origin cache. An entry holds its content and its torrent. One that was taken down holds neither,
-- and stays so that the file is not fetched again. Its times are in milliseconds.
CREATE TABLE origin_entries (
    id            INTEGER PRIMARY KEY AUTOINCREMENT,
    origin        TEXT    NOT NULL,
    url           TEXT    NOT NULL,
    sha256        BLOB    NOT NULL,
    content_id    BLOB    REFERENCES contents,
    infohash      BLOB    REFERENCES torrents,
    size          INTEGER NOT NULL,
    media_type    TEXT    NOT NULL,
    etag          TEXT,
    last_modified TEXT,
    checked_at    INTEGER NOT NULL,
    used_at       INTEGER NOT NULL,
    UNIQUE (origin, url)
) STRICT;
CREATE INDEX origin_entries_by_use ON origin_entries (origin, used_at, size);
CREATE INDEX origin_entries_by_content ON origin_entries (content_id);
CREATE INDEX origin_entries_by_torrent ON origin_entries (infohash);
