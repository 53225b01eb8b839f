//! Tracks the followed keys, and verifies and stores their events. Every event from a relay or a
//! DHT feed enters through [`FollowList::ingest`].

mod announcement;

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use nostr::{Event, PublicKey};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use self::announcement::{Announcement, StoredAnnouncement, tags};
use super::{
    addresses::nevent,
    drafts::{
        APP_DATA_KIND, DELETION_KIND, FILE_KIND, IDENTITY_D_TAG, PORTRAIT_VIDEO_KIND, TORRENT_KIND,
        VIDEO_KIND,
    },
};
use crate::{
    catalog::{self, Catalog, DiscoveredEvent},
    config::{ByteCount, NostrConfig, PublisherKeys},
    content::{EventId, Owner, SigningKeyId, Timestamp},
};

/// The NIP-71 kinds for videos that their author can edit after publishing.
const ADDRESSABLE_VIDEO_KIND: u16 = 34235;
const ADDRESSABLE_PORTRAIT_VIDEO_KIND: u16 = 34236;
/// The kinds of event that are requested from followed keys.
pub const FOLLOWED_KINDS: [u16; 8] = [
    TORRENT_KIND,
    FILE_KIND,
    VIDEO_KIND,
    PORTRAIT_VIDEO_KIND,
    ADDRESSABLE_VIDEO_KIND,
    ADDRESSABLE_PORTRAIT_VIDEO_KIND,
    DELETION_KIND,
    APP_DATA_KIND,
];
pub const MAX_EVENT_SIZE: ByteCount = ByteCount(256_000);
/// An event that is dated further in the future than this is rejected.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(15 * 60);
/// How long the health report shows the last rejected event, pointer or index.
const REJECTION_SHOWN_FOR: Duration = Duration::from_secs(10 * 60);

/// What is known about one entry of `nostr.follow`: the author's Nostr key, and the transport key
/// that signs the author's DHT feed. Either key can be learned from the other.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FollowedKeys {
    pub author: Option<PublicKey>,
    pub transport: Option<SigningKeyId>,
    /// The date of the event in which the author named the transport key.
    named_at: Timestamp,
    /// The sequence number of the last feed pointer whose index was read completely.
    pub seq: Option<u64>,
}

/// The keys that this gateway follows. It verifies their events and stores them in the catalog.
pub struct FollowList {
    catalog: Catalog,
    pub max_per_key: usize,
    entries: Vec<PublisherKeys>,
    /// What is known about each followed key, in the same order as `entries`.
    known: watch::Sender<Vec<FollowedKeys>>,
    last_rejection: Mutex<Option<(Instant, String)>>,
    /// Signalled each time an announcement is stored.
    pub announcement_stored: watch::Sender<()>,
}

/// The date of an event that passed verification, and whether it was new to the catalog.
pub struct VerifiedEvent {
    pub created_at: Timestamp,
    pub is_new: bool,
}

fn catalog_key(entry: PublisherKeys) -> String {
    format!("follow {:?} {:?}", entry.author.map(|key| key.to_hex()), entry.transport)
}

impl FollowList {
    /// Loads what is known about the followed keys, and deletes the announcements of keys that are
    /// no longer followed.
    pub async fn load(catalog: Catalog, config: &NostrConfig) -> catalog::Result<Self> {
        let this = Self {
            catalog,
            max_per_key: config.max_per_key,
            entries: config.follow.clone(),
            known: watch::Sender::default(),
            last_rejection: Mutex::default(),
            announcement_stored: watch::Sender::default(),
        };
        this.reload().await?;
        let mut tx = this.catalog.begin().await?;
        tx.forget_unfollowed(&this.authors().into_iter().map(Owner::from).collect::<Vec<_>>())
            .await?;
        tx.commit().await?;
        Ok(this)
    }

