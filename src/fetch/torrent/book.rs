//! The peers that we have heard of, and when each may be dialled again.

use std::{net::SocketAddr, time::Duration};

use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use crate::fetch::pause_after;

const MAX_PEERS: usize = 2000;
/// Failures in a row, after which a peer is dropped until someone names it again.
const TRIES: u32 = 4;
const AFTER_GOOD_VISIT: Duration = Duration::from_secs(5);

pub type Address = (String, u16);

#[derive(Default)]
pub struct Book {
    entries: Mutex<IndexMap<Address, Entry>>,
    news: Notify,
}

#[derive(Clone, Copy, PartialEq)]
enum Entry {
    Due { at: Instant, failures: u32 },
    InUse,
    Shunned,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Good,
    Failed,
    /// We have nothing more to do with each other.
    Done,
    /// It finished a piece that was wrong. Another peer may have sent the wrong part.
    Suspect,
}

/// A turn to dial a peer. When this is dropped, the peer goes back into the book.
pub struct Turn<'a> {
    book: &'a Book,
    pub address: Address,
    failures: u32,
    /// None if the turn was cut short.
    pub outcome: Option<Outcome>,
}

fn address(peer: &SocketAddr) -> Address {
    (peer.ip().to_canonical().to_string(), peer.port())
}

impl Book {
    pub fn add(&self, peers: impl IntoIterator<Item = Address>) {
        self.add_with(peers, 0);
    }

    pub fn add_addresses(&self, peers: Vec<SocketAddr>) {
        self.add(peers.iter().map(address));
    }

    pub fn add_for_one_try(&self, peers: &[SocketAddr]) {
        self.add_with(peers.iter().map(address), TRIES - 1);
    }

    fn add_with(&self, peers: impl IntoIterator<Item = Address>, failures: u32) {
        let mut entries = self.entries.lock();
        let room = MAX_PEERS.saturating_sub(entries.len());
        // Those who take no connections announce port 0 or 1.
        for peer in peers.into_iter().filter(|(_, port)| *port > 1).take(room) {
            entries.entry(peer).or_insert(Entry::Due { at: Instant::now(), failures });
        }
        self.news.notify_waiters();
    }

    pub fn is_spent(&self) -> bool {
        self.entries.lock().values().all(|entry| *entry == Entry::Shunned)
    }

    /// Waits for a peer that is due.
    pub async fn next(&self) -> Turn<'_> {
        loop {
            let (news, now) = (self.news.notified(), Instant::now());
            for (address, entry) in &mut *self.entries.lock() {
                if let Entry::Due { at, failures } = *entry
                    && at <= now
                {
                    *entry = Entry::InUse;
                    return Turn { book: self, address: address.clone(), failures, outcome: None };
                }
            }
            let _ = timeout(Duration::from_millis(500), news).await;
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let due = |pause, failures| Some(Entry::Due { at: Instant::now() + pause, failures });
        let failures = self.failures + 1;
        let entry = match self.outcome {
            None => due(Duration::ZERO, self.failures),
            Some(Outcome::Good) => due(AFTER_GOOD_VISIT, 0),
            Some(Outcome::Failed | Outcome::Suspect) if failures < TRIES => {
                due(pause_after(failures, Duration::MAX), failures)
            }
            Some(Outcome::Failed | Outcome::Done) => None,
            Some(Outcome::Suspect) => Some(Entry::Shunned),
        };
        // It goes to the end, so that the others have their turn first.
        let mut entries = self.book.entries.lock();
        entries.shift_remove(&self.address);
        entries.extend(entry.map(|entry| (self.address.clone(), entry)));
        self.book.news.notify_waiters();
    }
}
