-- The table and triggers of migrations/sqlite/0014_holds.sql, which explains them.

-- Gateways of the previous release may be running. Take the write lock, so that none of them adds
-- a holder after the table is filled and before the triggers exist.
LOCK TABLE turn IN EXCLUSIVE MODE;

CREATE TABLE holds (
    content_id BYTEA NOT NULL,
    kind       TEXT  NOT NULL,
    holder     BYTEA NOT NULL,
    owner      BYTEA,
    visibility TEXT
);

-- The decimal digits of an id, which is what SQLite's CAST(id AS BLOB) gives.
CREATE FUNCTION holder_key(id BIGINT) RETURNS BYTEA LANGUAGE sql IMMUTABLE
    RETURN decode(CAST(id AS TEXT), 'escape');

INSERT INTO holds (content_id, kind, holder, owner, visibility)
SELECT content_id, 'file', holder_key(id), owner, visibility FROM files
UNION ALL SELECT DISTINCT content_id, 'collection', holder_key(id), owner, visibility
    FROM collections JOIN torrent_files USING (infohash)
UNION ALL SELECT content_id, 'part', owner, owner, 'unlisted' FROM parts
UNION ALL SELECT content_id, 'origin', holder_key(id), NULL, 'unlisted'
    FROM origin_entries WHERE content_id IS NOT NULL
UNION ALL SELECT content_id, 'feed', infohash, NULL, 'unlisted'
    FROM feed_torrents JOIN torrent_files USING (infohash) GROUP BY content_id, infohash
UNION ALL SELECT content_id, 'torrent', infohash, NULL, NULL FROM torrent_files GROUP BY content_id, infohash
UNION ALL SELECT rendition_id, 'rendition', source_id, NULL, NULL FROM renditions;

-- Checking all rows at once is quicker than checking each as it is inserted.
ALTER TABLE holds ADD PRIMARY KEY (content_id, kind, holder), ADD FOREIGN KEY (content_id) REFERENCES contents;
CREATE INDEX holds_by_owner ON holds (owner, content_id) WHERE owner IS NOT NULL;

CREATE FUNCTION update_file_hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF TG_OP <> 'INSERT' THEN
        DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'file' AND holder = holder_key(OLD.id);
    END IF;
    IF TG_OP <> 'DELETE' THEN
        INSERT INTO holds VALUES (NEW.content_id, 'file', holder_key(NEW.id), NEW.owner, NEW.visibility);
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER held AFTER INSERT OR DELETE ON files FOR EACH ROW EXECUTE FUNCTION update_file_hold();
CREATE TRIGGER hold_changed AFTER UPDATE ON files FOR EACH ROW
    WHEN ((OLD.id, OLD.content_id, OLD.owner, OLD.visibility) <> (NEW.id, NEW.content_id, NEW.owner, NEW.visibility))
    EXECUTE FUNCTION update_file_hold();

CREATE FUNCTION update_torrent_hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF TG_OP = 'INSERT' THEN
        INSERT INTO holds VALUES (NEW.content_id, 'torrent', NEW.infohash, NULL, NULL) ON CONFLICT DO NOTHING;
    ELSE
        DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'torrent' AND holder = OLD.infohash;
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER held AFTER INSERT OR DELETE ON torrent_files FOR EACH ROW EXECUTE FUNCTION update_torrent_hold();

-- One delete per file, by primary key. A single join could be planned as a scan of all holds.
CREATE FUNCTION remove_holds_through(torrent BYTEA, hold_kind TEXT, hold_holder BYTEA) RETURNS void
LANGUAGE plpgsql AS $$ DECLARE content BYTEA; BEGIN
    FOR content IN SELECT content_id FROM torrent_files WHERE infohash = torrent LOOP
        DELETE FROM holds WHERE content_id = content AND kind = hold_kind AND holder = hold_holder;
    END LOOP;
END $$;

CREATE FUNCTION update_collection_holds() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF TG_OP <> 'INSERT' THEN
        PERFORM remove_holds_through(OLD.infohash, 'collection', holder_key(OLD.id));
    END IF;
    IF TG_OP <> 'DELETE' THEN
        INSERT INTO holds SELECT content_id, 'collection', holder_key(NEW.id), NEW.owner, NEW.visibility
        FROM torrent_files WHERE infohash = NEW.infohash GROUP BY content_id;
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER held AFTER INSERT OR DELETE ON collections FOR EACH ROW EXECUTE FUNCTION update_collection_holds();
CREATE TRIGGER hold_changed AFTER UPDATE ON collections FOR EACH ROW
    WHEN ((OLD.id, OLD.infohash, OLD.owner, OLD.visibility) <> (NEW.id, NEW.infohash, NEW.owner, NEW.visibility))
    EXECUTE FUNCTION update_collection_holds();

CREATE FUNCTION update_feed_holds() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF TG_OP <> 'INSERT' THEN
        PERFORM remove_holds_through(OLD.infohash, 'feed', OLD.infohash);
    END IF;
    IF TG_OP <> 'DELETE' THEN
        INSERT INTO holds SELECT content_id, 'feed', NEW.infohash, NULL, 'unlisted'
        FROM torrent_files WHERE infohash = NEW.infohash GROUP BY content_id;
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER held AFTER INSERT OR DELETE OR UPDATE OF infohash ON feed_torrents
    FOR EACH ROW EXECUTE FUNCTION update_feed_holds();

CREATE FUNCTION update_part_hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF TG_OP <> 'INSERT' THEN
        DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'part' AND holder = OLD.owner;
    END IF;
    IF TG_OP <> 'DELETE' THEN
        INSERT INTO holds VALUES (NEW.content_id, 'part', NEW.owner, NEW.owner, 'unlisted');
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER held AFTER INSERT OR DELETE OR UPDATE OF owner, content_id ON parts
    FOR EACH ROW EXECUTE FUNCTION update_part_hold();

CREATE FUNCTION update_origin_hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF OLD.content_id IS NOT NULL THEN
        DELETE FROM holds WHERE content_id = OLD.content_id AND kind = 'origin' AND holder = holder_key(OLD.id);
    END IF;
    IF NEW.content_id IS NOT NULL THEN
        INSERT INTO holds VALUES (NEW.content_id, 'origin', holder_key(NEW.id), NULL, 'unlisted');
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER held AFTER INSERT OR DELETE OR UPDATE OF id, content_id ON origin_entries
    FOR EACH ROW EXECUTE FUNCTION update_origin_hold();

CREATE FUNCTION update_rendition_hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF TG_OP <> 'INSERT' THEN
        DELETE FROM holds WHERE content_id = OLD.rendition_id AND kind = 'rendition' AND holder = OLD.source_id;
    END IF;
    IF TG_OP <> 'DELETE' THEN
        INSERT INTO holds VALUES (NEW.rendition_id, 'rendition', NEW.source_id, NULL, NULL);
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER held AFTER INSERT OR DELETE OR UPDATE OF source_id, rendition_id ON renditions
    FOR EACH ROW EXECUTE FUNCTION update_rendition_hold();
