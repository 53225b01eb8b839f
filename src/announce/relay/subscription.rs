//! Reads the events of followed keys from one relay. New events arrive on a live subscription.
//! Older events are requested page by page, because relays cap how many events one request returns.

use std::{collections::HashSet, convert::Infallible, time::Duration};

use anyhow::{Context, Result};
use nostr::{ClientMessage, Filter, PublicKey, SubscriptionId};
use serde_json::value::RawValue;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::state::{Relay, their_words};
use crate::announce::follow::{Following, KINDS};

const LIVE: &str = "live";
/// Keeps a request under 16 KiB. Some relays close the connection on a larger one.
const AUTHORS_PER_REQUEST: usize = 200;
const PAGE: usize = 500;
const PAGE_TIME: Duration = Duration::from_secs(60);
/// The delay before subscribing again after a `CLOSED` message, multiplied by the number of
/// refusals so far. It gives any authentication time to finish.
const PAUSE: Duration = Duration::from_secs(3);

/// How far the paging through one author's past events has got. Pages go from newest to oldest.
struct History {
    author: PublicKey,
    until: Option<u64>,
    seen: usize,
}

/// An open request for one page of an author's past events, and what has arrived for it so far.
struct Page {
    id: String,
    oldest: Option<u64>,
    events: usize,
    has_news: bool,
    deadline: Instant,
}

/// The live subscription and the paging through past events on one connection to a relay.
struct Reader<'a> {
    relay: &'a Relay,
    connection: &'a nostr_sdk::Relay,
    following: &'a Following,
    /// Whether the last pass through all authors' past events finished. It is kept across
    /// reconnections.
    has_read_history: &'a mut bool,
    /// Whether this pass follows a complete one. Only then may it stop at a page with no new
    /// events.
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
    let mut subscribed = HashSet::new();
    let mut ask_at = Some(Instant::now());
    let mut refusals = 0;
    loop {
        tokio::select! {
            answer = answers.recv() => {
                if let Some(words) = reader.take(&answer.context("it closed the connection")?).await? {
                    relay.state.lock().closed = Some(format!("it will not be read from: {words}"));
                    subscribed = HashSet::new();
                    reader.page = None;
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

    /// Subscribes to the authors' new events, and starts paging through their past events. The live
    /// subscription has no `since` filter, because an event that was signed while the relay was
    /// down arrives with that earlier date.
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
            *self.has_read_history = true;
            self.is_top_up = false;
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
            // `until` is inclusive, so the next page starts at the oldest second of this page, in
            // case the relay cut the page off within that second. If the whole page is from that
            // second, skip the second, or paging would never advance.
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

    /// Handles one `EVENT`, `EOSE` or `CLOSED` message. Returns the relay's reason if it has closed
    /// one of the gateway's subscriptions.
    async fn take(&mut self, answer: &str) -> Result<Option<String>> {
        let parts: Vec<&RawValue> = serde_json::from_str(answer).unwrap_or_default();
        let text = |index: usize| {
            parts
                .get(index)
                .and_then(|part| serde_json::from_str::<String>(part.get()).ok())
                .unwrap_or_default()
        };
        let kind = text(0);
        let id = text(1);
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
