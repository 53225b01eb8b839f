//! Drives one incoming peer connection: performs the handshake, then does the reads, writes and
//! timeouts for a [`PeerSession`]. Reading continues while a write is blocked, so that a `cancel`
//! message can still stop a queued block from being sent.

use std::{io, net::IpAddr, sync::Arc, time::Duration};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{Instant, MissedTickBehavior, interval, sleep_until, timeout},
};

use super::{
    disconnect::End,
    session::Session,
    state::Ticket,
    wire::{self, OPENING, Opening, Outgoing},
};
use crate::{content::Visibility, limits::Bandwidth, torrent::Torrent};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_secs(1);
/// Requested blocks are read from the store in batches of about this many bytes. The next batch is
/// read only when the previous one has been sent.
const BATCH: usize = 128 << 10;
/// While this many bytes are waiting to be sent to a peer, the seeder reads no more messages from
/// that peer.
const MAX_UNSENT: usize = 3 * BATCH;

pub(super) async fn serve(mut stream: impl AsyncRead + AsyncWrite + Unpin, ticket: Ticket) {
    let mut input = BytesMut::with_capacity(4 << 10);
    let greeting = timeout(
        HANDSHAKE_TIMEOUT.min(ticket.seeder.idle_timeout),
        greet(&mut stream, &mut input, &ticket),
    );
    let ip = ticket.ip;
    let table = Arc::clone(&ticket.seeder.table);
    let bandwidth = ticket.seeder.bandwidth.clone();
    let end = match greeting.await.unwrap_or(Err(End::Idle)) {
        Ok((opening, torrent)) => {
            let mut session = Session::new(ticket, opening, torrent);
            let Err(end) = converse(
                &mut stream,
                input,
                &mut session,
                bandwidth.as_deref().map(|cap| (cap, ip)),
            )
            .await;
            match end {
                End::Violation(_) | End::Stalled => table.record_transfer(ip, false),
                _ if session.has_sent_blocks() => table.record_transfer(ip, true),
                _ => {}
            }
            end
        }
        Err(end) => end,
    };
    tracing::debug!("done with peer {ip}: {end}");
}

async fn greet(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    input: &mut BytesMut,
    ticket: &Ticket,
) -> Result<(Opening, Arc<Torrent>), End> {
    let seeder = &ticket.seeder;
    let opening = loop {
        match Opening::parse(input)? {
            Some(opening) => break opening,
            None => read_more(stream, input).await?,
        }
    };
    let visibility = seeder.store.standing(opening.infohash).await?.ok_or(End::NoTorrent)?;
    let torrent = seeder.store.torrent(opening.infohash).await?.ok_or(End::NoTorrent)?;
    stream.write_all(&wire::handshake(opening.infohash, &seeder.own.peer_id)).await?;
    while input.len() < OPENING + 20 {
        read_more(stream, input).await?;
    }
    input.advance(OPENING + 20);
    if let Some(dht) = seeder.dht.as_ref().filter(|_| visibility == Visibility::Public) {
        dht.want(opening.infohash);
    }
    Ok((opening, torrent))
}

async fn read_more(stream: &mut (impl AsyncRead + Unpin), input: &mut BytesMut) -> io::Result<()> {
    input.reserve(4 << 10);
    match stream.read_buf(input).await? {
        0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it hung up")),
        _ => Ok(()),
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite,
    mut input: BytesMut,
    session: &mut Session,
    cap: Option<(&Bandwidth, IpAddr)>,
) -> Result<std::convert::Infallible, End> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let idle_timeout = session.idle_timeout();
    let mut unchoked = session.unchoked();
    let mut ticks = interval(TICK.min(idle_timeout / 4));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut heard = Instant::now();
    let mut wrote = Instant::now();
    loop {
        while session.out.len() < MAX_UNSENT
            && let Some(message) = wire::decode(&mut input)?
        {
            session.handle(message)?;
        }
        if session.out.is_empty() {
            session.read_blocks(cap.map_or(BATCH, |(cap, _)| cap.slice())).await?;
            if let Some((cap, ip)) = cap.filter(|_| !session.out.is_empty()) {
                // `wrote` becomes the time at which the bandwidth limit allows this write, so that
                // waiting for our own limit does not count as the peer stalling.
                wrote = cap.book(ip, session.out.len(), Instant::now());
            }
        }
        let listening = session.out.len() < MAX_UNSENT;
        let writing = !session.out.is_empty();
        let is_held_back = cap.is_some() && wrote > Instant::now();
        tokio::select! {
            read = read_more(&mut reader, &mut input), if listening => {
                read?;
                heard = Instant::now();
            }
            () = sleep_until(wrote), if is_held_back => {}
            written = writer.write_buf(&mut session.out), if writing && !is_held_back => {
                if written? == 0 {
                    return Err(io::Error::from(io::ErrorKind::WriteZero).into());
                }
                wrote = Instant::now();
            }
            Ok(()) = unchoked.changed() => session.set_unchoked(*unchoked.borrow_and_update()),
            _ = ticks.tick() => {
                if writing && wrote.elapsed() > idle_timeout {
                    return Err(End::Stalled);
                }
                if (!writing && heard.elapsed() > idle_timeout) || session.is_pointless() {
                    return Err(End::Idle);
                }
                if !writing && wrote.elapsed() > idle_timeout / 3 {
                    Outgoing::KeepAlive.write(&mut session.out);
                }
                session.tick(ticks.period()).await?;
            }
        }
    }
}
