//! What admins list and change: reports, takedowns, bans, quotas and jobs.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{collections::CollectionDescriptor, files::FileDescriptor};
use crate::content::{ContentId, FileName, Timestamp};

/// A complaint about some content, which is waiting for an admin's decision.
#[derive(Serialize, ToSchema)]
pub struct AbuseReport {
    pub id: i64,
    pub sha256: ContentId,
    /// The name of the oldest file with this content.
    pub name: Option<FileName>,
    /// A public key in hex, or `anonymous`.
    pub reporter: String,
    /// The NIP-56 report type, such as `spam`.
    #[serde(rename = "type")]
    pub kind: String,
    pub text: String,
    pub created: Timestamp,
}

/// One page of the open abuse reports.
#[derive(Serialize, ToSchema)]
pub struct AbuseReportPage {
    pub reports: Vec<AbuseReport>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}

/// A file's descriptor, with the file's owner.
#[derive(Serialize, ToSchema)]
pub struct OwnedFile {
    /// A public key in hex, or `anonymous`.
    pub owner: String,
    #[serde(flatten)]
    pub descriptor: FileDescriptor,
}

/// One page of all users' files.
#[derive(Serialize, ToSchema)]
pub struct OwnedFilePage {
    pub files: Vec<OwnedFile>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}

/// A collection's descriptor, with the collection's owner.
#[derive(Serialize, ToSchema)]
pub struct OwnedCollection {
    /// A public key in hex, or `anonymous`.
    pub owner: String,
    #[serde(flatten)]
    pub descriptor: CollectionDescriptor,
}

/// One page of all users' collections.
#[derive(Serialize, ToSchema)]
pub struct OwnedCollectionPage {
    pub collections: Vec<OwnedCollection>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}

/// A file or a torrent that was taken down, and may not be uploaded again.
#[derive(Serialize, ToSchema)]
pub struct BlockedHash {
    /// A SHA-256 or an infohash.
    pub hash: String,
    pub reason: String,
    pub created: Timestamp,
}

/// One page of the blocklist.
#[derive(Serialize, ToSchema)]
pub struct BlockedHashPage {
    pub blocks: Vec<BlockedHash>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}

/// A record of one action that an admin took.
#[derive(Serialize, ToSchema)]
pub struct AdminAction {
    /// The admin's public key, in hex.
    pub admin: String,
    pub action: String,
    /// The hash, key or job that the action applied to, if any.
    pub subject: String,
    pub note: String,
    pub created: Timestamp,
}

/// One page of the log of admins' actions.
#[derive(Serialize, ToSchema)]
pub struct AdminActionPage {
    pub entries: Vec<AdminAction>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}

/// A user's storage use, and whether the user is banned.
#[derive(Serialize, ToSchema)]
pub struct UserSummary {
    /// A public key in hex, or `anonymous`.
    pub pubkey: String,
    /// In bytes.
    pub used: u64,
    /// The reason for the ban, or null if the user is not banned.
    pub banned: Option<String>,
}

/// One page of the users.
#[derive(Serialize, ToSchema)]
pub struct UserPage {
    pub users: Vec<UserSummary>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}

/// A background job that is queued, is running or has failed.
#[derive(Serialize, ToSchema)]
pub struct JobSummary {
    pub kind: String,
    /// What the job works on, in hex. For a job on content, this is the SHA-256.
    pub subject: String,
    /// The name of what the job works on, if it has one.
    pub name: Option<String>,
    pub status: String,
    pub attempts: i64,
    /// From 0 to 100, or null when it is not known.
    pub progress: Option<i64>,
    pub error: Option<String>,
}

/// One page of the job queue.
#[derive(Serialize, ToSchema)]
pub struct JobPage {
    pub jobs: Vec<JobSummary>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}

/// The options of a takedown, which removes a file or a torrent for all users and blocks it.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default, expecting = "struct Takedown")]
#[schema(as = Takedown)]
pub struct TakedownRequest {
    /// Recorded in the blocklist and the admin log.
    pub reason: String,
}

/// What a takedown blocked and removed.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct TakedownResult {
    /// The SHA-256 or infohash that is now blocked.
    pub hash: String,
    /// The number of files that were removed.
    pub files: usize,
    /// The number of collections that were removed.
    pub collections: usize,
}

/// The options of a ban, which stops a key from uploading, publishing and reporting.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default, expecting = "struct Ban")]
#[schema(as = Ban)]
pub struct BanRequest {
    /// Recorded with the ban and in the admin log.
    pub reason: String,
    /// Also remove all of the key's files and collections.
    pub remove_files: bool,
}

/// Which key was banned, and how much was removed.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct BanResult {
    /// In hex.
    pub pubkey: String,
    /// The number of files and collections that were removed.
    pub removed: usize,
}

/// Sets the storage quota of one key.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "struct Quota")]
#[schema(as = Quota)]
pub struct QuotaRequest {
    /// In bytes.
    pub quota: u64,
}

/// A key's storage quota, and how much of it is used. All sizes are in bytes.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct QuotaUsage {
    /// In hex.
    pub pubkey: String,
    /// Null if the key has no limit.
    pub quota: Option<u64>,
    pub used: u64,
    /// Null if the key has no limit.
    pub left: Option<u64>,
}

/// The keys that have an individual quota.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct QuotaList {
    #[serde(default)]
    pub quotas: Vec<QuotaUsage>,
}
