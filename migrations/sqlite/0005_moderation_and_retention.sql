-- What people have reported (BUD-09). A closed report stays for a while, so that it is not made again.
CREATE TABLE reports (
    id         INTEGER PRIMARY KEY,
    content_id BLOB    NOT NULL,
    reporter   BLOB    NOT NULL,
    kind       TEXT    NOT NULL,
    text       TEXT    NOT NULL,
    created_at INTEGER NOT NULL,
    closed_at  INTEGER,
    -- Closed only because its content went. It opens again if that comes back.
    is_dormant INTEGER NOT NULL DEFAULT 0,
    UNIQUE (content_id, reporter)
) STRICT;
CREATE INDEX open_reports ON reports (created_at, id) WHERE closed_at IS NULL;

-- What may not come back. The subject is a SHA-256 or an infohash.
CREATE TABLE blocks (
    id         INTEGER PRIMARY KEY,
    subject    BLOB    NOT NULL UNIQUE,
    -- What was taken down. That is the subject itself, unless this was blocked along with it.
    cause      BLOB    NOT NULL,
    reason     TEXT    NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;
CREATE INDEX blocks_by_cause ON blocks (cause);
CREATE INDEX blocks_by_time ON blocks (created_at, id);

CREATE TABLE bans (
    owner  BLOB NOT NULL PRIMARY KEY,
    reason TEXT NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE admin_log (
    id         INTEGER PRIMARY KEY,
    admin      BLOB    NOT NULL,
    action     TEXT    NOT NULL,
    subject    TEXT    NOT NULL,
    note       TEXT    NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;
CREATE INDEX admin_log_by_time ON admin_log (created_at, id);

CREATE INDEX files_by_time ON files (uploaded_at, id);
CREATE INDEX collections_by_time ON collections (uploaded_at, id);
CREATE INDEX accounts_by_use ON accounts (used, id);

-- When its owner last uploaded it again. Its age counts from then.
ALTER TABLE files ADD COLUMN renewed_at INTEGER;
ALTER TABLE collections ADD COLUMN renewed_at INTEGER;

-- When content was last read. Kept only while a retention rule asks for it.
CREATE TABLE reads (
    content_id BLOB    NOT NULL PRIMARY KEY REFERENCES contents ON DELETE CASCADE,
    read_at    INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
