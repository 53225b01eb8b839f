-- A file's content or a folder that has a safety copy on other servers. The subject is a SHA-256 or an
-- infohash. This is no hold on it: the row stays until the last of its blobs has been deleted.
CREATE TABLE replicas (
    subject  BLOB NOT NULL PRIMARY KEY,
    -- JSON: how it is coded, and which manifest is current.
    state    TEXT NOT NULL,
    -- JSON: how many shards each server has.
    holders  TEXT,
    -- How many servers can be lost. Below 0, it cannot be rebuilt. NULL: it is not complete yet, or is going.
    can_lose INTEGER,
    -- JSON: the last report of each kind.
    store    TEXT,
    retrieve TEXT
) STRICT;
CREATE INDEX replicas_by_risk ON replicas (can_lose);

-- A blob is listed before it is sent, so whatever a crash leaves on a server is known here.
CREATE TABLE replica_blobs (
    subject BLOB    NOT NULL REFERENCES replicas,
    server  TEXT    NOT NULL,
    sha256  BLOB    NOT NULL,
    -- Both NULL for a manifest.
    stripe  INTEGER,
    number  INTEGER,
    -- If not, it is to be deleted.
    is_held INTEGER NOT NULL,
    PRIMARY KEY (subject, sha256, server)
) STRICT, WITHOUT ROWID;
CREATE INDEX replica_blobs_by_stripe ON replica_blobs (subject, stripe);
CREATE INDEX shards_by_server ON replica_blobs (server) WHERE is_held AND stripe IS NOT NULL;

-- Keys that have a quota of their own.
CREATE TABLE quotas (
    owner BLOB    NOT NULL PRIMARY KEY,
    bytes INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
