-- One row for each reason to keep some content. Content is removed when its last hold is.
-- Only the triggers below write this table. A new kind of holder needs triggers like them.
--
--   kind        holder                owner             visibility
--   file        files.id              the file's        the file's
--   collection  collections.id        the collection's  the collection's
--   part        parts.owner           the part's        unlisted
--   origin      origin_entries.id     NULL              unlisted
--   feed        the infohash          NULL              unlisted
--   torrent     the infohash          NULL              NULL
--   rendition   the source's SHA-256  NULL              NULL
--
-- A numeric id is stored as its decimal digits. A hold has no visibility when another hold decides
-- it: a torrent is as visible as the file, collection, origin entry or feed
-- that has it, and those have holds of their own. A rendition is as visible as its source.
CREATE TABLE holds (
    content_id BLOB NOT NULL REFERENCES contents,
    kind       TEXT NOT NULL,
    holder     BLOB NOT NULL,
    owner      BLOB,
    visibility TEXT,
    PRIMARY KEY (content_id, kind, holder)
) STRICT, WITHOUT ROWID;

INSERT INTO holds (content_id, kind, holder, owner, visibility)
SELECT content_id, 'file', CAST(id AS BLOB), owner, visibility FROM files
UNION ALL SELECT content_id, 'collection', CAST(id AS BLOB), owner, visibility
    FROM collections JOIN torrent_files USING (infohash)
UNION ALL SELECT content_id, 'part', owner, owner, 'unlisted' FROM parts
UNION ALL SELECT content_id, 'origin', CAST(id AS BLOB), NULL, 'unlisted'
    FROM origin_entries WHERE content_id IS NOT NULL
UNION ALL SELECT content_id, 'feed', infohash, NULL, 'unlisted'
    FROM feed_torrents JOIN torrent_files USING (infohash)
UNION ALL SELECT content_id, 'torrent', infohash, NULL, NULL FROM torrent_files
UNION ALL SELECT rendition_id, 'rendition', source_id, NULL, NULL FROM renditions WHERE TRUE
-- A torrent can have the same content at several paths, and holds it once.
ON CONFLICT DO NOTHING;

CREATE INDEX holds_by_owner ON holds (owner, content_id) WHERE owner IS NOT NULL;

CREATE TRIGGER file_hold_added AFTER INSERT ON files BEGIN
    INSERT INTO holds VALUES (NEW.content_id, 'file', CAST(NEW.id AS BLOB), NEW.owner, NEW.visibility);
END;
CREATE TRIGGER file_hold_changed AFTER UPDATE OF id, content_id, owner, visibility ON files
WHEN (OLD.id, OLD.content_id, OLD.owner, OLD.visibility) <> (NEW.id, NEW.content_id, NEW.owner, NEW.visibility) BEGIN
    DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'file' AND holder = CAST(OLD.id AS BLOB);
    INSERT INTO holds VALUES (NEW.content_id, 'file', CAST(NEW.id AS BLOB), NEW.owner, NEW.visibility);
END;
CREATE TRIGGER file_hold_removed AFTER DELETE ON files BEGIN
    DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'file' AND holder = CAST(OLD.id AS BLOB);
END;

-- The rows of torrent_files are written together with their torrent, never change, and are deleted
-- together with it. So they are complete for as long as a collection or the feed refers to the torrent.
CREATE TRIGGER torrent_hold_added AFTER INSERT ON torrent_files BEGIN
    INSERT INTO holds VALUES (NEW.content_id, 'torrent', NEW.infohash, NULL, NULL) ON CONFLICT DO NOTHING;
END;
CREATE TRIGGER torrent_hold_removed AFTER DELETE ON torrent_files BEGIN
    DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'torrent' AND holder = OLD.infohash;
END;

CREATE TRIGGER collection_holds_added AFTER INSERT ON collections BEGIN
    INSERT INTO holds SELECT DISTINCT content_id, 'collection', CAST(NEW.id AS BLOB), NEW.owner, NEW.visibility
    FROM torrent_files WHERE infohash = NEW.infohash;
