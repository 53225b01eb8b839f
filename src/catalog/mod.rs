//! The catalog: the database of everything but the content's bytes. Every SQL statement is in this
//! module. When a commit returns, it is on disk.
//!
//! Reads are methods of [`Catalog`], and run concurrently. Writes are methods of [`Transaction`].
//! Only one transaction runs at a time among all gateways, so whatever a transaction has read stays
//! true until it commits.
//!
//! Most statements are written once and run on both SQLite and PostgreSQL. `sqlite.rs` and
//! `postgres.rs` have the code that is specific to one database.

mod accounts;
mod change_log;
mod channels;
mod claims;
mod cluster;
mod collections;
mod columns;
mod contents;
mod discovered;
mod error;
mod events;
mod feed;
mod files;
mod group_commit;
mod handles;
mod holds;
mod imports;
mod job_payloads;
mod jobs;
mod key_values;
mod media;
mod migrations;
mod moderation;
mod name_folding;
mod origins;
mod orphans;
mod outbox;
mod owned_items;
mod pagination;
mod parts;
mod postgres;
mod replica_index;
mod replicas;
mod reports;
mod search;
mod sessions;
mod snapshot;
mod sql;
mod sqlite;
mod swarms;
#[cfg(test)]
pub mod tests;
mod torrents;
mod totals;
mod transaction;
mod transfer;
mod uploads;

pub use accounts::Account;
pub use change_log::ChangeLogEntry;
pub use claims::{BucketClaim, ClaimPurpose};
pub use cluster::{ClusterMember, ClusterMemberSettings, OneTimeTokenTable};
pub use collections::Collection;
pub use discovered::DiscoveredEvent;
pub use error::{Error, Result};
pub use events::StoredNostrEvent;
pub use files::FileRecord;
pub use handles::{Catalog, CommitChanges, CommitObserver, Transaction};
pub use imports::ImportRecord;
#[cfg(test)]
pub use job_payloads::InvalidPayload;
pub use job_payloads::{
    AnnouncePayload, AnnouncementSubject, ImportPayload, JobPayload, MirrorPayload,
    ReplicatePayload, ThumbnailPayload, TranscodePayload,
};
pub use jobs::{JobAttemptOutcome, JobCounts, JobLease, JobStatus, QueuedJob};
pub use media::{MediaInfo, Rendition};
pub use moderation::{AdminLogRecord, BlockedHashRecord, TakedownCounts};
pub use origins::OriginCacheEntry;
pub use outbox::{OutboxCursorPosition, OutboxEvent, RelayBacklog, RelayDeliveryOutcome};
pub use owned_items::OwnedItem;
pub use pagination::{ListPageRequest, ListScope, PageCursor};
pub use replica_index::{REPLICA_INDEX_HASH, ReplicaIndexRecord, ReplicaIndexValue};
pub use replicas::ReplicaBlob;
pub use reports::AbuseReportRecord;
pub use sqlite::RESCUED_CATALOG;
pub use swarms::{ClusterPeer, ClusterPeerTable};
pub use totals::CatalogTotals;
pub use uploads::{UploadProgress, UploadRecord};
