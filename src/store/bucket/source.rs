//! Reads objects from the bucket, whether they are stored plain or encrypted.

use std::io;

use async_trait::async_trait;
use bytes::Bytes;

use super::requests::Bucket;
use crate::{
    content::ObjectId,
    store::{
        backend::{NameVisitor, ObjectSource, ObjectSourceProperties},
        object_dir::StoreEncryption,
        piece_location::PieceLocation,
        stored_file::is_missing,
    },
};

/// An S3 bucket together with the key, if any, that names and decrypts its objects.
#[derive(Clone)]
pub struct BucketSource {
    pub(super) bucket: Bucket,
    pub(super) encryption: StoreEncryption,
}

impl BucketSource {
    pub fn new(bucket: Bucket, encryption: StoreEncryption) -> Self {
        Self { bucket, encryption }
    }
}

#[async_trait]
impl ObjectSource for BucketSource {
    fn properties(&self) -> ObjectSourceProperties {
        // Every piece costs a network round trip, so more are read at a time than from a disk.
        ObjectSourceProperties { concurrent_loads: 32, read_ahead: 4, is_shared: true }
    }

    fn encryption(&self) -> &StoreEncryption {
        &self.encryption
    }

    async fn read_piece(&self, piece: PieceLocation) -> io::Result<Bytes> {
        for data_key in self.encryption.read_keys() {
            match self.bucket.read_piece(&piece, data_key).await {
                Err(error) if is_missing(&error) => {}
                read => return read,
            }
        }
        Err(io::ErrorKind::NotFound.into())
    }

    async fn contains(&self, object: ObjectId) -> io::Result<bool> {
        for data_key in self.encryption.read_keys() {
            if self.bucket.has(&object, data_key).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn list(&self, visit: NameVisitor) -> io::Result<()> {
        self.bucket.list(visit).await
    }

    async fn probe(&self) -> io::Result<()> {
        self.bucket.probe().await
    }
}
