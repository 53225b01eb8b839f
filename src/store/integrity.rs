//! Decides whether stored bytes are damaged. These checks bypass the piece cache, which would hide
//! damage and would evict pieces that downloads need.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    backend::{ObjectSource, SweepLock},
    damage::DamagedObjects,
    error::{Error, Result, is_damage},
    piece_location::PieceLocation,
};
use crate::{
    catalog::Catalog,
    content::{Content, ContentId},
};

/// Checks stored pieces against their checksums, and records the damage that it finds.
pub struct PieceVerifier {
    source: Arc<dyn ObjectSource>,
    sweep_lock: SweepLock,
    catalog: Catalog,
    damage: Arc<DamagedObjects>,
}

impl PieceVerifier {
    pub(super) fn new(
        source: &Arc<dyn ObjectSource>,
        sweep_lock: &SweepLock,
        catalog: &Catalog,
        damage: &Arc<DamagedObjects>,
    ) -> Self {
        Self {
            source: Arc::clone(source),
            sweep_lock: Arc::clone(sweep_lock),
            catalog: catalog.clone(),
            damage: Arc::clone(damage),
        }
    }

    pub fn damage(&self) -> &Arc<DamagedObjects> {
        &self.damage
    }

    /// Whether the stored copy of a piece is damaged. From then on, the health report shows a
    /// damaged piece.
    pub async fn is_damaged(&self, content: &Content, index: usize) -> Result<bool> {
        if self.source.read_piece(PieceLocation::of(content, index)).await.is_ok() {
            return Ok(false);
        }
        match self.retry_read(content.id, index).await {
            Err(Error::Damaged { .. }) => Ok(true),
            Err(Error::Gone) | Ok(_) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Reads a piece again after a failed read, with the sweep locked out, and records the damage
    /// if this read fails too.
    ///
    /// One failure does not prove damage. The content may have been removed, or uploaded again in
    /// another layout. Or the caller shared another reader's load, which read another copy of the
    /// piece.
    pub(super) async fn retry_read(&self, id: ContentId, index: usize) -> Result<Bytes> {
        let _no_sweep = self.sweep_lock.read().await;
        let content = self.catalog.content(id).await?.ok_or(Error::Gone)?;
        let mut piece = PieceLocation::of(&content, index);
        let mut read = self.source.read_piece(piece).await;
        // The sweeps of other gateways ignore the lock, so the content may have changed even now.
        if self.source.properties().is_shared && read.as_ref().is_err_and(is_damage) {
            piece = PieceLocation::of(&self.catalog.content(id).await?.ok_or(Error::Gone)?, index);
            read = self.source.read_piece(piece).await;
        }
        match read {
            Err(cause) if is_damage(&cause) => {
                let damaged = Error::Damaged { id, index };
                if self.damage.record(piece.object, id) {
                    tracing::error!("{damaged} ({cause})");
                }
                Err(damaged)
            }
            read => Ok(read?),
        }
    }

    /// Whether the catalog has this content although the object with its first piece is missing.
    pub async fn is_lost(&self, id: ContentId) -> Result<bool> {
        let _no_sweep = self.sweep_lock.read().await;
        let Some(content) = self.catalog.content(id).await?.filter(|content| content.size > 0)
        else {
            return Ok(false);
        };
        let (object, _) = content.locate(0);
        if self.source.contains(object).await? {
            return Ok(false);
        }
        // Another gateway may have removed the content since the row was read.
        Ok(!self.source.properties().is_shared || self.catalog.content(id).await?.is_some())
    }

    /// Checks that the data folder or the bucket can be read, for the health report.
    pub async fn probe_reading(&self) -> Result<()> {
        Ok(self.source.probe().await?)
    }
}
