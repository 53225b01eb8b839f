-- The table of migrations/sqlite/0010_replica_index.sql.

CREATE TABLE replica_index (
    key          BYTEA   NOT NULL PRIMARY KEY,
    kind         TEXT    NOT NULL,
    version      BIGINT  NOT NULL,
    record       TEXT    NOT NULL,
    is_published BOOLEAN NOT NULL
);
CREATE INDEX replica_index_by_kind ON replica_index (kind, version);
CREATE INDEX unpublished_records ON replica_index (key) WHERE NOT is_published;
