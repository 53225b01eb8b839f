-- Resumable uploads. A finished one stays until it expires, so that a client that missed the last
-- reply can still learn of it.
CREATE TABLE uploads (
    id         BLOB    NOT NULL PRIMARY KEY,
    owner      BLOB    NOT NULL,
    -- Who will hold what it makes. That differs from the owner only for unsigned uploads.
    holder     BLOB    NOT NULL,
    length     INTEGER NOT NULL,
    layout     TEXT    NOT NULL,
    -- The Upload-Metadata header as it came, and the two of its values that uploads are found by.
    metadata   TEXT    NOT NULL,
    resume_key TEXT,
    folder     TEXT,
    -- What it holds of its owner's quota.
    reserved   INTEGER NOT NULL,
    -- This many bytes are synced, and have this checksum.
    received   INTEGER NOT NULL,
    checksum   BLOB    NOT NULL,
    -- Set when it is finished. This is no hold on the content.
    content_id BLOB,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE INDEX uploads_by_key ON uploads (owner, resume_key);
CREATE INDEX uploads_by_folder ON uploads (owner, folder);
CREATE INDEX uploads_by_holder ON uploads (holder, content_id);
CREATE INDEX uploads_by_expiry ON uploads (expires_at);
CREATE INDEX unfinished_uploads ON uploads (owner, reserved) WHERE content_id IS NULL;

-- Browsers that are signed in. Only the hash of a cookie is kept, so a copy of this signs no one in.
CREATE TABLE sessions (
    id         INTEGER PRIMARY KEY,
    digest     BLOB    NOT NULL UNIQUE,
    owner      BLOB    NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE INDEX sessions_by_owner ON sessions (owner, id);
CREATE INDEX sessions_by_expiry ON sessions (expires_at);
