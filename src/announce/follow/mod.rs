//! Who is followed, and the one door through which their events come in, from a relay or a feed.

mod item;

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use nostr::{Event, PublicKey};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use self::item::{Item, Listed, tags};
use super::drafts::{APP_DATA, DELETION, FILE, IDENTITY, TORRENT, UPRIGHT_VIDEO, VIDEO};
use crate::{
    catalog::{self, Catalog, Discovered},
    config::{Follow, Nostr, Size},
    content::{EventId, Owner, SigningKeyId, Timestamp},
};

/// NIP-71's videos that their author can edit.
const ADDRESSABLE_VIDEO: u16 = 34235;
const ADDRESSABLE_UPRIGHT_VIDEO: u16 = 34236;
pub const KINDS: [u16; 8] = [
    TORRENT,
    FILE,
    VIDEO,
    UPRIGHT_VIDEO,
    ADDRESSABLE_VIDEO,
    ADDRESSABLE_UPRIGHT_VIDEO,
    DELETION,
    APP_DATA,
];
pub const MAX_EVENT: Size = Size(256_000);
const MAX_AHEAD: Duration = Duration::from_secs(15 * 60);
/// For how long a refusal shows in health.
const REFUSAL_SHOWN: Duration = Duration::from_secs(10 * 60);

/// What is known of one entry of `nostr.follow`. Each of its two keys leads to the other.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Followed {
    pub author: Option<PublicKey>,
    pub transport: Option<SigningKeyId>,
    /// When the author named that transport key.
    named_at: Timestamp,
    /// Of the last pointer whose index was read to its end.
    pub seq: Option<u64>,
}

pub struct Following {
    catalog: Catalog,
    pub max_per_key: usize,
    entries: Vec<Follow>,
    /// In the order of `entries`.
    known: watch::Sender<Vec<Followed>>,
    refusal: Mutex<Option<(Instant, String)>>,
    /// Changes with each announcement that is stored.
    pub news: watch::Sender<()>,
}

pub struct Taken {
    pub created_at: Timestamp,
    pub is_news: bool,
}

fn note_name(entry: Follow) -> String {
    format!("follow {:?} {:?}", entry.author.map(|key| key.to_hex()), entry.transport)
}

impl Following {
    /// Also drops what came from keys that are no longer followed.
    pub async fn load(catalog: Catalog, config: &Nostr) -> catalog::Result<Self> {
        let this = Self {
            catalog,
            max_per_key: config.max_per_key,
            entries: config.follow.clone(),
            known: watch::Sender::default(),
            refusal: Mutex::default(),
            news: watch::Sender::default(),
        };
        this.recall().await?;
        let mut tx = this.catalog.begin().await?;
        tx.forget_unfollowed(&this.authors().into_iter().map(Owner::Key).collect::<Vec<_>>())
            .await?;
        let _ = tx.commit().await?;
        Ok(this)
    }

    /// Reads what has been learnt, by us or by the gateway that has done the following until now.
    pub async fn recall(&self) -> catalog::Result<()> {
        let mut known = Vec::new();
        for &entry in &self.entries {
            let given = Followed {
                author: entry.author,
                transport: entry.transport,
                named_at: Timestamp(0),
                seq: None,
            };
            // The index is read once more, in case what it gave was dropped while it was not followed.
            known.push(Followed {
                seq: None,
                ..self.catalog.note(&note_name(entry)).await?.unwrap_or(given)
            });
        }
        self.known.send_replace(known);
        Ok(())
    }

    pub fn all(&self) -> Vec<Followed> {
        self.known.borrow().clone()
    }

    pub fn authors(&self) -> HashSet<PublicKey> {
        self.known.borrow().iter().filter_map(|followed| followed.author).collect()
    }

    pub fn changes(&self) -> watch::Receiver<Vec<Followed>> {
        self.known.subscribe()
    }

    /// Whether the operator gave this transport key, so that its pointer may say who the author is.
    pub fn was_given(&self, index: usize, transport: SigningKeyId) -> bool {
        self.entries[index].transport == Some(transport)
    }

    pub async fn update(
        &self,
        index: usize,
        change: impl FnOnce(&mut Followed),
    ) -> catalog::Result<()> {
        let is_changed = self.known.send_if_modified(|known| {
            let before = known[index];
            change(&mut known[index]);
            known[index] != before
        });
        let followed = self.known.borrow()[index];
        if is_changed {
            self.catalog.save_note(&note_name(self.entries[index]), &followed).await
        } else {
            Ok(())
        }
    }

