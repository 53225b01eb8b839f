-- The column of migrations/sqlite/0011_origin_replies.sql.
ALTER TABLE origin_entries ADD COLUMN reply TEXT;
