//! The job that brings the Nostr events about some content or folder up to date with the catalog.
//! It signs the events that are missing, and retracts those that are no longer true. All of that is
//! one transaction, so the job is safe to run at any time.

use std::{sync::Arc, time::Duration};

use nostr::{Event, EventBuilder, JsonUtil, Keys, Tag};

use super::{
    drafts::{self, DELETION_KIND, EventDraft},
    limits::RelayEventSizeLimits,
};
use crate::{
    catalog::{
        AnnouncePayload, AnnouncementSubject, Catalog, JobPayload, StoredNostrEvent, Transaction,
    },
    config::{self, is_safe_to_publish},
    content::{SigningKeyId, Timestamp},
    jobs::{JobAttempt, JobFailure, JobHandler},
    media::MediaService,
    store::{self, Store},
    torrent::GatewayLinks,
};

const RETRY_FAILED_INTERVAL: Duration = Duration::from_secs(60);

/// The job that signs and retracts the Nostr events about one file's content or one folder.
#[derive(Clone)]
pub struct AnnounceJob {
    pub store: Arc<Store>,
    pub catalog: Catalog,
    pub media: Arc<MediaService>,
    pub links: GatewayLinks,
    pub keys: Keys,
    pub transport: SigningKeyId,
}

impl JobHandler for AnnounceJob {
    type Payload = AnnouncePayload;

    async fn run(
        &self,
        AnnouncePayload(subject): AnnouncePayload,
        _: &JobAttempt,
    ) -> Result<(), JobFailure> {
        if let AnnouncementSubject::Files(id) = subject {
            self.media.await_thumbnail(id).await;
        }
        let this = self.clone();
        self.store
            .committer()
            .run_to_completion(async move { this.reconcile(subject).await })
            .await
            .map_err(JobFailure::from)
    }
}

impl AnnounceJob {
    /// Runs at start-up. Updates the events about the gateway itself, and enqueues a job for
    /// everything announced if the gateway's URL or key has changed since the last start.
    pub async fn update_at_startup(&self, settings: &config::NostrConfig) -> store::Result<()> {
        const CATALOG_KEY: &str = "announced as";
        let mut tx = self.catalog.begin().await?;
        let before: Option<String> = self.catalog.persisted_value(CATALOG_KEY).await?;
        if before
            .as_ref()
            .is_some_and(|before| !before.starts_with(&self.keys.public_key().to_hex()))
        {
            tracing::warn!(
                "the gateway has a new key, which cannot retract what the old one announced"
            );
        }
        if before != Some(self.identity()) {
            tx.reannounce_all().await?;
            tx.put_persisted_value(CATALOG_KEY, &self.identity()).await?;
        }

        // Update the events about the gateway here and not in a job, so that they are correct
        // before any event is sent.
        let mut own = drafts::gateway_events(&self.links, self.transport);
        if settings.profile {
            let relays: Vec<_> =
                settings.relays.iter().filter(|url| is_safe_to_publish(url)).collect();
            own.extend(drafts::profile_events(&self.links, &relays));
        }
        self.apply(&mut tx, AnnouncementSubject::Gateway, own).await?;
        Ok(tx.commit().await?)
    }

    /// Retries failed announce jobs periodically, for ever. A job can fail for good, for example
    /// when the disk stays full, and it would then block every event that is queued after its
    /// events.
    pub async fn retry_failed_jobs(self) {
        loop {
            let retry = async {
                if self.catalog.job_counts(AnnouncePayload::KIND).await?.failed > 0 {
                    let mut tx = self.catalog.begin().await?;
                    tx.retry_failed(AnnouncePayload::KIND).await?;
                    tx.commit().await?;
                }
                store::Result::Ok(())
            };
            if let Err(error) = retry.await {
                tracing::warn!("cannot retry announcements: {error}");
            }
            tokio::time::sleep(RETRY_FAILED_INTERVAL).await;
        }
    }

    fn identity(&self) -> String {
        format!("{} {}", self.keys.public_key(), self.links.base)
    }