    /// Reloads what is known about the followed keys from the catalog. Another gateway of the
    /// cluster may have updated it while that gateway was the leader.
    pub async fn reload(&self) -> catalog::Result<()> {
        let mut known = Vec::new();
        for &entry in &self.entries {
            let given = FollowedKeys {
                author: entry.author,
                transport: entry.transport,
                named_at: Timestamp(0),
                seq: None,
            };
            // Forget the sequence number, so that the index is read again. Its events may have been
            // deleted during a time when the key was not followed.
            known.push(FollowedKeys {
                seq: None,
                ..self.catalog.persisted_value(&catalog_key(entry)).await?.unwrap_or(given)
            });
        }
        self.known.send_replace(known);
        Ok(())
    }

    pub fn all(&self) -> Vec<FollowedKeys> {
        self.known.borrow().clone()
    }

    pub fn authors(&self) -> HashSet<PublicKey> {
        self.known.borrow().iter().filter_map(|followed| followed.author).collect()
    }

    pub fn changes(&self) -> watch::Receiver<Vec<FollowedKeys>> {
        self.known.subscribe()
    }

    /// Whether this transport key comes from the settings. Only then is its pointer trusted to say
    /// who the author is.
    pub fn is_configured(&self, index: usize, transport: SigningKeyId) -> bool {
        self.entries[index].transport == Some(transport)
    }

    pub async fn update(
        &self,
        index: usize,
        change: impl FnOnce(&mut FollowedKeys),
    ) -> catalog::Result<()> {
        let is_changed = self.known.send_if_modified(|known| {
            let before = known[index];
            change(&mut known[index]);
            known[index] != before
        });
        let followed = self.known.borrow()[index];
        if is_changed {
            self.catalog.save_persisted_value(&catalog_key(self.entries[index]), &followed).await
        } else {
            Ok(())
        }
    }

    /// Logs that something from a relay or a feed was rejected, and keeps the message for the
    /// health report.
    pub fn record_rejection(&self, what: &str, source: &str, reason: &str) {
        let message =
            format!("refused {what} from {source}: {}", crate::content::printable(reason));
        // Warn only after ten seconds without a rejection, so that a hostile source cannot flood
        // the log.
        let mut last = self.last_rejection.lock();
        if last.as_ref().is_none_or(|(at, _)| at.elapsed() > Duration::from_secs(10)) {
            tracing::warn!("{message}");
        } else {
            tracing::debug!("{message}");
        }
        *last = Some((Instant::now(), message));
    }

    pub fn issue(&self) -> Option<String> {
        self.last_rejection
            .lock()
            .clone()
            .filter(|(at, _)| at.elapsed() < REJECTION_SHOWN_FOR)
            .map(|(_, message)| message)
    }

    /// Verifies an event, and stores the announcement, deletion or transport key in it. Returns
    /// `None` if verification fails. `expected` is the id that the event was fetched by, if any.
    pub async fn ingest(
        &self,
        json: &[u8],
        expected: Option<EventId>,
        source: &str,
    ) -> catalog::Result<Option<VerifiedEvent>> {
        let refused = |reason: &str| {
            self.record_rejection("an event", source, reason);
            Ok(None)
        };
        let event = match verify_event(json, expected, &self.authors(), Timestamp::now()) {
            Ok(event) => event,
            Err(reason) => return refused(&reason.to_string()),
        };
        let author = Owner::from(event.pubkey);
        let id = event.id.to_bytes().into();
        let created_at = Timestamp(event.created_at.as_secs());
        let is_new = !self.catalog.knows_event(author, id).await?;
        match event.kind.as_u16() {
            _ if !is_new => {}
            APP_DATA_KIND => self.learn_transport(&event).await?,
            DELETION_KIND => {
                // Record the deletion's own id too, so that it is recognised if it arrives again.
                let ids: Vec<_> = tags(&event, "e")
                    .filter_map(|values| values.first()?.parse().ok())
                    .chain([id])
                    .collect();
                let mut tx = self.catalog.begin().await?;
                for address in tags(&event, "a").filter_map(<[String]>::first) {
                    tx.retract_address(author, hash_address(address), created_at).await?;
                }
                tx.retract(author, &ids, 4 * self.max_per_key).await?;
                tx.commit().await?;
            }
            kind => match Announcement::of(&event) {
                // The event is authentic, so it still counts as accepted, and paging goes on to
                // older events.
                Err(reason) => self.record_rejection("an event", source, reason),
                Ok(item) => {
                    let listed = StoredAnnouncement {
                        id,
                        nevent: nevent(id, event.pubkey, kind, &[]),
                        pubkey: event.pubkey.to_hex(),
                        kind,
                        created_at,
                        item,
                    };
                    let mut tx = self.catalog.begin().await?;
                    let identifier = event.tags.identifier().unwrap_or_default();
                    let address = format!("{kind}:{}:{identifier}", listed.pubkey);
                    let discovered = DiscoveredEvent {
                        author,
                        id,
                        address: event.kind.is_addressable().then(|| hash_address(&address)),
                        created_at,
                        name: &listed.item.name,
                        json: &serde_json::json!(listed).to_string(),
                    };
                    tx.add_discovered_event(discovered, self.max_per_key).await?;
                    tx.commit().await?;
                    self.announcement_stored.send_replace(());
                }
            },
        }
        Ok(Some(VerifiedEvent { created_at, is_new }))
    }