END;
CREATE TRIGGER collection_holds_changed AFTER UPDATE OF id, infohash, owner, visibility ON collections
WHEN (OLD.id, OLD.infohash, OLD.owner, OLD.visibility) <> (NEW.id, NEW.infohash, NEW.owner, NEW.visibility) BEGIN
    DELETE FROM holds WHERE kind = 'collection' AND holder = CAST(OLD.id AS BLOB)
        AND content_id IN (SELECT content_id FROM torrent_files WHERE infohash = OLD.infohash);
    INSERT INTO holds SELECT DISTINCT content_id, 'collection', CAST(NEW.id AS BLOB), NEW.owner, NEW.visibility
    FROM torrent_files WHERE infohash = NEW.infohash;
END;
CREATE TRIGGER collection_holds_removed AFTER DELETE ON collections BEGIN
    DELETE FROM holds WHERE kind = 'collection' AND holder = CAST(OLD.id AS BLOB)
        AND content_id IN (SELECT content_id FROM torrent_files WHERE infohash = OLD.infohash);
END;

CREATE TRIGGER feed_holds_added AFTER INSERT ON feed_torrents BEGIN
    INSERT INTO holds SELECT DISTINCT content_id, 'feed', NEW.infohash, NULL, 'unlisted'
    FROM torrent_files WHERE infohash = NEW.infohash;
END;
CREATE TRIGGER feed_holds_changed AFTER UPDATE OF infohash ON feed_torrents BEGIN
    DELETE FROM holds WHERE kind = 'feed' AND holder = OLD.infohash
        AND content_id IN (SELECT content_id FROM torrent_files WHERE infohash = OLD.infohash);
    INSERT INTO holds SELECT DISTINCT content_id, 'feed', NEW.infohash, NULL, 'unlisted'
    FROM torrent_files WHERE infohash = NEW.infohash;
END;
CREATE TRIGGER feed_holds_removed AFTER DELETE ON feed_torrents BEGIN
    DELETE FROM holds WHERE kind = 'feed' AND holder = OLD.infohash
        AND content_id IN (SELECT content_id FROM torrent_files WHERE infohash = OLD.infohash);
END;

CREATE TRIGGER part_hold_added AFTER INSERT ON parts BEGIN
    INSERT INTO holds VALUES (NEW.content_id, 'part', NEW.owner, NEW.owner, 'unlisted');
END;
CREATE TRIGGER part_hold_changed AFTER UPDATE OF owner, content_id ON parts BEGIN
    DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'part' AND holder = OLD.owner;
    INSERT INTO holds VALUES (NEW.content_id, 'part', NEW.owner, NEW.owner, 'unlisted');
END;
CREATE TRIGGER part_hold_removed AFTER DELETE ON parts BEGIN
    DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'part' AND holder = OLD.owner;
END;

-- An origin entry that was taken down has no content.
CREATE TRIGGER origin_hold_added AFTER INSERT ON origin_entries WHEN NEW.content_id IS NOT NULL BEGIN
    INSERT INTO holds VALUES (NEW.content_id, 'origin', CAST(NEW.id AS BLOB), NULL, 'unlisted');
END;
CREATE TRIGGER origin_hold_changed AFTER UPDATE OF id, content_id ON origin_entries BEGIN
    DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'origin' AND holder = CAST(OLD.id AS BLOB);
    INSERT INTO holds SELECT NEW.content_id, 'origin', CAST(NEW.id AS BLOB), NULL, 'unlisted'
    WHERE NEW.content_id IS NOT NULL;
END;
CREATE TRIGGER origin_hold_removed AFTER DELETE ON origin_entries BEGIN
    DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'origin' AND holder = CAST(OLD.id AS BLOB);
END;

CREATE TRIGGER rendition_hold_added AFTER INSERT ON renditions BEGIN
    INSERT INTO holds VALUES (NEW.rendition_id, 'rendition', NEW.source_id, NULL, NULL);
END;
CREATE TRIGGER rendition_hold_changed AFTER UPDATE OF source_id, rendition_id ON renditions BEGIN
    DELETE FROM holds WHERE content_id = OLD.rendition_id AND kind = 'rendition' AND holder = OLD.source_id;
    INSERT INTO holds VALUES (NEW.rendition_id, 'rendition', NEW.source_id, NULL, NULL);
END;
CREATE TRIGGER rendition_hold_removed AFTER DELETE ON renditions BEGIN
    DELETE FROM holds WHERE content_id = OLD.rendition_id AND kind = 'rendition' AND holder = OLD.source_id;
END;
