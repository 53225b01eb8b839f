-- The columns of migrations/sqlite/0013_deletions_and_addresses.sql.

ALTER TABLE relays ADD COLUMN deletions_offered BIGINT NOT NULL DEFAULT 0;
CREATE INDEX deletions_in_order ON events (seq) WHERE kind = 5;

ALTER TABLE discovered ADD COLUMN address BYTEA;
CREATE INDEX discovered_by_address ON discovered (address) WHERE address IS NOT NULL;
ALTER TABLE retractions ADD COLUMN up_to BIGINT;
