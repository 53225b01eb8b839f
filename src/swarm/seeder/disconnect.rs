//! The reasons for which the seeder closes a peer connection.

use std::io;

use super::wire::Violation;
use crate::store;

/// Why the seeder's connection with a peer ended.
#[derive(Debug, thiserror::Error)]
pub enum End {
    #[error("{0}")]
    Violation(Violation),
    #[error("it took nothing of what it asked for")]
    Stalled,
    #[error("it was idle")]
    Idle,
    #[error("we do not have its torrent")]
    NoTorrent,
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Closed(#[from] io::Error),
}

impl From<Violation> for End {
    fn from(violation: Violation) -> Self {
        Self::Violation(violation)
    }
}
