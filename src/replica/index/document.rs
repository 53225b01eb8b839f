//! The format of the replica index, and the catalog's record of the index that was last published.

use serde::{Deserialize, Serialize};

use crate::{
    catalog::ReplicaIndexRecord, content::ContentId, replica::format::AuthenticatedReplicaDocument,
};

/// The root of the replica index, or one of its pages.
#[derive(Default, Serialize, Deserialize)]
pub struct ReplicaIndexDocument {
    /// The index's version, which only a root has. The highest version is the newest.
    pub version: Option<u64>,
    pub pages: Vec<ContentId>,
    pub records: Vec<ReplicaIndexRecord>,
}

impl AuthenticatedReplicaDocument for ReplicaIndexDocument {
    const MAGIC: &'static str = "seedhead-index";
}

/// The version and blob hashes of the replica index that was last published, as kept in the
/// catalog.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PublishedReplicaIndex {
    pub version: u64,
    pub root: Option<ContentId>,
    pub pages: Vec<ContentId>,
    /// A hash of the wrapped data key that the index is encrypted with.
    pub keyring: Option<ContentId>,
}
