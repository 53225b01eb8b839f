//! Long tasks on the whole store. Their replies are streams of events, one JSON object per line.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::content::{ContentId, FileName, Timestamp};

/// The options of an integrity check, which reads and verifies every stored piece.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default, expecting = "struct Check")]
#[schema(as = Check)]
pub struct IntegrityCheckRequest {
    /// Also repair damaged pieces for which a good copy can be found.
    pub repair: bool,
    /// The path of a backup on the gateway's machine, to take good pieces from.
    #[schema(value_type = Option<String>)]
    pub from: Option<PathBuf>,
}

/// One line in the output of an integrity check. The last line is `done` or `error`.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum IntegrityCheckEvent {
    /// How many bytes have been checked so far.
    Progress {
        #[serde(default)]
        checked: u64,
        #[serde(default)]
        total: u64,
    },
    /// The catalog's database is damaged.
    Catalog {
        #[serde(default)]
        fault: String,
    },
    /// The store has an object that the catalog does not list.
    Unknown {
        #[serde(default)]
        path: String,
    },
    /// Some content has pieces that failed verification.
    Damaged {
        sha256: ContentId,
        #[schema(value_type = Option<FileName>)]
        name: Option<String>,
        /// The number of damaged pieces.
        #[serde(default)]
        pieces: usize,
        /// `damaged`, `repaired`, or `remade` for a rendition that is queued to be converted again.
        #[serde(default)]
        outcome: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    },
    /// The check has finished, after reading this many contents and bytes.
    Done {
        #[serde(default)]
        contents: u64,
        #[serde(default)]
        bytes: u64,
    },
    /// The check has stopped early.
    Error {
        #[serde(default)]
        message: String,
    },
}

/// The options of a run of the retention rules, which remove expired files.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default, expecting = "struct Expire")]
#[schema(as = Expire)]
pub struct RetentionRunRequest {
    /// List the expired files without removing them. The setting `retention.dry_run` forces this on.
    pub dry_run: bool,
}

/// One line in the output of a run of the retention rules. The last line is `done` or `error`.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum RetentionRunEvent {
    /// A file or a collection has expired.
    Expired {
        /// A SHA-256 or an infohash.
        hash: String,
        #[serde(default)]
        #[schema(value_type = FileName)]
        name: String,
        /// A public key in hex, or `anonymous`.
        #[serde(default)]
        owner: String,
        /// In bytes.
        #[serde(default)]
        size: u64,
        #[serde(default)]
        #[schema(value_type = Timestamp)]
        expired: u64,
        /// The number of the rule that matched, counting from 1.
        #[serde(default)]
        rule: usize,
    },
    /// The run has finished.
    Done {
        #[serde(default)]
        dry_run: bool,
        /// The number of retention rules that the gateway has.
        #[schema(value_type = usize)]
        rules: Option<usize>,
    },
    /// The run has stopped early.
    Error {
        #[serde(default)]
        message: String,
    },
}

/// A line in the output of a long task. Every such output ends with a success or a failure.
pub trait MaintenanceEvent {
    /// The last line of a task that has failed.
    fn failure(message: String) -> Self;
    /// Whether this is the last line of a task that has succeeded.
    fn is_done(&self) -> bool;
}

impl MaintenanceEvent for IntegrityCheckEvent {
    fn failure(message: String) -> Self {
        Self::Error { message }
    }

    fn is_done(&self) -> bool {
        matches!(self, Self::Done { .. })
    }
}

impl MaintenanceEvent for RetentionRunEvent {
    fn failure(message: String) -> Self {
        Self::Error { message }
    }

    fn is_done(&self) -> bool {
        matches!(self, Self::Done { .. })
    }
}
