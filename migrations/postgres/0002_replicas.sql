-- The tables of migrations/sqlite/0009_replicas.sql.

CREATE TABLE replicas (
    subject  BYTEA NOT NULL PRIMARY KEY,
    state    TEXT NOT NULL,
    holders  TEXT,
    can_lose BIGINT,
    store    TEXT,
    retrieve TEXT
);
CREATE INDEX replicas_by_risk ON replicas (can_lose);

CREATE TABLE replica_blobs (
    subject BYTEA   NOT NULL REFERENCES replicas,
    server  TEXT    NOT NULL,
    sha256  BYTEA   NOT NULL,
    stripe  BIGINT,
    number  BIGINT,
    is_held BOOLEAN NOT NULL,
    PRIMARY KEY (subject, sha256, server)
);
CREATE INDEX replica_blobs_by_stripe ON replica_blobs (subject, stripe);
CREATE INDEX shards_by_server ON replica_blobs (server) WHERE is_held AND stripe IS NOT NULL;

CREATE TABLE quotas (
    owner BYTEA   NOT NULL PRIMARY KEY,
    bytes BIGINT  NOT NULL
);