    /// Records the transport key that an identity event names. Other applications use the same
    /// event kind for their own data, and those events are ignored.
    async fn learn_transport(&self, event: &Event) -> catalog::Result<()> {
        let Some(key) =
            event.content.parse().ok().filter(|_| event.tags.identifier() == Some(IDENTITY_D_TAG))
        else {
            return Ok(());
        };
        let named_at = Timestamp(event.created_at.as_secs());
        for index in 0..self.entries.len() {
            let learn = |known: &mut FollowedKeys| {
                if known.author == Some(event.pubkey) && known.named_at < named_at {
                    *known = FollowedKeys {
                        transport: Some(key),
                        named_at,
                        seq: known.seq.filter(|_| known.transport == Some(key)),
                        ..*known
                    };
                }
            };
            self.update(index, learn).await?;
        }
        Ok(())
    }
}

/// Hashes the address of an addressable event. The catalog stores the hash, because an address can
/// be of any length.
fn hash_address(address: &str) -> EventId {
    (*blake3::hash(address.as_bytes()).as_bytes()).into()
}

/// Why an event from a relay or a DHT feed failed verification.
#[derive(Debug, thiserror::Error)]
enum InvalidEvent {
    #[error("it is over {MAX_EVENT_SIZE}")]
    TooLarge,
    #[error("it is not a Nostr event")]
    Malformed,
    #[error("its author is not followed")]
    AuthorNotFollowed,
    #[error("its kind was not asked for")]
    UnexpectedKind,
    #[error("it is not the event that the index names")]
    UnexpectedId,
    #[error("it is dated in the future")]
    DatedInFuture,
    #[error("its id or signature is wrong")]
    BadSignature,
}

/// Parses an event, and verifies its size, author, kind, id, date and signature.
fn verify_event(
    json: &[u8],
    expected: Option<EventId>,
    authors: &HashSet<PublicKey>,
    now: Timestamp,
) -> Result<Event, InvalidEvent> {
    if json.len() as u64 > MAX_EVENT_SIZE.0 {
        return Err(InvalidEvent::TooLarge);
    }
    let event: Event = serde_json::from_slice(json).map_err(|_| InvalidEvent::Malformed)?;
    if !authors.contains(&event.pubkey) {
        Err(InvalidEvent::AuthorNotFollowed)
    } else if !FOLLOWED_KINDS.contains(&event.kind.as_u16()) {
        Err(InvalidEvent::UnexpectedKind)
    } else if expected.is_some_and(|id| *id.as_bytes() != event.id.to_bytes()) {
        Err(InvalidEvent::UnexpectedId)
    } else if event.created_at.as_secs() > now.plus(MAX_CLOCK_SKEW).0 {
        Err(InvalidEvent::DatedInFuture)
    } else if event.verify().is_err() {
        Err(InvalidEvent::BadSignature)
    } else {
        Ok(event)
    }
}
