-- JSON: the caching rules and other headers that came with the file. See src/library/origins/reply.rs.
ALTER TABLE origin_entries ADD COLUMN reply TEXT;
