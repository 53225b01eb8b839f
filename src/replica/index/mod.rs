//! The index: one sealed document that names every manifest, every deletion, and the blocks and bans.
//!
//! A server's list may be capped, unordered or turned off, so a restore reads the index and only needs
//! to find its root. A large index is a root that links to pages, so that a change sends one page.

mod import;
pub mod pointer;
mod publish;

use serde::{Deserialize, Serialize};

use super::format::Sealed;
use crate::{catalog::IndexRecord, content::ContentId};

/// The root of the index, or one of its pages.
#[derive(Default, Serialize, Deserialize)]
pub struct Index {
    /// Only a root has one. The highest is the newest.
    pub version: Option<u64>,
    pub pages: Vec<ContentId>,
    pub records: Vec<IndexRecord>,
}

impl Sealed for Index {
    const MARK: &'static str = "seedhead-index";
}

/// What the catalog keeps of the index that was last published.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct IndexState {
    pub version: u64,
    pub root: Option<ContentId>,
    pub pages: Vec<ContentId>,
    /// A hash of the wrapped data key that it is encrypted with.
    pub keyring: Option<ContentId>,
}