    pub fn refuse(&self, what: &str, source: &str, reason: &str) {
        let message =
            format!("refused {what} from {source}: {}", crate::content::printable(reason));
        // A hostile source cannot fill the log.
        let mut last = self.refusal.lock();
        if last.as_ref().is_none_or(|(at, _)| at.elapsed() > Duration::from_secs(10)) {
            tracing::warn!("{message}");
        } else {
            tracing::debug!("{message}");
        }
        *last = Some((Instant::now(), message));
    }

    pub fn issue(&self) -> Option<String> {
        self.refusal
            .lock()
            .clone()
            .filter(|(at, _)| at.elapsed() < REFUSAL_SHOWN)
            .map(|(_, message)| message)
    }

    /// Checks an event and stores what it says. None if it was refused. `expected` is the id that it
    /// was fetched by.
    pub async fn take(
        &self,
        json: &[u8],
        expected: Option<EventId>,
        source: &str,
    ) -> catalog::Result<Option<Taken>> {
        let refused = |reason: &str| {
            self.refuse("an event", source, reason);
            Ok(None)
        };
        let event = match check(json, expected, &self.authors(), Timestamp::now()) {
            Ok(event) => event,
            Err(reason) => return refused(&reason),
        };
        let (author, id, created_at) = (
            Owner::Key(event.pubkey),
            event.id.to_bytes().into(),
            Timestamp(event.created_at.as_secs()),
        );
        let is_news = !self.catalog.knows_event(author, id).await?;
        match event.kind.as_u16() {
            _ if !is_news => {}
            APP_DATA => self.learn_transport(&event).await?,
            DELETION => {
                // Its own id goes with them, so that it is known next time.
                let ids: Vec<_> = tags(&event, "e")
                    .filter_map(|values| values.first()?.parse().ok())
                    .chain([id])
                    .collect();
                let mut tx = self.catalog.begin().await?;
                for address in tags(&event, "a").filter_map(<[String]>::first) {
                    tx.retract_address(author, hash_of(address), created_at).await?;
                }
                tx.retract(author, &ids, 4 * self.max_per_key).await?;
                let _ = tx.commit().await?;
            }
            kind => match Item::of(&event) {
                // It is a real event, so the pages before it are still worth reading.
                Err(reason) => self.refuse("an event", source, reason),
                Ok(item) => {
                    let listed = Listed {
                        id,
                        nevent: super::nevent(id, event.pubkey, kind, &[]),
                        pubkey: event.pubkey.to_hex(),
                        kind,
                        created_at,
                        item,
                    };
                    let mut tx = self.catalog.begin().await?;
                    let identifier = event.tags.identifier().unwrap_or_default();
                    let address = format!("{kind}:{}:{identifier}", listed.pubkey);
                    let discovered = Discovered {
                        author,
                        id,
                        address: event.kind.is_addressable().then(|| hash_of(&address)),
                        created_at,
                        name: &listed.item.name,
                        json: &serde_json::json!(listed).to_string(),
                    };
                    tx.discover(discovered, self.max_per_key).await?;
                    let _ = tx.commit().await?;
                    self.news.send_replace(());
                }
            },
        }
        Ok(Some(Taken { created_at, is_news }))
    }

    /// Other apps use this kind for their own data, which is passed over.
    async fn learn_transport(&self, event: &Event) -> catalog::Result<()> {
        let Some(key) =
            event.content.parse().ok().filter(|_| event.tags.identifier() == Some(IDENTITY))
        else {
            return Ok(());
        };
        let named_at = Timestamp(event.created_at.as_secs());
        for index in 0..self.entries.len() {
            let learn = |known: &mut Followed| {
                if known.author == Some(event.pubkey) && known.named_at < named_at {
                    *known = Followed {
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

/// An address can be of any length, so the catalog keeps this instead.
fn hash_of(address: &str) -> EventId {
    (*blake3::hash(address.as_bytes()).as_bytes()).into()
}

fn check(
    json: &[u8],
    expected: Option<EventId>,
    authors: &HashSet<PublicKey>,
    now: Timestamp,
) -> Result<Event, String> {
    if json.len() as u64 > MAX_EVENT.0 {
        return Err(format!("it is over {MAX_EVENT}"));
    }
    let event: Event = serde_json::from_slice(json).map_err(|_| "it is not a Nostr event")?;
    let fault = if !authors.contains(&event.pubkey) {
        "its author is not followed"
    } else if !KINDS.contains(&event.kind.as_u16()) {
        "its kind was not asked for"
    } else if expected.is_some_and(|id| *id.as_bytes() != event.id.to_bytes()) {
        "it is not the event that the index names"
    } else if event.created_at.as_secs() > now.plus(MAX_AHEAD).0 {
        "it is dated in the future"
    } else if event.verify().is_err() {
        "its id or signature is wrong"
    } else {
        return Ok(event);
    };
    Err(fault.into())
}
