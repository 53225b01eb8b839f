-- The events that the gateway has signed and stands by, in the order that relays get them.
-- A retracted event is deleted; the kind 5 that retracts it stays.
CREATE TABLE events (
    seq         INTEGER PRIMARY KEY AUTOINCREMENT,
    id          BLOB    NOT NULL UNIQUE,
    kind        INTEGER NOT NULL,
    created_at  INTEGER NOT NULL,
    -- What it is about, as the announce job's subject, and whose file or collection that is.
    subject     BLOB    NOT NULL,
    owner       BLOB,
    -- A hash of what it must say. When that changes, the event is retracted and made anew.
    fingerprint BLOB    NOT NULL,
    json        TEXT    NOT NULL,
    -- Whether anyone may have seen it. If not, it needs no retraction.
    has_left    INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX events_by_subject ON events (subject);
CREATE INDEX deletions_by_time ON events (created_at) WHERE kind = 5;

-- Each relay has been offered every event up to `offered`.
CREATE TABLE relays (
    url     TEXT    NOT NULL PRIMARY KEY,
    offered INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- Offered events that a relay did not take, with its words. No `retry_at`: refused for good.
CREATE TABLE relay_holdups (
    url      TEXT    NOT NULL,
    seq      INTEGER NOT NULL REFERENCES events ON DELETE CASCADE,
    message  TEXT    NOT NULL,
    retry_at INTEGER,
    PRIMARY KEY (url, seq)
) STRICT, WITHOUT ROWID;
CREATE INDEX relay_holdups_by_event ON relay_holdups (seq);

-- The DHT feed's torrents: indexes, and one per event. Each row holds its torrent.
CREATE TABLE feed_torrents (
    infohash      BLOB NOT NULL PRIMARY KEY REFERENCES torrents,
    event_id      BLOB,
    created_at    INTEGER NOT NULL,
    superseded_at INTEGER
) STRICT, WITHOUT ROWID;

-- Small things that must outlast a restart, as JSON.
CREATE TABLE notes (
    name  TEXT NOT NULL PRIMARY KEY,
    value TEXT NOT NULL
) STRICT, WITHOUT ROWID;

-- What followed keys have announced.
CREATE TABLE discovered (
    id          INTEGER PRIMARY KEY,
    event_id    BLOB    NOT NULL UNIQUE,
    owner       BLOB    NOT NULL,
    uploaded_at INTEGER NOT NULL,
    folded_name TEXT    NOT NULL,
    json        TEXT    NOT NULL
) STRICT;
CREATE INDEX discovered_by_time ON discovered (uploaded_at, id);
CREATE INDEX discovered_by_owner ON discovered (owner, uploaded_at, id);

-- What they have retracted, so that a replay does not bring it back.
CREATE TABLE retractions (
    id       INTEGER PRIMARY KEY,
    owner    BLOB NOT NULL,
    event_id BLOB NOT NULL,
    UNIQUE (owner, event_id)
) STRICT;
CREATE INDEX retractions_by_owner ON retractions (owner, id);

CREATE TABLE channels (
    public_key BLOB    NOT NULL PRIMARY KEY,
    sequence   INTEGER NOT NULL,
    manifest   TEXT    NOT NULL
) STRICT;
