//! The untyped job functions, for callers that do not use payloads yet.

use super::{
    AnnouncePayload, Catalog, JobPayload, JobStatus, ReplicatePayload, Result, Subject,
    ThumbnailPayload, Transaction, TranscodePayload,
};
use crate::content::{Target, Timestamp};

pub const ANNOUNCE_JOB: &str = AnnouncePayload::KIND;
pub const REPLICATE_JOB: &str = ReplicatePayload::KIND;

pub fn replicate_subject(target: Target) -> Vec<u8> {
    ReplicatePayload(target).encode()
}

impl Subject {
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        AnnouncePayload::decode(bytes).ok().map(|job| job.0)
    }
}

impl Catalog {
    pub async fn job(&self, kind: &str, subject: &[u8]) -> Result<Option<JobStatus>> {
        self.encoded_job_status(kind, subject).await
    }
}

impl Transaction {
    pub async fn enqueue(
        &mut self,
        kind: &str,
        subject: &[u8],
        priority: u8,
        now: Timestamp,
    ) -> Result<()> {
        self.enqueue_encoded(kind, subject, priority, now).await
    }
}

#[expect(dead_code, reason = "it uses what has no caller until the callers above have moved")]
fn use_typed_functions(catalog: &Catalog, id: crate::content::ContentId) {
    drop(catalog.job_status(&ThumbnailPayload(id)));
    drop(catalog.job_status(&TranscodePayload(id)));
}
