-- These are used only when content is in a bucket.

-- Objects that an upload is placing, or a sweep is removing.
CREATE TABLE claims (
    id         INTEGER NOT NULL PRIMARY KEY,
    is_removal INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;

CREATE TABLE claimed_objects (
    layout TEXT    NOT NULL,
    name   BLOB    NOT NULL,
    claim  INTEGER NOT NULL REFERENCES claims ON DELETE CASCADE,
    PRIMARY KEY (layout, name, claim)
) STRICT, WITHOUT ROWID;
CREATE INDEX claimed_objects_by_claim ON claimed_objects (claim);

-- What has come of a resumable upload, as chunks. Only its last may be short.
CREATE TABLE upload_pieces (
    upload_id BLOB    NOT NULL REFERENCES uploads,
    position  INTEGER NOT NULL,
    blake3    BLOB    NOT NULL,
    PRIMARY KEY (upload_id, position)
) STRICT, WITHOUT ROWID;
CREATE INDEX upload_pieces_by_digest ON upload_pieces (blake3);
