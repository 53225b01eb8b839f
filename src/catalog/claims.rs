//! Claims: locks on objects in a bucket. They stop one gateway's sweep from removing an object
//! while another gateway is uploading it. A claim expires unless it is renewed, and its times are
//! by the database's clock.

use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use super::{
    Catalog, Result, Transaction,
    columns::{SqlU64, ToColumn},
    orphans::object_columns,
    sql::{self, MAX_ROWS_PER_INSERT},
};
use crate::content::ObjectId;

/// No content has this hash. A backup claims the blob with this name to stop the removal of all
/// objects.
const EVERY_OBJECT: [u8; 32] = [0; 32];

/// The id of an expiring lock on some objects in the bucket.
#[derive(Clone, Copy)]
pub struct BucketClaim(i64);

/// Whether objects in the bucket are locked in order to upload them or to remove them.
#[derive(Clone, Copy, PartialEq)]
pub enum ClaimPurpose {
    Uploading,
    Removing,
}

impl Catalog {
    /// Renews a claim in the background until the returned handle is dropped.
    pub fn keep_renewing(&self, claim: BucketClaim, term: Duration) -> AbortOnDropHandle<()> {
        let catalog = self.clone();
        AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                tokio::time::sleep(term / 4).await;
                let _ = catalog.renew_claim(claim, term).await;
            }
        }))
    }

    /// Makes a claim that stops every gateway from removing objects from the bucket, so that a
    /// backup can copy them. It lasts for as long as it is renewed.
    pub async fn claim_bucket_for_backup(&self, term: Duration) -> Result<BucketClaim> {
        let mut tx = self.begin().await?;
        let claim =
            tx.claim(&[ObjectId::Blob(EVERY_OBJECT.into())], ClaimPurpose::Uploading, term).await?;
        tx.commit_without_sweep().await.map(|_| claim)
    }

    async fn renew_claim(&self, BucketClaim(id): BucketClaim, term: Duration) -> Result<()> {
        let update = sql::query("UPDATE claims SET expires_at = unixepoch() + $2 WHERE id = $1");
        Ok(update.bind(id).bind(SqlU64(term.as_secs())).execute(&self.writer).await.map(drop)?)
    }

    /// Whether a sweep that started before this claim may still be removing one of the claimed
    /// objects.
    pub async fn is_contested(&self, BucketClaim(id): BucketClaim) -> Result<bool> {
        let query = sql::query(
            "SELECT 1 FROM claims removal JOIN claimed_objects theirs ON theirs.claim = removal.id
             JOIN claimed_objects ours ON (ours.layout, ours.name) = (theirs.layout, theirs.name)
             WHERE ours.claim = $1 AND is_removal AND expires_at >= unixepoch() LIMIT 1",
        );
        Ok(query.bind(id).fetch_optional(&self.readers).await?.is_some())
    }

    /// Deletes these claims, and also every claim that has expired.
    pub async fn drop_claims(&self, claims: &[BucketClaim]) -> Result<()> {
        for BucketClaim(id) in claims {
            sql::query("DELETE FROM claims WHERE id = $1").bind(id).execute(&self.writer).await?;
        }
        let delete = sql::query("DELETE FROM claims WHERE expires_at < unixepoch()");
        Ok(delete.execute(&self.writer).await.map(drop)?)
    }
}

impl Transaction {
    /// Whether a backup is running, so that no object may be removed from the bucket.
    pub async fn is_claimed_for_backup(&mut self) -> Result<bool> {
        let query = sql::query(
            "SELECT 1 FROM claimed_objects JOIN claims ON id = claim
             WHERE layout = 'blob' AND name = $1 AND expires_at >= unixepoch() LIMIT 1",
        );
        Ok(query.bind(&EVERY_OBJECT[..]).fetch_optional(&mut self.sql).await?.is_some())
    }

    /// Locks objects in the bucket for `term`. Whether another claim covers them is not checked
    /// here.
    pub async fn claim(
        &mut self,
        objects: &[ObjectId],
        purpose: ClaimPurpose,
        term: Duration,
    ) -> Result<BucketClaim> {
        let id: i64 = rand::random();
        let insert = sql::query(
            "INSERT INTO claims (id, is_removal, expires_at) VALUES ($1, $2, unixepoch() + $3)",
        );
        let insert =
            insert.bind(id).bind(purpose == ClaimPurpose::Removing).bind(SqlU64(term.as_secs()));
        insert.execute(&mut self.sql).await?;
        for rows in objects.chunks(MAX_ROWS_PER_INSERT) {
            let rows = rows.iter().map(object_columns);
            let rows =
                rows.map(|(layout, name)| [layout.to_column(), name.to_column(), id.to_column()]);
            let insert = sql::query("INSERT INTO claimed_objects (layout, name, claim)");
            insert.values(rows, "").execute(&mut self.sql).await?;
        }
        Ok(BucketClaim(id))
    }

    /// Deletes a claim. Returns false if the claim had expired and was already deleted.
    pub async fn end_claim(&mut self, BucketClaim(id): BucketClaim) -> Result<bool> {
        Ok(sql::query("DELETE FROM claims WHERE id = $1").bind(id).execute(&mut self.sql).await?
            > 0)
    }

    /// Ends a sweep's claim, and takes the claimed objects off the list of orphan candidates. An
    /// object stays on that list if an upload has claimed it too.
    pub async fn end_removal(&mut self, claim @ BucketClaim(id): BucketClaim) -> Result<()> {
        let delete = sql::query(
            "DELETE FROM loose_objects WHERE (layout, name) IN (
                 SELECT layout, name FROM claimed_objects ours JOIN claims ON id = claim
                 WHERE claim = $1 AND expires_at >= unixepoch() AND NOT EXISTS (
                     SELECT 1 FROM claimed_objects theirs
                     WHERE (theirs.layout, theirs.name) = (ours.layout, ours.name) AND theirs.claim <> $1))",
        );
        delete.bind(id).execute(&mut self.sql).await?;
        self.end_claim(claim).await.map(drop)
    }
}
