//! The replica index: one authenticated document that names every manifest, deletion, block and
//! ban.
//!
//! A server's list of blobs may be capped, unordered or turned off. So a restore reads the index,
//! and only needs to find the index's root. A large index is split into pages that the root links
//! to, so that a change uploads only the root and one page.

mod import;
pub mod pointer;
mod publish;

use serde::{Deserialize, Serialize};

use super::format::Sealed;
use crate::{catalog::IndexRecord, content::ContentId};

/// The root of the replica index, or one of its pages.
#[derive(Default, Serialize, Deserialize)]
pub struct Index {
    /// The index's version, which only a root has. The highest version is the newest.
    pub version: Option<u64>,
    pub pages: Vec<ContentId>,
    pub records: Vec<IndexRecord>,
}

impl Sealed for Index {
    const MARK: &'static str = "seedhead-index";
}

/// The version and blob hashes of the replica index that was last published, as kept in the
/// catalog.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct IndexState {
    pub version: u64,
    pub root: Option<ContentId>,
    pub pages: Vec<ContentId>,
    /// A hash of the wrapped data key that the index is encrypted with.
    pub keyring: Option<ContentId>,
}
