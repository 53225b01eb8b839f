//! Job payloads: one type for each kind of job, which says what a job of that kind works on.
//!
//! A payload is stored in a job's row as its kind and its subject. Neither may change its form,
//! because queued jobs must survive an upgrade. The queue has at most one job per payload.

use crate::content::{ContentId, FileOrTorrentHash, ImportId, InfoHash};

/// The input of one kind of background job, and how that input is stored in the queue.
pub trait JobPayload: Sized + Send + Sync + 'static {
    /// The name of this kind of job, in the `jobs` table, the API and the metrics.
    const KIND: &'static str;

    /// The priority that these jobs have unless another is given. Higher runs sooner.
    const PRIORITY: u8 = 0;

    /// The bytes of the job's `subject` column.
    fn encode(&self) -> Vec<u8>;

    /// The reverse of [`Self::encode`].
    fn decode(subject: &[u8]) -> Result<Self, InvalidPayload>;

    /// The part of an encoded payload that names the job in the log.
    fn logged_id(subject: &[u8]) -> &[u8] {
        subject
    }
}

/// Why the stored subject of a job cannot be decoded.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidPayload(pub String);

/// What a group of the gateway's Nostr events is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AnnouncementSubject {
    /// Every owner's file of this content.
    Files(ContentId),
    /// Every owner's collection of this torrent.
    Collections(InfoHash),
    /// The gateway itself, such as its profile.
    Gateway,
}

impl AnnouncementSubject {
    /// The stored form, in both `events` and `jobs`. Removing content cancels the jobs whose subject is
    /// its bare hash. The prefix spares the announce job, which must still retract the content's events.
    pub(super) fn to_bytes(self) -> Vec<u8> {
        match self {
            Self::Files(id) => [b"f", &id.as_bytes()[..]].concat(),
            Self::Collections(infohash) => [b"c", &infohash.as_bytes()[..]].concat(),
            Self::Gateway => b"g".to_vec(),
        }
    }
}

/// The payload of the job that brings the gateway's Nostr events about one subject up to date with
/// the catalog.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AnnouncePayload(pub AnnouncementSubject);

impl JobPayload for AnnouncePayload {
    const KIND: &'static str = "announce";

    fn encode(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    fn decode(subject: &[u8]) -> Result<Self, InvalidPayload> {
        let subject = match subject {
            [b'f', id @ ..] => id.try_into().ok().map(AnnouncementSubject::Files),
            [b'c', infohash @ ..] => infohash.try_into().ok().map(AnnouncementSubject::Collections),
            b"g" => Some(AnnouncementSubject::Gateway),
            _ => None,
        };
        subject.map(Self).ok_or_else(|| InvalidPayload("an unknown subject".into()))
    }
}

/// The payload of the job that brings the replica of some content or of a folder up to date. The
/// job sends missing shards and manifests to other servers, and deletes those that are no longer
/// wanted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReplicatePayload(pub FileOrTorrentHash);

impl JobPayload for ReplicatePayload {
    const KIND: &'static str = "replicate";

    /// Removing content cancels the jobs whose subject is its bare hash. The prefix spares this job,
    /// which must still delete the content's shards.
    fn encode(&self) -> Vec<u8> {
        [b"r", self.0.as_bytes()].concat()
    }

    fn decode(subject: &[u8]) -> Result<Self, InvalidPayload> {
        Self::logged_id(subject).try_into().map(Self).map_err(InvalidPayload)
    }

    fn logged_id(subject: &[u8]) -> &[u8] {
        subject.get(1..).unwrap_or_default()
    }
}

/// Defines a payload that is stored as the bare bytes of one id.
macro_rules! id_payload {
    ($(#[$doc:meta])* $name:ident($id:ty), kind $kind:literal, priority $priority:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name(pub $id);

        impl JobPayload for $name {
            const KIND: &'static str = $kind;
            const PRIORITY: u8 = $priority;

            fn encode(&self) -> Vec<u8> {
                self.0.as_bytes().to_vec()
            }

            fn decode(subject: &[u8]) -> Result<Self, InvalidPayload> {
                subject.try_into().map(Self).map_err(InvalidPayload)
            }
        }
    };
}

id_payload! {
    /// The payload of the job that makes an image's thumbnail. The job is cancelled when the image is
    /// removed.
    ThumbnailPayload(ContentId), kind "thumbnail", priority 5
}

id_payload! {
    /// The payload of the job that converts a video into forms that browsers can play. The job is
    /// cancelled when the video is removed.
    TranscodePayload(ContentId), kind "transcode", priority 5
}

id_payload! {
    /// The payload of the job that downloads and stores what a user has asked to import.
    ImportPayload(ImportId), kind "import", priority 0
}

id_payload! {
    /// The payload of the job that runs an import for one of the `[[mirrors]]` in the settings.
    /// These jobs have a separate queue, so that they do not delay users' imports.
    MirrorPayload(ImportId), kind "mirror", priority 0
}
