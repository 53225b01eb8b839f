//! Moderation: blocked hashes, banned users, takedowns, and the log of what admins have done.

use super::{
    AnnouncementSubject, Catalog, ListPageRequest, PageCursor, REPLICA_INDEX_HASH, Result,
    Transaction,
    columns::{DbRow, FromColumn, FromRow},
    holds::HoldKind,
    sql,
};
use crate::content::{ContentId, FileOrTorrentHash, InfoHash, Owner, Timestamp};
use serde::Serialize;

/// A SHA-256 or an infohash that an admin has forbidden anyone to store again.
#[derive(Serialize)]
pub struct BlockedHashRecord {
    pub hash: FileOrTorrentHash,
    pub reason: String,
    pub created: Timestamp,
}

impl FromRow for BlockedHashRecord {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            hash: row.get("subject")?,
            reason: row.get("reason")?,
            created: row.get("uploaded_at")?,
        })
    }
}

/// One action by an admin, as recorded in the admin log.
#[derive(Serialize)]
pub struct AdminLogRecord {
    pub admin: Owner,
    pub action: String,
    pub subject: String,
    pub note: String,
    pub created: Timestamp,
}

impl FromRow for AdminLogRecord {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            admin: row.get("admin")?,
            action: row.get("action")?,
            subject: row.get("subject")?,
            note: row.get("note")?,
            created: row.get("uploaded_at")?,
        })
    }
}

/// How many files and collections a takedown has removed.
#[derive(Default, Serialize)]
pub struct TakedownCounts {
    pub files: usize,
    pub collections: usize,
}

const IS_BLOCKED: &str = "SELECT 1 FROM blocks WHERE subject = $1";

impl Catalog {
    pub async fn is_blocked(&self, target: FileOrTorrentHash) -> Result<bool> {
        Ok(sql::query(IS_BLOCKED).bind(target).fetch_optional(&self.readers).await?.is_some())
    }

    pub async fn blocks(
        &self,
        page: &ListPageRequest,
    ) -> Result<Vec<(PageCursor, BlockedHashRecord)>> {
        let select = "SELECT * FROM (SELECT *, created_at AS uploaded_at, lower(reason || ' ' || hex(subject)) AS folded_name FROM blocks) item";
        page.fetch(select, &self.readers).await
    }

    pub async fn admin_log(
        &self,
        page: &ListPageRequest,
    ) -> Result<Vec<(PageCursor, AdminLogRecord)>> {
        let select = "SELECT * FROM (SELECT *, created_at AS uploaded_at, lower(action || ' ' || subject || ' ' || note) AS folded_name FROM admin_log) item";
        page.fetch(select, &self.readers).await
    }

    pub async fn bans(&self) -> Result<Vec<Owner>> {
        Ok(sql::query_scalar("SELECT owner FROM bans").fetch_all(&self.readers).await?)
    }
}

impl Transaction {
    pub async fn is_blocked(&mut self, target: FileOrTorrentHash) -> Result<bool> {
        Ok(sql::query(IS_BLOCKED).bind(target).fetch_optional(&mut self.sql).await?.is_some())
    }

    /// Blocks a hash. `cause` is the hash that the admin took down, which differs from `target`
    /// when the target is blocked along with it, as a file's torrent is.
    pub async fn block(
        &mut self,
        target: FileOrTorrentHash,
        cause: FileOrTorrentHash,
        reason: &str,
        now: Timestamp,
    ) -> Result<()> {
        self.changes.takedown = true;
        let upsert = sql::query(
            "INSERT INTO blocks (subject, cause, reason, created_at) VALUES ($1, $2, $3, $4)
             ON CONFLICT (subject) DO UPDATE SET cause = $2, reason = $3 WHERE $1 = $2",
        );
        upsert.bind(target).bind(cause).bind(reason).bind(now).execute(&mut self.sql).await?;
        self.rereplicate(*REPLICA_INDEX_HASH).await
    }

    /// Lifts a block, and the blocks that were made along with it. Unblocking a file's infohash
    /// unblocks the file. Returns false if nothing was blocked.
    pub async fn unblock(&mut self, target: FileOrTorrentHash) -> Result<bool> {
        let delete = sql::query(
            "DELETE FROM blocks WHERE subject = $1
             OR cause IN (SELECT $1 UNION SELECT cause FROM blocks WHERE subject = $1 AND length(subject) = 20)",
        );
        self.rereplicate(*REPLICA_INDEX_HASH).await?;
        Ok(delete.bind(target).execute(&mut self.sql).await? > 0)
    }

