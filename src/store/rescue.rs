//! Pieces that are damaged here, and whole somewhere else.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{Error, Result, Store, cache::Piece, shelves::PieceAt};
use crate::content::{Content, ContentId, Object};

/// Gives a piece of some content by its index. None if there is no copy of that content.
pub type Spares =
    Box<dyn Fn(ContentId, usize) -> BoxFuture<'static, Result<Option<Bytes>>> + Send + Sync>;

#[derive(Default)]
pub struct Rescue {
    pub spares: Option<Spares>,
    /// The objects that are being written back.
    mending: Mutex<HashSet<Object>>,
}

impl Store {
    pub fn with_spares(mut self, spares: Option<Spares>) -> Self {
        self.rescue.spares = spares;
        self
    }

    /// Verified.
    pub(super) async fn spare(
        &self,
        id: ContentId,
        index: usize,
        piece: PieceAt,
    ) -> Result<Option<Bytes>> {
        let Some(spares) = &self.rescue.spares else { return Ok(None) };
        Ok(spares(id, index).await?.filter(|bytes| piece.check(bytes).is_ok()))
    }

    /// The reader does not wait for the piece's object to be written back.
    pub(super) async fn rescue(
        self: &Arc<Self>,
        content: &Content,
        index: usize,
    ) -> Result<Arc<Piece>> {
        let (id, piece) = (content.id, PieceAt::of(content, index));
        let bytes = self.spare(id, index, piece).await?.ok_or(Error::Damaged { id, index })?;
        let cached = self.cache.load(piece.digest, async { Some(bytes.clone()) }).await;
        if self.rescue.mending.lock().insert(piece.object) {
            let store = Arc::clone(self);
            tokio::spawn(async move {
                match store.repair(id, &[index], None).await {
                    Ok(true) => {
                        tracing::info!("piece {index} of {id} has been rebuilt from replicas")
                    }
                    Ok(false) => {}
                    Err(error) => tracing::warn!("cannot write a rebuilt piece back: {error}"),
                }
                store.rescue.mending.lock().remove(&piece.object);
            });
        }
        Ok(cached.unwrap_or_else(|| Piece::new(bytes)))
    }
}
