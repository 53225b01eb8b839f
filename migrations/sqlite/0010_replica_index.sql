-- What the index on the replica servers says, or is about to say: see src/catalog/replica_index.rs.
CREATE TABLE replica_index (
    -- The hash or the public key that the record is about, and one byte for its topic.
    key          BLOB    NOT NULL PRIMARY KEY,
    kind         TEXT    NOT NULL,
    version      INTEGER NOT NULL,
    -- JSON: the whole record.
    record       TEXT    NOT NULL,
    is_published INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX replica_index_by_kind ON replica_index (kind, version);
CREATE INDEX unpublished_records ON replica_index (key) WHERE NOT is_published;
