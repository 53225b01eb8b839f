//! Decides which torrent is announced on the DHT next. Does no I/O, and takes the time as an
//! argument.
//!
//! There are three queues: newly published torrents, torrents that a peer has asked us about, and
//! the regular round that re-announces the rest. The first two queues together get every second
//! lookup, and every lookup while the round's queue is empty.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use indexmap::IndexSet;

use crate::content::InfoHash;

/// How often a round of re-announces starts. DHT nodes forget an announce after 30 to 45 minutes.
pub const ROUND_INTERVAL: Duration = Duration::from_secs(15 * 60);
/// The shortest time between two lookups of the same torrent.
const LOOKUP_COOLDOWN: Duration = Duration::from_secs(5 * 60);
/// After a failed announce, the next round is due within this time.
const RETRY_DELAY: Duration = Duration::from_secs(30);
const MAX_QUEUED: usize = 10_000;

/// The queues of torrents that are waiting to be announced on the DHT.
#[derive(Default)]
pub struct AnnounceSchedule {
    published: IndexSet<InfoHash>,
    wanted: IndexSet<InfoHash>,
    round: VecDeque<InfoHash>,
    next_round: Option<Instant>,
    prefers_round: bool,
    looked_up: HashMap<InfoHash, Instant>,
}

impl AnnounceSchedule {
    /// Queues a newly published torrent. If the queue is full, the torrent waits for the next
    /// round, which starts with the newest torrents.
    pub fn publish(&mut self, infohash: InfoHash) {
        self.looked_up.remove(&infohash);
        if self.published.len() < MAX_QUEUED {
            self.published.insert(infohash);
        }
    }

    /// Queues a torrent that a peer has asked about. Returns false if the torrent was looked up
    /// recently or is already queued, or if the queue is full.
    pub fn want(&mut self, infohash: InfoHash, now: Instant) -> bool {
        !self.is_cooling_down(infohash, now)
            && self.wanted.len() < MAX_QUEUED
            && self.wanted.insert(infohash)
    }

    pub fn needs_round(&self, now: Instant) -> bool {
        self.round.is_empty() && self.next_round.is_none_or(|due| now >= due)
    }

    pub fn start_round(&mut self, torrents: Vec<InfoHash>, now: Instant) {
        self.round = torrents.into();
        self.next_round = Some(now + ROUND_INTERVAL);
    }

    pub fn next(&mut self, now: Instant) -> Option<InfoHash> {
        self.looked_up.retain(|_, at| now.saturating_duration_since(*at) < LOOKUP_COOLDOWN);
        self.prefers_round = !self.prefers_round;
        loop {
            let from_round = if self.prefers_round { self.round.pop_front() } else { None };
            let urgent = || {
                self.published.shift_remove_index(0).or_else(|| self.wanted.shift_remove_index(0))
            };
            let infohash = from_round.or_else(urgent).or_else(|| self.round.pop_front())?;
            if !self.is_cooling_down(infohash, now) {
                self.looked_up.insert(infohash, now);
                return Some(infohash);
            }
        }
    }

    pub fn failed(&mut self, infohash: InfoHash, now: Instant) {
        self.looked_up.remove(&infohash);
        self.retry_round(now);
    }

    pub fn retry_round(&mut self, now: Instant) {
        self.next_round =
            Some(self.next_round.map_or(now + RETRY_DELAY, |due| due.min(now + RETRY_DELAY)));
    }

    /// Makes a full round due at once. Used after an outage, because the nodes that stored our
    /// announces may be gone.
    pub fn start_over(&mut self) {
        self.looked_up.clear();
        self.round.clear();
        self.next_round = None;
    }

    pub fn queued(&self) -> usize {
        self.published.len() + self.wanted.len() + self.round.len()
    }

    fn is_cooling_down(&self, infohash: InfoHash, now: Instant) -> bool {
        self.looked_up
            .get(&infohash)
            .is_some_and(|at| now.saturating_duration_since(*at) < LOOKUP_COOLDOWN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn torrent(number: u8) -> InfoHash {
        [number; 20].into()
    }

    fn drain(schedule: &mut AnnounceSchedule, now: Instant) -> Vec<u8> {
        std::iter::from_fn(|| schedule.next(now)).map(|infohash| infohash.as_bytes()[0]).collect()
    }

    #[test]
    fn new_then_wanted_torrents_share_the_budget_with_the_round() {
        let mut schedule = AnnounceSchedule::default();
        let now = Instant::now();
        schedule.start_round((1..=6).map(torrent).collect(), now);
        schedule.want(torrent(20), now);
        schedule.want(torrent(6), now);
        schedule.publish(torrent(10));
        assert_eq!(drain(&mut schedule, now), [1, 10, 2, 20, 3, 6, 4, 5]);
    }

    #[test]
    fn a_torrent_is_announced_again_before_nodes_forget_it() {
        let mut schedule = AnnounceSchedule::default();
        let start = Instant::now();
        for now in [start, start + ROUND_INTERVAL] {
            assert!(schedule.needs_round(now));
            schedule.start_round(vec![torrent(1)], now);
            assert_eq!(drain(&mut schedule, now), [1]);
            assert!(!schedule.needs_round(now + ROUND_INTERVAL / 2));
        }
    }

    #[test]
    fn a_popular_torrent_does_not_use_up_the_budget() {
        let mut schedule = AnnounceSchedule::default();
        let now = Instant::now();
        assert!(schedule.want(torrent(1), now));
        assert_eq!(drain(&mut schedule, now), [1]);
        assert!(
            !schedule.want(torrent(1), now + LOOKUP_COOLDOWN / 2)
                && schedule.want(torrent(1), now + LOOKUP_COOLDOWN)
        );
    }

    #[test]
    fn only_what_failed_is_tried_again_soon() {
        let mut schedule = AnnounceSchedule::default();
        let now = Instant::now();
        schedule.start_round(vec![torrent(1), torrent(2)], now);
        drain(&mut schedule, now);
        schedule.failed(torrent(2), now);
        assert!(schedule.needs_round(now + RETRY_DELAY));
        schedule.start_round(vec![torrent(1), torrent(2)], now + RETRY_DELAY);
        assert_eq!(drain(&mut schedule, now + RETRY_DELAY), [2]);
    }
}
