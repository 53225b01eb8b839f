//! Holds: the reasons to keep content. Content is removed in the transaction that ends its last hold.
//!
//! The `holds` table has one row per hold, whatever its kind. Triggers on the holders' tables write
//! it, so no statement can forget to, and the code here only reads it.
//! `migrations/sqlite/0014_holds.sql` describes the columns.
//!
//! To add a kind of holder, give its table such triggers, add a [`HoldKind`], and call
//! [`Transaction::release_content`] after deleting one of its rows.

use sqlx::error::BoxDynError;

use super::{Catalog, Result, Transaction, columns::FromColumn, sql};
use crate::content::{ContentId, Owner, Timestamp};

/// The kind of thing that keeps some content from being removed. A takedown ends holds in the order
/// of these variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum HoldKind {
    File,
    Part,
    OriginEntry,
    Collection,
    /// The content is an event or an index in the gateway's DHT feed.
    Feed,
    /// A torrent lists the content. The torrent stays while a file, a collection, an origin entry or
    /// the feed refers to it.
    Torrent,
    /// The content was made from other content, as a thumbnail is.
    Rendition,
}

impl FromColumn for HoldKind {
    type Stored = String;

    fn from_column(kind: String) -> std::result::Result<Self, BoxDynError> {
        Ok(match kind.as_str() {
            "file" => Self::File,
            "part" => Self::Part,
            "origin" => Self::OriginEntry,
            "collection" => Self::Collection,
            "feed" => Self::Feed,
            "torrent" => Self::Torrent,
            "rendition" => Self::Rendition,
            _ => return Err(format!("{kind} is not a kind of hold").into()),
        })
    }
}

const OWNER_HAS_HOLD: &str = "SELECT 1 FROM holds WHERE owner = $1 AND content_id = $2 LIMIT 1";

impl Catalog {
    /// Whether the owner has any hold on the content, so that it already counts against their quota.
    pub async fn owner_has_hold(&self, owner: Owner, id: ContentId) -> Result<bool> {
        let query = sql::query(OWNER_HAS_HOLD).bind(owner).bind(id);
        Ok(query.fetch_optional(&self.readers).await?.is_some())
    }
}

impl Transaction {
    /// Whether the owner has any hold on the content, as this transaction sees it.
    pub(super) async fn owner_has_hold(&mut self, owner: Owner, id: ContentId) -> Result<bool> {
        let query = sql::query(OWNER_HAS_HOLD).bind(owner).bind(id);
        Ok(query.fetch_optional(&mut self.sql).await?.is_some())
    }

    /// The kinds of the holds on some content, sorted and without repeats.
    pub(super) async fn hold_kinds(&mut self, id: ContentId) -> Result<Vec<HoldKind>> {
        let query = sql::query_scalar("SELECT DISTINCT kind FROM holds WHERE content_id = $1");
        let mut kinds: Vec<HoldKind> = query.bind(id).fetch_all(&mut self.sql).await?;
        kinds.sort();
        Ok(kinds)
    }

    /// Call this after ending a hold. Removes the content if it has no hold left.
    ///
    /// Content that is held only as a rendition loses its own renditions. Otherwise two contents that
    /// are renditions of each other would keep each other for ever.
    pub(super) async fn release_content(&mut self, id: ContentId) -> Result<()> {
        let query =
            sql::query("SELECT 1 FROM holds WHERE content_id = $1 AND kind <> 'rendition' LIMIT 1");
        if query.bind(id).fetch_optional(&mut self.sql).await?.is_none() {
            self.forget_media(id).await?;
            self.remove_if_unheld(id).await?;
        }
        Ok(())
    }

    /// Removes the content's rows if it has no hold, and lists its objects for the sweep.
    pub(super) async fn remove_if_unheld(&mut self, id: ContentId) -> Result<()> {
        let query = sql::query("SELECT 1 FROM holds WHERE content_id = $1 LIMIT 1").bind(id);
        if query.fetch_optional(&mut self.sql).await?.is_some() {
            return Ok(());
        }
        // Removing a collection ends many holds at once. This content may be one of those, reached as
        // a rendition of another before its own renditions have been removed.
        Box::pin(self.forget_media(id)).await?;
        self.mark_orphan_candidates_of(id).await?;
        self.suspend_reports(id, Timestamp::now()).await?;
        sql::query("DELETE FROM contents WHERE id = $1").bind(id).execute(&mut self.sql).await?;
        self.changes.contents.push(id);
        Ok(())
    }
}
