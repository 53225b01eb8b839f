-- Work that is still to do, or has failed for good. A job that succeeds is deleted.
CREATE TABLE jobs (
    kind        TEXT    NOT NULL,
    -- What it works on. A job whose subject is some content's id goes when that content does.
    subject     BLOB    NOT NULL,
    state       TEXT    NOT NULL,
    -- Lowest first: the time it was enqueued, less a head start for its priority.
    place       INTEGER NOT NULL,
    attempts    INTEGER NOT NULL DEFAULT 0,
    -- Queued: not before this. Running: when its lease ends, and another worker may take it.
    due_at      INTEGER NOT NULL,
    -- A random number that only the worker who holds the job knows.
    lease       INTEGER,
    progress    INTEGER,
    error       TEXT,
    PRIMARY KEY (subject, kind)
) STRICT;
CREATE INDEX jobs_in_order ON jobs (kind, state, place);

-- What is known of content that is an image or a video. The last three ids are in `renditions`.
CREATE TABLE media (
    content_id          BLOB    NOT NULL PRIMARY KEY REFERENCES contents,
    width               INTEGER NOT NULL,
    height              INTEGER NOT NULL,
    duration_ms         INTEGER,
    blurhash            TEXT    NOT NULL,
    has_location        INTEGER NOT NULL,
    thumbnail_extension TEXT    NOT NULL,
    thumbnail           BLOB    NOT NULL,
    mp4                 BLOB,
    hls                 BLOB
) STRICT, WITHOUT ROWID;

-- Content made from other content. It is held while someone's file, torrent or part holds the source.
CREATE TABLE renditions (
    source_id    BLOB NOT NULL REFERENCES contents,
    rendition_id BLOB NOT NULL REFERENCES contents,
    -- Of those that are videos.
    width        INTEGER,
    height       INTEGER,
    PRIMARY KEY (source_id, rendition_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX renditions_by_content ON renditions (rendition_id);
