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

use super::state::{RelayHandle, sanitize_relay_text};
use crate::announce::follow::{FOLLOWED_KINDS, FollowList};

const LIVE_SUBSCRIPTION: &str = "live";
/// Keeps a request under 16 KiB. Some relays close the connection on a larger one.
const AUTHORS_PER_REQUEST: usize = 200;
const PAGE_SIZE: usize = 500;
const PAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// The delay before subscribing again after a `CLOSED` message, multiplied by the number of
/// refusals so far. It gives any authentication time to finish.
const RESUBSCRIBE_DELAY: Duration = Duration::from_secs(3);

/// How far the paging through one author's past events has got. Pages go from newest to oldest.
struct EventHistoryCursor {
    author: PublicKey,
    until: Option<u64>,
    seen: usize,
}

/// An open request for one page of an author's past events, and what has arrived for it so far.
struct EventHistoryRequest {
    id: String,
    oldest: Option<u64>,
    events: usize,
    has_new_events: bool,
    deadline: Instant,
}

/// The live subscription and the paging through past events on one connection to a relay.
struct RelayReader<'a> {
    relay: &'a RelayHandle,
    connection: &'a nostr_sdk::Relay,
    following: &'a FollowList,
    /// Whether the last pass through all authors' past events finished. It is kept across
    /// reconnections.
    has_read_history: &'a mut bool,
    /// Whether this pass follows a complete one. Only then may it stop at a page with no new
    /// events.
    is_incremental: bool,
    histories: Vec<EventHistoryCursor>,
    page: Option<EventHistoryRequest>,
}

pub async fn keep_reading(
    relay: &RelayHandle,
    connection: &nostr_sdk::Relay,
    mut answers: mpsc::Receiver<String>,
    following: &FollowList,
    has_read_history: &mut bool,
) -> Result<Infallible> {
    let mut reader = RelayReader {
        is_incremental: *has_read_history,
        relay,
        connection,
        following,
        has_read_history,
        histories: Vec::new(),
        page: None,
    };
    let mut changes = following.changes();
    let mut subscribed = HashSet::new();
    let mut subscribe_at = Some(Instant::now());
    let mut refusals = 0;
    loop {
        tokio::select! {
            answer = answers.recv() => {
                if let Some(reason) = reader.handle_message(&answer.context("it closed the connection")?).await? {
                    relay.state.lock().closed = Some(format!("it will not be read from: {reason}"));
                    subscribed = HashSet::new();
                    reader.page = None;
                    refusals += u32::from(subscribe_at.is_none());
                    subscribe_at = Some(Instant::now() + RESUBSCRIBE_DELAY * refusals.min(100));
                }
            }
            _ = changes.changed() => subscribe_at = subscribe_at.or(Some(Instant::now())),
            () = until(subscribe_at) => {
                subscribe_at = None;
                let authors = following.authors();
                if authors != subscribed {
                    reader.start(&authors)?;
                    subscribed = authors;
                }
            }
            () = until(reader.page.as_ref().map(|page| page.deadline)) => reader.next_page()?,
        }
    }
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

impl RelayReader<'_> {
    fn request(&self, id: &str, filter: Filter) -> Result<()> {
        Ok(self.connection.send_msg(ClientMessage::req(
            SubscriptionId::new(id),
            filter.kinds(FOLLOWED_KINDS.map(Into::into)),
        ))?)
    }

    /// Subscribes to the authors' new events, and starts paging through their past events. The live
    /// subscription has no `since` filter, because an event that was signed while the relay was
    /// down arrives with that earlier date.
    fn start(&mut self, authors: &HashSet<PublicKey>) -> Result<()> {
        *self.has_read_history = false;
        self.histories = authors
            .iter()
            .map(|&author| EventHistoryCursor { author, until: None, seen: 0 })
            .collect();
        let authors: Vec<_> = authors.iter().copied().collect();
        for (number, some) in authors.chunks(AUTHORS_PER_REQUEST).enumerate() {
            let id = if number == 0 {
                LIVE_SUBSCRIPTION.to_owned()
            } else {
                format!("{LIVE_SUBSCRIPTION}{number}")
            };
            self.request(&id, Filter::new().authors(some.iter().copied()).limit(1))?;
        }
        self.close_page()?;
        self.request_page()
    }

    fn request_page(&mut self) -> Result<()> {
        let Some(history) = self.histories.last() else {
            *self.has_read_history = true;
            self.is_incremental = false;
            return Ok(());
        };
        let mut filter = Filter::new().author(history.author).limit(PAGE_SIZE);
        filter.until = history.until.map(Into::into);
        let id = format!("page{}", rand::random::<u32>());
        self.request(&id, filter)?;
        self.page = Some(EventHistoryRequest {
            id,
            oldest: None,
            events: 0,
            has_new_events: false,
            deadline: Instant::now() + PAGE_TIMEOUT,
        });
        Ok(())
    }

    fn close_page(&mut self) -> Result<Option<EventHistoryRequest>> {
        let Some(page) = self.page.take() else { return Ok(None) };
        self.connection.send_msg(ClientMessage::close(SubscriptionId::new(&page.id)))?;
        Ok(Some(page))
    }

    fn next_page(&mut self) -> Result<()> {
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
                && (page.has_new_events || !self.is_incremental)
            {
                self.histories.push(EventHistoryCursor { until: next, ..history });
            }
        }
        self.request_page()
    }

    /// Handles one `EVENT`, `EOSE` or `CLOSED` message. Returns the relay's reason if it has closed
    /// one of the gateway's subscriptions.
    async fn handle_message(&mut self, answer: &str) -> Result<Option<String>> {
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
                    self.following.ingest(event.get().as_bytes(), None, &self.relay.name()).await?;
                if let Some((page, taken)) = page.zip(taken) {
                    page.events += 1;
                    page.has_new_events |= taken.is_new;
                    page.oldest = Some(
                        page.oldest
                            .map_or(taken.created_at.0, |oldest| oldest.min(taken.created_at.0)),
                    );
                }
            }
            ("EOSE", Some(_), _) => self.next_page()?,
            ("EOSE", None, _) if id == LIVE_SUBSCRIPTION => self.relay.state.lock().closed = None,
            ("CLOSED", page, _) if page.is_some() || id.starts_with(LIVE_SUBSCRIPTION) => {
                return Ok(Some(sanitize_relay_text(&text(2))));
            }
            _ => {}
        }
        Ok(None)
    }
}
