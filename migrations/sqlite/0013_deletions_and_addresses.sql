-- Deletions are offered to a relay ahead of other events. This is the last one that was.
ALTER TABLE relays ADD COLUMN deletions_offered INTEGER NOT NULL DEFAULT 0;
CREATE INDEX deletions_in_order ON events (seq) WHERE kind = 5;

-- For an addressable event (NIP-01), the hash of its address. A newer event with that address replaces it.
ALTER TABLE discovered ADD COLUMN address BLOB;
CREATE INDEX discovered_by_address ON discovered (address) WHERE address IS NOT NULL;
-- For a retraction whose event_id is such a hash: events up to this time are retracted.
ALTER TABLE retractions ADD COLUMN up_to INTEGER;
