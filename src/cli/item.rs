//! What the commands that work on either a file or a collection have in common.

use anyhow::{Result, bail};
use serde::Deserialize;

use crate::{
    api::{CollectionDescriptor, FileDescriptor},
    content::{ContentId, InfoHash},
};

/// The descriptor of either a file or a collection.
#[derive(Deserialize)]
#[serde(untagged)]
pub enum ItemDescriptor {
    File(Box<FileDescriptor>),
    Collection(Box<CollectionDescriptor>),
}

impl ItemDescriptor {
    pub fn name(&self) -> &str {
        match self {
            Self::File(file) => &file.name,
            Self::Collection(collection) => &collection.name,
        }
    }
}

/// Extracts the hash from an argument that is either a bare hash or a URL that ends in one.
pub fn extract_hash(target: &str) -> &str {
    target.rsplit('/').next().and_then(|last| last.split('.').next()).unwrap_or_default()
}

/// Returns the hash in an argument, and the API path under which the caller's item with that hash is.
/// A SHA-256 names a file, and an infohash names a collection.
pub fn hash_and_route(target: &str) -> Result<(String, &'static str)> {
    let hash = extract_hash(target);
    if let Ok(id) = hash.parse::<ContentId>() {
        Ok((id.to_string(), "/api/users/me/files"))
    } else if let Ok(infohash) = hash.parse::<InfoHash>() {
        Ok((infohash.to_string(), "/api/collections"))
    } else {
        bail!(
            "{target:?} is neither a SHA-256 nor an infohash; `seedhead ls` shows them in its first column"
        )
    }
}
