-- The trigrams of each file's name, and of marks for its owner and visibility, so that a search
-- reads only likely rows. The marks are in upper case, which no folded name is.
CREATE VIRTUAL TABLE name_index USING fts5 (
    words, content = '', detail = none, columnsize = 0, tokenize = 'trigram case_sensitive 1'
);
-- Skipping along a common trigram's list reads a whole page at each stop.
INSERT INTO name_index (name_index, rank) VALUES ('pgsz', 500);
CREATE VIEW name_words AS
    SELECT id, folded_name || ' ' || hex(substr(owner, 1, 3)) || ' ' || upper(substr(visibility, 1, 3)) AS words
    FROM files;

-- The index has every file up to this id, and no other. The rest are added in batches, in the
-- background, so that neither an upload nor this migration waits for it.
CREATE TABLE name_index_end (last_id INTEGER NOT NULL) STRICT;
INSERT INTO name_index_end VALUES (0);

-- The id of a removed file can be given out again.
CREATE TRIGGER name_added AFTER INSERT ON files WHEN NEW.id <= (SELECT last_id FROM name_index_end) BEGIN
    INSERT INTO name_index (rowid, words) SELECT id, words FROM name_words WHERE id = NEW.id;
END;
CREATE TRIGGER name_removed BEFORE DELETE ON files WHEN OLD.id <= (SELECT last_id FROM name_index_end) BEGIN
    INSERT INTO name_index (name_index, rowid, words) SELECT 'delete', id, words FROM name_words WHERE id = OLD.id;
END;
CREATE TRIGGER name_changing BEFORE UPDATE OF folded_name, owner, visibility ON files
WHEN OLD.id <= (SELECT last_id FROM name_index_end) BEGIN
    INSERT INTO name_index (name_index, rowid, words) SELECT 'delete', id, words FROM name_words WHERE id = OLD.id;
END;
CREATE TRIGGER name_changed AFTER UPDATE OF folded_name, owner, visibility ON files
WHEN NEW.id <= (SELECT last_id FROM name_index_end) BEGIN
    INSERT INTO name_index (rowid, words) SELECT id, words FROM name_words WHERE id = NEW.id;
END;

-- Without these, a list of few files would pass over all the others.
CREATE INDEX unsigned_files ON files (uploaded_at, id) WHERE length(owner) = 16;
CREATE INDEX public_files_by_owner ON files (owner, uploaded_at, id) WHERE visibility = 'public';

-- Running counts, so that a relay's backlog costs the same however long it is. `passed` is how many
-- of today's events it has been offered, and the other two count its rows in relay_holdups.
CREATE TABLE event_total (count INTEGER NOT NULL) STRICT;
INSERT INTO event_total SELECT COUNT(*) FROM events;
ALTER TABLE relays ADD COLUMN passed INTEGER NOT NULL DEFAULT 0;
ALTER TABLE relays ADD COLUMN put_off INTEGER NOT NULL DEFAULT 0;
ALTER TABLE relays ADD COLUMN refused INTEGER NOT NULL DEFAULT 0;
UPDATE relays SET
    passed = (SELECT COUNT(*) FROM events WHERE seq <= offered),
    (put_off, refused) = (SELECT COUNT(retry_at), COUNT(*) - COUNT(retry_at) FROM relay_holdups WHERE url = relays.url);

CREATE TRIGGER event_added AFTER INSERT ON events BEGIN
    UPDATE event_total SET count = count + 1;
END;
CREATE TRIGGER event_removed AFTER DELETE ON events BEGIN
    UPDATE event_total SET count = count - 1;
    UPDATE relays SET passed = passed - 1 WHERE offered >= OLD.seq;
END;
CREATE TRIGGER relay_added AFTER INSERT ON relays BEGIN
    UPDATE relays SET passed = (SELECT COUNT(*) FROM events WHERE seq <= NEW.offered) WHERE url = NEW.url;
END;
CREATE TRIGGER relay_advanced AFTER UPDATE OF offered ON relays BEGIN
    UPDATE relays SET passed = passed + (SELECT COUNT(*) FROM events WHERE seq > OLD.offered AND seq <= NEW.offered)
    WHERE url = NEW.url;
END;
CREATE TRIGGER holdup_added AFTER INSERT ON relay_holdups BEGIN
    UPDATE relays SET put_off = put_off + (NEW.retry_at IS NOT NULL), refused = refused + (NEW.retry_at IS NULL)
    WHERE url = NEW.url;
END;
CREATE TRIGGER holdup_retried AFTER UPDATE OF retry_at ON relay_holdups
WHEN OLD.retry_at IS NULL AND NEW.retry_at IS NOT NULL BEGIN
    UPDATE relays SET put_off = put_off + 1, refused = refused - 1 WHERE url = NEW.url;
END;
CREATE TRIGGER holdup_removed AFTER DELETE ON relay_holdups BEGIN
    UPDATE relays SET put_off = put_off - (OLD.retry_at IS NOT NULL), refused = refused - (OLD.retry_at IS NULL)
    WHERE url = OLD.url;
END;
