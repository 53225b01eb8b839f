//! Encrypts or decrypts stored objects after the encryption setting has changed. No gateway may be
//! running.

use std::sync::Arc;

use futures_util::FutureExt;

use super::{
    backend::StorageBackend, error::Result, piece_location::PieceLocation, repair::Repairer,
};
use crate::content::{Content, ObjectId};

/// Encrypts the plain objects if encryption is on, and decrypts the encrypted objects if it is off.
pub struct EncryptionConverter {
    backend: Arc<dyn StorageBackend>,
    repairer: Arc<Repairer>,
}

impl EncryptionConverter {
    pub(super) fn new(backend: &Arc<dyn StorageBackend>, repairer: &Arc<Repairer>) -> Self {
        Self { backend: Arc::clone(backend), repairer: Arc::clone(repairer) }
    }

    /// Converts the objects of some content, and returns how many needed converting. At every
    /// moment each object has at least one complete copy.
    pub async fn convert(&self, content: &Content) -> Result<usize> {
        self.convert_objects(PieceLocation::by_object(content)).await
    }

    pub(super) async fn convert_objects(
        &self,
        objects: Vec<(ObjectId, Vec<PieceLocation>)>,
    ) -> Result<usize> {
        let repairer = Arc::clone(&self.repairer);
        let rebuild = move |object, pieces| {
            let repairer = Arc::clone(&repairer);
            async move { repairer.rebuild(object, pieces, None, None).await }.boxed()
        };
        self.backend.convert(objects, &rebuild).await
    }

    /// The name of some object that still needs converting.
    pub async fn any_unconverted(&self) -> Result<Option<String>> {
        Ok(self.backend.any_unconverted().await?)
    }
}
