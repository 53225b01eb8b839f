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
pub use change_log::News;
pub use claims::{Claim, Purpose};
pub use cluster::{Member, Terms};
pub use collections::Collection;
pub use discovered::Discovered;
pub use error::{Error, Result};
pub use events::StoredEvent;
pub use files::File;

pub use handles::{Catalog, Changes, CommitObserver, Transaction};
pub use imports::Import;
pub use job_payloads::{
    AnnouncePayload, ImportPayload, InvalidPayload, JobPayload, MirrorPayload, ReplicatePayload,
    Subject, ThumbnailPayload, TranscodePayload,
};
pub use jobs::{JobCounts, JobStatus, Lease, Outcome, QueuedJob};
pub use media::{MediaInfo, Rendition};
pub use moderation::{Block, LogEntry, Removed};
pub use origins::OriginEntry;
pub use outbox::{Backlog, Delivery, Parcel, ParcelTurn};
pub use owned_items::Holding;
pub use pagination::{Page, Position, Scope};
pub use replica_index::{Fact, INDEX, IndexRecord};
pub use replicas::ReplicaBlob;
pub use reports::Report;
pub use sqlite::RESCUED_CATALOG;
pub use swarms::SharedPeer;
pub use totals::Totals;
pub use uploads::{Progress, Upload};
