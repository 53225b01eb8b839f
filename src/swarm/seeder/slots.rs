//! Decides which peers the seeder unchokes. A seed downloads nothing, so tit-for-tat does not
//! apply: the regular upload slots rotate through the waiting peers in order, and one optimistic
//! slot goes to a random waiting peer. Does no I/O, and takes the time as an argument.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use tokio::sync::watch;

pub const ROTATION_INTERVAL: Duration = Duration::from_secs(10);
/// How long a peer that keeps downloading holds its slot while other peers wait.
const SLOT_DURATION: Duration = Duration::from_secs(30);

/// Identifies one of the seeder's peer connections. Ids are never reused.
pub type ConnectionId = u64;

/// A connection that currently holds an upload slot.
struct UploadSlotHolder {
    id: ConnectionId,
    since: Instant,
    is_optimistic: bool,
    /// Whether the peer has downloaded a block since the last rotation.
    is_active: bool,
}

/// The seeder's upload slots, and the queue of interested peers that are waiting for a slot.
pub struct UploadSlots {
    regular: usize,
    holders: Vec<UploadSlotHolder>,
    waiting: VecDeque<ConnectionId>,
    /// For each interested peer, a channel that tells its connection whether the peer is unchoked.
    signals: HashMap<ConnectionId, watch::Sender<bool>>,
}

impl UploadSlots {
    pub fn new(regular: usize) -> Self {
        Self { regular, holders: Vec::new(), waiting: VecDeque::new(), signals: HashMap::new() }
    }

    pub fn unchoked(&self) -> usize {
        self.holders.len()
    }

    pub fn join(&mut self, id: ConnectionId, signal: &watch::Sender<bool>, now: Instant) {
        if self.signals.insert(id, signal.clone()).is_none() {
            self.waiting.push_back(id);
            self.fill(now);
        }
    }

    pub fn leave(&mut self, id: ConnectionId, now: Instant) {
        if let Some(signal) = self.signals.remove(&id) {
            signal.send_replace(false);
            self.waiting.retain(|&waiting| waiting != id);
            self.holders.retain(|holder| holder.id != id);
            self.fill(now);
        }
    }

    pub fn record_activity(&mut self, id: ConnectionId) {
        self.holders
            .iter_mut()
            .filter(|holder| holder.id == id)
            .for_each(|holder| holder.is_active = true);
    }

    /// Call this once every [`ROTATION_INTERVAL`]. If other peers are waiting, a peer loses its
    /// slot after [`SLOT_DURATION`], or after a whole interval in which it downloaded nothing.
    pub fn rotate(&mut self, now: Instant) {
        let mut replacements = self.waiting.len();
        let gives_way = |holder: &mut UploadSlotHolder| {
            let limit = if std::mem::take(&mut holder.is_active) {
                SLOT_DURATION
            } else {
                ROTATION_INTERVAL
            };
            let gives_way =
                replacements > 0 && now.saturating_duration_since(holder.since) >= limit;
            replacements -= usize::from(gives_way);
            gives_way
        };
        let finished: Vec<_> =
            self.holders.extract_if(.., gives_way).map(|holder| holder.id).collect();
        self.fill(now);
        for id in finished {
            self.signal(id, false);
            self.waiting.push_back(id);
        }
    }

    fn fill(&mut self, now: Instant) {
        while self.holders.len() <= self.regular && !self.waiting.is_empty() {
            let is_optimistic =
                self.holders.iter().filter(|holder| !holder.is_optimistic).count() == self.regular;
            let index = if is_optimistic { rand::random_range(0..self.waiting.len()) } else { 0 };
            if let Some(id) = self.waiting.remove(index) {
                self.holders.push(UploadSlotHolder {
                    id,
                    since: now,
                    is_optimistic,
                    is_active: false,
                });
                self.signal(id, true);
            }
        }
    }

    fn signal(&self, id: ConnectionId, unchoked: bool) {
        if let Some(signal) = self.signals.get(&id) {
            signal.send_replace(unchoked);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    struct SlotsFixture {
        slots: UploadSlots,
        signals: Vec<watch::Sender<bool>>,
        now: Instant,
    }

    impl SlotsFixture {
        fn new(regular: usize, peers: u64) -> Self {
            let mut slots = UploadSlots::new(regular);
            let now = Instant::now();
            let signals: Vec<_> = (0..peers).map(|_| watch::Sender::new(false)).collect();
            (0..).zip(&signals).for_each(|(id, signal)| slots.join(id, signal, now));
            Self { slots, signals, now }
        }

        fn unchoked(&self) -> Vec<u64> {
            (0..)
                .zip(&self.signals)
                .filter(|(_, signal)| *signal.borrow())
                .map(|(id, _)| id)
                .collect()
        }

        fn round(&mut self, idle: Option<u64>) -> Vec<u64> {
            self.unchoked()
                .into_iter()
                .filter(|&id| Some(id) != idle)
                .for_each(|id| self.slots.record_activity(id));
            self.now += ROTATION_INTERVAL;
            self.slots.rotate(self.now);
            self.unchoked()
        }
    }

    #[test]
    fn no_one_is_choked_while_no_one_waits() {
        let mut fixture = SlotsFixture::new(2, 3);
        assert!((0..10).all(|_| fixture.round(Some(0)) == [0, 1, 2]));
    }

    #[test]
    fn a_slot_that_is_left_or_unused_goes_to_the_longest_waiting() {
        let mut fixture = SlotsFixture::new(2, 6);
        fixture.slots.leave(0, fixture.now);
        assert_eq!(fixture.unchoked(), [1, 2, 3]);
        assert_eq!(fixture.round(Some(1)), [2, 3, 4]);
    }

    #[test]
    fn everyone_gets_a_turn_and_the_slots_stay_full() {
        let mut fixture = SlotsFixture::new(2, 13);
        let rounds: Vec<_> = (0..15).map(|_| fixture.round(None)).collect();
        assert!(rounds.iter().all(|unchoked| unchoked.len() == 3));
        assert_eq!(rounds.into_iter().flatten().collect::<BTreeSet<_>>().len(), 13);
    }

    #[test]
    fn the_optimistic_slot_lets_someone_jump_the_queue() {
        let lucky: BTreeSet<_> =
            (0..40).map(|_| SlotsFixture::new(1, 10).round(Some(1))[1]).collect();
        assert!(lucky.len() > 1);
    }
}
