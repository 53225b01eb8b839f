//! What a restore from replicas reports: how much it brought back, and why the rest failed.

use serde::Serialize;

use crate::content::{FileName, FileOrTorrentHash};

/// What a restore from replicas brought back, and what it could not.
#[derive(Default, Serialize)]
pub struct RestoreReport {
    pub files: usize,
    pub folders: usize,
    pub bytes: u64,
    pub failed: Vec<RestoreFailure>,
}

/// A file or folder that a restore from replicas could not bring back, with the reason.
#[derive(Serialize)]
pub struct RestoreFailure {
    pub hash: FileOrTorrentHash,
    pub name: Option<FileName>,
    pub reason: String,
}

/// Why one content or folder was not restored from replicas. The restore goes on with the others.
#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error("it has been taken down")]
    TakenDown,
    /// A stripe could not be rebuilt. The cause says which stripe, and how many shards it lacks.
    #[error("{0}")]
    Incomplete(std::io::Error),
    #[error("its shards rebuild other bytes")]
    HashMismatch,
    #[error("it is in a folder whose manifest is missing")]
    FolderManifestMissing,
    /// Holds one message for each file of the folder that was not restored.
    #[error(
        "{} of its files cannot be restored, so the others are now files by themselves ({})",
        .0.len(),
        .0.first().map_or("", String::as_str)
    )]
    FolderIncomplete(Vec<String>),
    #[error(
        "it was deleted after this catalog was saved; it is now unlisted, and its owner can remove it again"
    )]
    DeletedSinceBackup,
}
