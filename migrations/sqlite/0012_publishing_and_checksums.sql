-- Milliseconds since 1970 at which it was last made public. Public lists are in this order.
ALTER TABLE files ADD COLUMN published_at INTEGER NOT NULL DEFAULT 0;
UPDATE files SET published_at = uploaded_at * 1000 WHERE visibility = 'public';
DROP INDEX public_files;
CREATE INDEX public_files ON files (published_at, id) WHERE visibility = 'public';

ALTER TABLE collections ADD COLUMN published_at INTEGER NOT NULL DEFAULT 0;
UPDATE collections SET published_at = uploaded_at * 1000 WHERE visibility = 'public';
DROP INDEX public_collections;
CREATE INDEX public_collections ON collections (published_at, id) WHERE visibility = 'public';

-- For ZIP headers. Content from before this column gets one when it is first sent in a ZIP.
ALTER TABLE contents ADD COLUMN crc32 INTEGER;

-- Whether its holder had a file of the same bytes when it finished.
ALTER TABLE uploads ADD COLUMN was_held INTEGER NOT NULL DEFAULT 0;