    async fn reconcile(&self, subject: AnnouncementSubject) -> store::Result<()> {
        let mut tx = self.catalog.begin().await?;
        let mut wanted = Vec::new();
        match subject {
            AnnouncementSubject::Files(id) => {
                let videos = tx.playable_renditions(id).await?;
                for file in tx.public_files(id).await? {
                    wanted.extend(drafts::file_events(&self.links, &file, &videos));
                }
            }
            AnnouncementSubject::Collections(infohash) => {
                if let Some(torrent) = self.store.lookup().torrent(infohash).await? {
                    let limits = RelayEventSizeLimits::for_new_events(&mut tx).await?;
                    let collections = tx.public_collections(infohash).await?;
                    wanted.extend(collections.iter().map(|collection| {
                        drafts::collection_event(&self.links, collection, torrent.files(), limits)
                    }));
                }
            }
            AnnouncementSubject::Gateway => return Ok(()),
        }
        self.apply(&mut tx, subject, wanted).await?;
        Ok(tx.commit().await?)
    }

    /// Makes the stored events about `subject` match `wanted`. A stale event that has already been
    /// published is retracted with a deletion event.
    async fn apply(
        &self,
        tx: &mut Transaction,
        subject: AnnouncementSubject,
        mut wanted: Vec<EventDraft>,
    ) -> store::Result<()> {
        let stored = tx.events_about(subject).await?;
        let mut stale = Vec::new();
        for event in stored.iter().filter(|event| event.kind != DELETION_KIND) {
            match wanted.iter().position(|draft| {
                draft.owner == event.owner && self.fingerprint(draft) == event.fingerprint
            }) {
                Some(still_true) => drop(wanted.remove(still_true)),
                None => {
                    tx.remove_event(event.id).await?;
                    stale.push(event);
                }
            }
        }
        // Date new events after those that they supersede. An identical event in the same second
        // would have the id that was just retracted, and a replaceable event would not replace the
        // old one.
        let superseded =
            stored.iter().filter(|event| event.kind == DELETION_KIND).chain(stale.iter().copied());
        let now = superseded
            .map(|event| Timestamp(event.created_at.0 + 1))
            .fold(Timestamp::now(), Ord::max);
        stale.retain(|event| {
            event.was_sent && subject != AnnouncementSubject::Gateway && self.can_retract(event)
        });
        let deletions = stale
            .chunks(drafts::max_retracted(RelayEventSizeLimits::for_new_events(tx).await?))
            .map(|events| drafts::deletion(events.iter().map(|event| (event.id, event.kind))));
        for draft in deletions.chain(wanted).collect::<Vec<_>>() {
            let mut time = now;
            while !tx.add_event(subject, &self.sign(&draft, time)).await? {
                time.0 += 1;
            }
        }
        Ok(())
    }

    /// Whether the event was signed with the gateway's current key. Only an event's author can
    /// retract it.
    fn can_retract(&self, event: &StoredNostrEvent) -> bool {
        Event::from_json(&event.json).is_ok_and(|event| event.pubkey == self.keys.public_key())
    }

    fn fingerprint(&self, draft: &EventDraft) -> Vec<u8> {
        blake3::hash(
            format!("{} {} {}", self.identity(), draft.kind, draft.asserted_facts).as_bytes(),
        )
        .as_bytes()
        .to_vec()
    }

    fn sign(&self, draft: &EventDraft, created_at: Timestamp) -> StoredNostrEvent {
        let tags = draft.tags.iter().filter_map(|tag| Tag::parse(tag).ok());
        let builder =
            EventBuilder::new(draft.kind.into(), &draft.content).tags(tags).allow_self_tagging();
        let event = builder
            .custom_created_at(created_at.0.into())
            .sign_with_keys(&self.keys)
            .expect("signing with a key in memory cannot fail");
        StoredNostrEvent {
            id: event.id.to_bytes().into(),
            kind: draft.kind,
            created_at,
            owner: draft.owner,
            fingerprint: self.fingerprint(draft),
            json: event.as_json(),
            was_sent: false,
        }
    }
}