    /// Takes content down by ending the holds on it, whoever owns them. A file cannot be removed
    /// from a torrent, so a collection that contains the content is removed whole. If the content
    /// is a rendition, its source stays but loses all its renditions.
    pub async fn take_down_content(
        &mut self,
        id: ContentId,
        removed: &mut TakedownCounts,
    ) -> Result<()> {
        self.close_reports(id, Timestamp::now()).await?;
        for kind in self.hold_kinds(id).await? {
            self.end_holds(id, kind, removed).await?;
        }
        Ok(())
    }

    /// Ends the holds of one kind by removing their holders.
    async fn end_holds(
        &mut self,
        id: ContentId,
        kind: HoldKind,
        removed: &mut TakedownCounts,
    ) -> Result<()> {
        match kind {
            HoldKind::File => {
                for owner in
                    self.column("SELECT owner FROM files WHERE content_id = $1", id).await?
                {
                    removed.files += usize::from(self.remove_file(owner, id).await?);
                }
            }
            HoldKind::Part => {
                for owner in
                    self.column("SELECT owner FROM parts WHERE content_id = $1", id).await?
                {
                    self.remove_part(owner, id).await?;
                }
            }
            HoldKind::OriginEntry => self.take_down_origin_entries(id).await?,
            HoldKind::Collection => {
                let torrents = "SELECT DISTINCT infohash FROM torrent_files WHERE content_id = $1";
                for infohash in self.column(torrents, id).await? {
                    self.remove_collections(infohash, removed).await?;
                }
            }
            HoldKind::Rendition => {
                for source in self.sources_of(id).await? {
                    self.forget_media(source).await?;
                    self.reannounce(AnnouncementSubject::Files(source)).await?;
                }
            }
            // A torrent is removed with the last row that refers to it. The feed has only the gateway's
            // own events, and drops each when it is retracted or superseded.
            HoldKind::Torrent | HoldKind::Feed => {}
        }
        Ok(())
    }

    /// Removes every owner's collection of this torrent.
    pub async fn remove_collections(
        &mut self,
        infohash: InfoHash,
        removed: &mut TakedownCounts,
    ) -> Result<()> {
        let owners =
            sql::query_scalar("SELECT owner FROM collections WHERE infohash = $1").bind(infohash);
        for owner in owners.fetch_all(&mut self.sql).await? {
            removed.collections += usize::from(self.remove_collection(owner, infohash).await?);
        }
        Ok(())
    }

    /// The contents that this content is a rendition of.
    pub async fn sources_of(&mut self, id: ContentId) -> Result<Vec<ContentId>> {
        self.column("SELECT source_id FROM renditions WHERE rendition_id = $1", id).await
    }

    async fn column<T: FromColumn>(&mut self, sql: &'static str, id: ContentId) -> Result<Vec<T>> {
        Ok(sql::query_scalar(sql).bind(id).fetch_all(&mut self.sql).await?)
    }

    /// Bans a user for a reason, or with None lifts the ban. Returns false if there was no ban to
    /// lift.
    pub async fn set_ban(&mut self, owner: Owner, reason: Option<&str>) -> Result<bool> {
        self.changes.policy = true;
        self.rereplicate(*REPLICA_INDEX_HASH).await?;
        let query = match reason {
            Some(reason) => {
                self.charge(owner, 0).await?;
                sql::query("INSERT INTO bans (owner, reason) VALUES ($1, $2) ON CONFLICT (owner) DO UPDATE SET reason = $2")
                    .bind(owner)
                    .bind(reason)
            }
            None => sql::query("DELETE FROM bans WHERE owner = $1").bind(owner),
        };
        Ok(query.execute(&mut self.sql).await? > 0)
    }

    pub async fn log_admin_action(&mut self, entry: &AdminLogRecord) -> Result<()> {
        let insert = sql::query(
            "INSERT INTO admin_log (admin, action, subject, note, created_at) VALUES ($1, $2, $3, $4, $5)",
        );
        let insert = insert.bind(entry.admin).bind(&entry.action).bind(&entry.subject);
        insert.bind(&entry.note).bind(entry.created).execute(&mut self.sql).await?;
        Ok(())
    }
}
