//! The replica index: one authenticated document that names every manifest, deletion, block and
//! ban.
//!
//! A server's list of blobs may be capped, unordered or turned off. So a restore reads the index,
//! and only needs to find the index's root. A large index is split into pages that the root links
//! to, so that a change uploads only the root and one page.

mod document;
mod import;
pub mod pointer;
mod publish;

pub use document::ReplicaIndexDocument;
