//! Reads followed keys' events from one relay: the new ones as they come, and the old ones page by
//! page, because relays cap what one request returns.

use std::{collections::HashSet, convert::Infallible, time::Duration};

use anyhow::{Context, Result};
use nostr::{ClientMessage, Filter, PublicKey, SubscriptionId};
use serde_json::value::RawValue;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{Relay, their_words};
use crate::announce::follow::{Following, KINDS};

const LIVE: &str = "live";
/// So that a request stays within 16 KiB, at which some relays hang up.
const AUTHORS_PER_REQUEST: usize = 200;
const PAGE: usize = 500;
const PAGE_TIME: Duration = Duration::from_secs(60);
/// Before asking again after `CLOSED`, by which time any authentication is over.
const PAUSE: Duration = Duration::from_secs(3);

/// One author's history, newest first.
struct History {
    author: PublicKey,
    until: Option<u64>,
    seen: usize,
}

/// The request for one page of it.
struct Page {
    id: String,
    oldest: Option<u64>,
    events: usize,
    has_news: bool,
    deadline: Instant,
}

struct Reader<'a> {
    relay: &'a Relay,
    connection: &'a nostr_sdk::Relay,
    following: &'a Following,
    /// Whether the last reading came to its end. It outlasts the connection.
    has_read_history: &'a mut bool,
    /// Only a reading that follows a whole one may stop at a page with nothing new.
    is_top_up: bool,
    histories: Vec<History>,
    page: Option<Page>,
}

pub async fn keep_reading(
    relay: &Relay,
    connection: &nostr_sdk::Relay,
    mut answers: mpsc::Receiver<String>,
    following: &Following,
    has_read_history: &mut bool,
) -> Result<Infallible> {
    let mut reader = Reader {
        is_top_up: *has_read_history,
        relay,
        connection,
        following,
        has_read_history,
        histories: Vec::new(),
        page: None,
    };
    let mut changes = following.changes();
    let (mut subscribed, mut ask_at, mut refusals) = (HashSet::new(), Some(Instant::now()), 0);
    loop {
        tokio::select! {
            answer = answers.recv() => {
                if let Some(words) = reader.take(&answer.context("it closed the connection")?).await? {
                    relay.state.lock().closed = Some(format!("it will not be read from: {words}"));
                    (subscribed, reader.page) = (HashSet::new(), None);
                    refusals += u32::from(ask_at.is_none());
                    ask_at = Some(Instant::now() + PAUSE * refusals.min(100));
                }
            }
            _ = changes.changed() => ask_at = ask_at.or(Some(Instant::now())),
            () = until(ask_at) => {
                ask_at = None;
                let authors = following.authors();
                if authors != subscribed {
                    reader.start(&authors)?;
                    subscribed = authors;
                }
            }
            () = until(reader.page.as_ref().map(|page| page.deadline)) => reader.turn_page()?,
        }
    }
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

impl Reader<'_> {
    fn request(&self, id: &str, filter: Filter) -> Result<()> {
        Ok(self.connection.send_msg(ClientMessage::req(
            SubscriptionId::new(id),
            filter.kinds(KINDS.map(Into::into)),
        ))?)
    }

    /// The live request has no `since`: what was signed while a relay was down is dated then.
    fn start(&mut self, authors: &HashSet<PublicKey>) -> Result<()> {
        *self.has_read_history = false;
        self.histories =
            authors.iter().map(|&author| History { author, until: None, seen: 0 }).collect();
        let authors: Vec<_> = authors.iter().copied().collect();
        for (number, some) in authors.chunks(AUTHORS_PER_REQUEST).enumerate() {
            let id = if number == 0 { LIVE.to_owned() } else { format!("{LIVE}{number}") };
            self.request(&id, Filter::new().authors(some.iter().copied()).limit(1))?;
        }
        self.close_page()?;
        self.ask_for_page()
    }

    fn ask_for_page(&mut self) -> Result<()> {
        let Some(history) = self.histories.last() else {
            (*self.has_read_history, self.is_top_up) = (true, false);
            return Ok(());
        };
        let mut filter = Filter::new().author(history.author).limit(PAGE);
        filter.until = history.until.map(Into::into);
        let id = format!("page{}", rand::random::<u32>());
        self.request(&id, filter)?;
        self.page = Some(Page {
            id,
            oldest: None,
            events: 0,
            has_news: false,
            deadline: Instant::now() + PAGE_TIME,
        });
        Ok(())
    }

    fn close_page(&mut self) -> Result<Option<Page>> {
        let Some(page) = self.page.take() else { return Ok(None) };
        self.connection.send_msg(ClientMessage::close(SubscriptionId::new(&page.id)))?;
        Ok(Some(page))
    }

    fn turn_page(&mut self) -> Result<()> {
        if let Some((page, mut history)) = self.close_page()?.zip(self.histories.pop()) {
            history.seen += page.events.max(1);
            // `until` includes its own second, in which a page may have been cut. When a whole page
            // is of that second, the only way on is past it.
            let next = page.oldest.and_then(|oldest| match history.until {
                Some(until) if oldest >= until => until.checked_sub(1),
                _ => Some(oldest),
            });
            if next.is_some()
                && history.seen < 2 * self.following.max_per_key
                && (page.has_news || !self.is_top_up)
            {
                self.histories.push(History { until: next, ..history });
            }
        }
        self.ask_for_page()
    }

    /// Returns the relay's words if it has closed a request of ours.
    async fn take(&mut self, answer: &str) -> Result<Option<String>> {
        let parts: Vec<&RawValue> = serde_json::from_str(answer).unwrap_or_default();
        let text = |index: usize| {
            parts
                .get(index)
                .and_then(|part| serde_json::from_str::<String>(part.get()).ok())
                .unwrap_or_default()
        };
        let (kind, id) = (text(0), text(1));
        let page = self.page.as_mut().filter(|page| page.id == id);
        match (kind.as_str(), page, parts.get(2)) {
            ("EVENT", page, Some(event)) => {
                let taken =
                    self.following.take(event.get().as_bytes(), None, &self.relay.name()).await?;
                if let Some((page, taken)) = page.zip(taken) {
                    page.events += 1;
                    page.has_news |= taken.is_news;
                    page.oldest = Some(
                        page.oldest
                            .map_or(taken.created_at.0, |oldest| oldest.min(taken.created_at.0)),
                    );
                }
            }
            ("EOSE", Some(_), _) => self.turn_page()?,
            ("EOSE", None, _) if id == LIVE => self.relay.state.lock().closed = None,
            ("CLOSED", page, _) if page.is_some() || id.starts_with(LIVE) => {
                return Ok(Some(their_words(&text(2))));
            }
            _ => {}
        }
        Ok(None)
    }
}
