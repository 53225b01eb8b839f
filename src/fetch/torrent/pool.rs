//! Keeps a download connected to peers: dials known peers, accepts incoming ones, and hands each
//! connection to the relay.

use std::{sync::Arc, time::Duration};

use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    board::Board, book::Outcome, context::Swarm, engine::Engine, peer::GREETING_TIMEOUT, relay,
};
use crate::swarm::{
    SEEDER_MARK,
    wire::{OPENING, Opening},
};

/// The most outgoing peer connections of one download. The same limit applies separately to
/// incoming ones.
const MAX_PEERS: usize = 40;

/// Peeks at an incoming connection's handshake and returns whether it names our torrent. Our own
/// handshake reveals the infohash, so we send it only to peers that already know the infohash.
async fn names_torrent(stream: &TcpStream, swarm: &Swarm) -> bool {
    let mut bytes = [0; OPENING];
    loop {
        let Ok(length @ 1..) = stream.peek(&mut bytes).await else { return false };
        match Opening::parse(&bytes[..length]) {
            Ok(None) => sleep(Duration::from_millis(20)).await,
            read => return read.ok().flatten().is_some_and(|it| it.infohash == swarm.infohash),
        }
    }
}

/// Dials known peers, accepts incoming peers on `listener`, and relays each connection to librqbit.
pub async fn keep_trading(
    swarm: Arc<Swarm>,
    board: Arc<Board>,
    engine: Engine,
    listener: Option<TcpListener>,
) {
    let mut dialled = JoinSet::new();
    let mut accepted = JoinSet::new();
    for _ in 0..MAX_PEERS {
        dialled.spawn(keep_dialling(Arc::clone(&swarm), Arc::clone(&board), engine.clone()));
    }
    let Some(listener) = listener else { return drop(dialled.join_all().await) };
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_secs(1)).await;
            continue;
        };
        while accepted.try_join_next().is_some() {}
        let swarm = Arc::clone(&swarm);
        let board = Arc::clone(&board);
        let engine = engine.clone();
        if accepted.len() < MAX_PEERS {
            accepted.spawn(async move {
                if timeout(GREETING_TIMEOUT, names_torrent(&stream, &swarm)).await == Ok(true)
                    && let Ok(peer) = swarm.meet(stream).await
                {
                    let _hope = Arc::clone(&swarm.hope);
                    relay::trade(&swarm, &board, engine, peer).await;
                }
            });
        }
    }
}

async fn keep_dialling(swarm: Arc<Swarm>, board: Arc<Board>, engine: Engine) {
    loop {
        let mut turn = swarm.book.next().await;
        let outcome = match swarm.dial(&turn.address).await {
            // A gateway's seeder serves the same bytes as that gateway's web seed. librqbit would
            // ask the seeder for pieces that other downloaders are already fetching from the web
            // seed, so the seeder is used only while no web seed is working.
            Ok(peer) if peer.id.starts_with(SEEDER_MARK) && board.web_works() => {
                drop(peer);
                while board.web_works() {
                    sleep(Duration::from_millis(200)).await;
                }
                continue;
            }
            Ok(peer) => relay::trade(&swarm, &board, engine.clone(), peer).await,
            Err(outcome) => outcome,
        };
        turn.outcome = Some(if board.is_complete() { Outcome::Done } else { outcome });
    }
}
