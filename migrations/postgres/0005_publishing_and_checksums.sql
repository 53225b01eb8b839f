-- The columns of migrations/sqlite/0012_publishing_and_checksums.sql.

ALTER TABLE files ADD COLUMN published_at BIGINT NOT NULL DEFAULT 0;
UPDATE files SET published_at = uploaded_at * 1000 WHERE visibility = 'public';
DROP INDEX public_files;
CREATE INDEX public_files ON files (published_at, id) WHERE visibility = 'public';

ALTER TABLE collections ADD COLUMN published_at BIGINT NOT NULL DEFAULT 0;
UPDATE collections SET published_at = uploaded_at * 1000 WHERE visibility = 'public';
DROP INDEX public_collections;
CREATE INDEX public_collections ON collections (published_at, id) WHERE visibility = 'public';

ALTER TABLE contents ADD COLUMN crc32 BIGINT;

ALTER TABLE uploads ADD COLUMN was_held BOOLEAN NOT NULL DEFAULT FALSE;
