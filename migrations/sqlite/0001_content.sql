-- Hashes and keys are raw bytes. Times are seconds since 1970.

-- A row implies complete, synced bytes. Content stays while a file, a torrent or a part holds it.
CREATE TABLE contents (
    id         BLOB    NOT NULL PRIMARY KEY,
    size       INTEGER NOT NULL,
    layout     TEXT    NOT NULL,
    media_type TEXT    NOT NULL,
    created_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE pieces (
    content_id BLOB    NOT NULL REFERENCES contents ON DELETE CASCADE,
    position   INTEGER NOT NULL,
    sha1       BLOB    NOT NULL,
    blake3     BLOB    NOT NULL,
    PRIMARY KEY (content_id, position)
) STRICT, WITHOUT ROWID;
CREATE INDEX pieces_by_digest ON pieces (blake3);

-- Blobs and chunks that may be on disk with no row that needs them.
CREATE TABLE loose_objects (
    layout TEXT NOT NULL,
    name   BLOB NOT NULL,
    PRIMARY KEY (layout, name)
) STRICT, WITHOUT ROWID;

-- A torrent stays while a file or a collection holds it.
CREATE TABLE torrents (
    infohash     BLOB    NOT NULL PRIMARY KEY,
    name         TEXT    NOT NULL,
    piece_length INTEGER NOT NULL,
    is_folder    INTEGER NOT NULL,
    -- NULL for one file: its info dictionary follows from its name and pieces.
    info         BLOB
) STRICT;

CREATE TABLE torrent_files (
    infohash   BLOB    NOT NULL REFERENCES torrents ON DELETE CASCADE,
    position   INTEGER NOT NULL,
    path       TEXT    NOT NULL,
    content_id BLOB    NOT NULL REFERENCES contents,
    PRIMARY KEY (infohash, position)
) STRICT, WITHOUT ROWID;
CREATE INDEX torrent_files_by_content ON torrent_files (content_id);

-- An owner is a 32-byte public key, or 16 bytes that stand for an unsigned upload.
CREATE TABLE files (
    id          INTEGER PRIMARY KEY,
    owner       BLOB    NOT NULL,
    content_id  BLOB    NOT NULL REFERENCES contents,
    name        TEXT    NOT NULL,
    -- The name in lower case, for search.
    folded_name TEXT    NOT NULL,
    media_type  TEXT    NOT NULL,
    kind        TEXT    NOT NULL,
    visibility  TEXT    NOT NULL,
    -- The torrent under today's name; NULL for an empty file.
    infohash    BLOB    REFERENCES torrents,
    uploaded_at INTEGER NOT NULL,
    UNIQUE (content_id, owner)
) STRICT;
CREATE INDEX files_by_owner ON files (owner, uploaded_at, id);
CREATE INDEX files_by_torrent ON files (infohash);
CREATE INDEX public_files ON files (uploaded_at, id) WHERE visibility = 'public';

-- A file's torrent under every name that it has had, so that a rename breaks no magnet.
CREATE TABLE file_torrents (
    file_id  INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    infohash BLOB    NOT NULL REFERENCES torrents,
    PRIMARY KEY (file_id, infohash)
) STRICT, WITHOUT ROWID;
CREATE INDEX file_torrents_by_torrent ON file_torrents (infohash);

CREATE TABLE collections (
    id          INTEGER PRIMARY KEY,
    owner       BLOB    NOT NULL,
    infohash    BLOB    NOT NULL REFERENCES torrents,
    name        TEXT    NOT NULL,
    folded_name TEXT    NOT NULL,
    visibility  TEXT    NOT NULL,
    size        INTEGER NOT NULL,
    file_count  INTEGER NOT NULL,
    uploaded_at INTEGER NOT NULL,
    UNIQUE (infohash, owner)
) STRICT;
CREATE INDEX collections_by_owner ON collections (owner, uploaded_at, id);
CREATE INDEX public_collections ON collections (uploaded_at, id) WHERE visibility = 'public';

-- Paths as the owner gave them, in the order of torrent_files, which has the portable ones.
CREATE TABLE collection_paths (
    collection_id INTEGER NOT NULL REFERENCES collections ON DELETE CASCADE,
    position      INTEGER NOT NULL,
    path          TEXT    NOT NULL,
    PRIMARY KEY (collection_id, position)
) STRICT, WITHOUT ROWID;

-- Content uploaded for a collection that is not made yet.
CREATE TABLE parts (
    owner      BLOB    NOT NULL,
    content_id BLOB    NOT NULL REFERENCES contents,
    added_at   INTEGER NOT NULL,
    PRIMARY KEY (owner, content_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX parts_by_content ON parts (content_id);

-- The bytes that count against each quota.
CREATE TABLE accounts (
    id   BLOB    NOT NULL PRIMARY KEY,
    used INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- Running totals, so that statistics cost the same however much is stored.
CREATE TABLE totals (
    name  TEXT    NOT NULL PRIMARY KEY,
    count INTEGER NOT NULL DEFAULT 0,
    bytes INTEGER NOT NULL DEFAULT 0
) STRICT, WITHOUT ROWID;
INSERT INTO totals (name) VALUES
    ('blob'), ('chunked'), ('torrents'), ('collections'),
    ('audio'), ('image'), ('text'), ('video'), ('other');

CREATE TRIGGER content_added AFTER INSERT ON contents BEGIN
    UPDATE totals SET count = count + 1, bytes = bytes + NEW.size WHERE name = NEW.layout;
END;
CREATE TRIGGER content_moved AFTER UPDATE OF layout ON contents BEGIN
    UPDATE totals SET count = count - 1, bytes = bytes - OLD.size WHERE name = OLD.layout;
    UPDATE totals SET count = count + 1, bytes = bytes + NEW.size WHERE name = NEW.layout;
END;
CREATE TRIGGER content_removed AFTER DELETE ON contents BEGIN
    UPDATE totals SET count = count - 1, bytes = bytes - OLD.size WHERE name = OLD.layout;
END;
CREATE TRIGGER file_added AFTER INSERT ON files BEGIN
    UPDATE totals SET count = count + 1 WHERE name = NEW.kind;
END;
CREATE TRIGGER file_retyped AFTER UPDATE OF kind ON files BEGIN
    UPDATE totals SET count = count - 1 WHERE name = OLD.kind;
    UPDATE totals SET count = count + 1 WHERE name = NEW.kind;
END;
CREATE TRIGGER file_removed AFTER DELETE ON files BEGIN
    UPDATE totals SET count = count - 1 WHERE name = OLD.kind;
END;
CREATE TRIGGER torrent_added AFTER INSERT ON torrents BEGIN
    UPDATE totals SET count = count + 1 WHERE name = 'torrents';
END;
CREATE TRIGGER torrent_removed AFTER DELETE ON torrents BEGIN
    UPDATE totals SET count = count - 1 WHERE name = 'torrents';
END;
CREATE TRIGGER collection_added AFTER INSERT ON collections BEGIN
    UPDATE totals SET count = count + 1 WHERE name = 'collections';
END;
CREATE TRIGGER collection_removed AFTER DELETE ON collections BEGIN
    UPDATE totals SET count = count - 1 WHERE name = 'collections';
END;
