//! The reasons for which the seeder closes a peer connection.

use std::io;

use super::wire::ProtocolViolation;
use crate::store;

/// Why the seeder's connection with a peer ended.
#[derive(Debug, thiserror::Error)]
pub enum DisconnectReason {
    #[error("{0}")]
    ProtocolViolation(ProtocolViolation),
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

impl From<ProtocolViolation> for DisconnectReason {
    fn from(violation: ProtocolViolation) -> Self {
        Self::ProtocolViolation(violation)
    }
}
