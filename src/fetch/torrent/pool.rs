//! Keeps a download connected to peers: dials known peers, accepts incoming ones, and hands each
//! connection to the relay.

use std::{sync::Arc, time::Duration};

use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    context::DownloadContext, engine::LibrqbitHandle, peer::HANDSHAKE_TIMEOUT,
    peer_list::PeerConnectionOutcome, piece_tracker::PieceTracker, relay,
};
use crate::swarm::{
    SEEDER_ID_PREFIX,
    wire::{HANDSHAKE_PREFIX_LENGTH, Handshake},
};

/// The most outgoing peer connections of one download. The same limit applies separately to
/// incoming ones.
const MAX_PEERS: usize = 40;

/// Peeks at an incoming connection's handshake and returns whether it names our torrent. Our own
/// handshake reveals the infohash, so we send it only to peers that already know the infohash.
async fn names_torrent(stream: &TcpStream, context: &DownloadContext) -> bool {
    let mut bytes = [0; HANDSHAKE_PREFIX_LENGTH];
    loop {
        let Ok(length @ 1..) = stream.peek(&mut bytes).await else { return false };
        match Handshake::parse(&bytes[..length]) {
            Ok(None) => sleep(Duration::from_millis(20)).await,
            read => return read.ok().flatten().is_some_and(|it| it.infohash == context.infohash),
        }
    }
}

/// Dials known peers, accepts incoming peers on `listener`, and relays each connection to librqbit.
pub async fn keep_connected(
    context: Arc<DownloadContext>,
    piece_tracker: Arc<PieceTracker>,
    engine: LibrqbitHandle,
    listener: Option<TcpListener>,
) {
    let mut dialled = JoinSet::new();
    let mut accepted = JoinSet::new();
    for _ in 0..MAX_PEERS {
        dialled.spawn(keep_dialling(
            Arc::clone(&context),
            Arc::clone(&piece_tracker),
            engine.clone(),
        ));
    }
    let Some(listener) = listener else { return drop(dialled.join_all().await) };
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_secs(1)).await;
            continue;
        };
        while accepted.try_join_next().is_some() {}
        let context = Arc::clone(&context);
        let piece_tracker = Arc::clone(&piece_tracker);
        let engine = engine.clone();
        if accepted.len() < MAX_PEERS {
            accepted.spawn(async move {
                if timeout(HANDSHAKE_TIMEOUT, names_torrent(&stream, &context)).await == Ok(true)
                    && let Ok(peer) = context.handshake_with(stream).await
                {
                    let _live_source = Arc::clone(&context.live_source);
                    relay::relay_peer(&context, &piece_tracker, engine, peer).await;
                }
            });
        }
    }
}

async fn keep_dialling(
    context: Arc<DownloadContext>,
    piece_tracker: Arc<PieceTracker>,
    engine: LibrqbitHandle,
) {
    loop {
        let mut lease = context.peer_list.next().await;
        let outcome = match context.dial(&lease.address).await {
            // A gateway's seeder serves the same bytes as that gateway's web seed. librqbit would
            // ask the seeder for pieces that other downloaders are already fetching from the web
            // seed, so the seeder is used only while no web seed is working.
            Ok(peer)
                if peer.id.starts_with(SEEDER_ID_PREFIX) && piece_tracker.is_web_seed_active() =>
            {
                drop(peer);
                while piece_tracker.is_web_seed_active() {
                    sleep(Duration::from_millis(200)).await;
                }
                continue;
            }
            Ok(peer) => relay::relay_peer(&context, &piece_tracker, engine.clone(), peer).await,
            Err(outcome) => outcome,
        };
        lease.outcome =
            Some(if piece_tracker.is_complete() { PeerConnectionOutcome::Done } else { outcome });
    }
}
