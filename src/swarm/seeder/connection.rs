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
    disconnect::DisconnectReason,
    session::PeerSession,
    state::ConnectionPermit,
    wire::{self, HANDSHAKE_PREFIX_LENGTH, Handshake, OutgoingMessage},
};
use crate::{
    content::Visibility,
    gate::{Caller, Readable, TorrentVisibilityOf},
    limits::BandwidthLimiter,
    torrent::Torrent,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const TICK_INTERVAL: Duration = Duration::from_secs(1);
/// Requested blocks are read from the store in batches of about this many bytes. The next batch is
/// read only when the previous one has been sent.
const BATCH_BYTES: usize = 128 << 10;
/// While this many bytes are waiting to be sent to a peer, the seeder reads no more messages from
/// that peer.
const MAX_UNSENT: usize = 3 * BATCH_BYTES;

pub(super) async fn serve(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    permit: ConnectionPermit,
) {
    let mut input = BytesMut::with_capacity(4 << 10);
    let greeting = timeout(
        HANDSHAKE_TIMEOUT.min(permit.seeder.idle_timeout),
        accept_handshake(&mut stream, &mut input, &permit),
    );
    let ip = permit.ip;
    let table = Arc::clone(&permit.seeder.table);
    let bandwidth = permit.seeder.bandwidth.clone();
    let end = match greeting.await.unwrap_or(Err(DisconnectReason::Idle)) {
        Ok((peer_handshake, torrent)) => {
            let mut session = PeerSession::new(permit, peer_handshake, torrent);
            let Err(end) = exchange_messages(
                &mut stream,
                input,
                &mut session,
                bandwidth.as_deref().map(|cap| (cap, ip)),
            )
            .await;
            match end {
                DisconnectReason::ProtocolViolation(_) | DisconnectReason::Stalled => {
                    table.record_transfer(ip, false)
                }
                _ if session.has_sent_blocks() => table.record_transfer(ip, true),
                _ => {}
            }
            end
        }
        Err(end) => end,
    };
    tracing::debug!("done with peer {ip}: {end}");
}

async fn accept_handshake(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    input: &mut BytesMut,
    permit: &ConnectionPermit,
) -> Result<(Handshake, Readable<Torrent>), DisconnectReason> {
    let seeder = &permit.seeder;
    let peer_handshake = loop {
        match Handshake::parse(input)? {
            Some(peer_handshake) => break peer_handshake,
            None => read_more(stream, input).await?,
        }
    };
    let visibility = seeder
        .gate
        .swarm_visibility(TorrentVisibilityOf(peer_handshake.infohash))
        .await?
        .ok_or(DisconnectReason::NoTorrent)?;
    let torrent = seeder
        .gate
        .open(Caller::Anyone, peer_handshake.infohash)
        .await?
        .ok_or(DisconnectReason::NoTorrent)?;
    stream
        .write_all(&wire::handshake(peer_handshake.infohash, &seeder.seeder_address.peer_id))
        .await?;
    while input.len() < HANDSHAKE_PREFIX_LENGTH + 20 {
        read_more(stream, input).await?;
    }
    input.advance(HANDSHAKE_PREFIX_LENGTH + 20);
    if let Some(dht) = seeder.dht.as_ref().filter(|_| visibility == Visibility::Public) {
        dht.want(peer_handshake.infohash);
    }
    Ok((peer_handshake, torrent))
}

async fn read_more(stream: &mut (impl AsyncRead + Unpin), input: &mut BytesMut) -> io::Result<()> {
    input.reserve(4 << 10);
    match stream.read_buf(input).await? {
        0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it hung up")),
        _ => Ok(()),
    }
}

async fn exchange_messages(
    stream: impl AsyncRead + AsyncWrite,
    mut input: BytesMut,
    session: &mut PeerSession,
    cap: Option<(&BandwidthLimiter, IpAddr)>,
) -> Result<std::convert::Infallible, DisconnectReason> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let idle_timeout = session.idle_timeout();
    let mut unchoked = session.unchoked();
    let mut ticks = interval(TICK_INTERVAL.min(idle_timeout / 4));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut read_at = Instant::now();
    let mut wrote = Instant::now();
    loop {
        while session.out.len() < MAX_UNSENT
            && let Some(message) = wire::decode(&mut input)?
        {
            session.handle(message)?;
        }
        if session.out.is_empty() {
            session.read_blocks(cap.map_or(BATCH_BYTES, |(cap, _)| cap.reservation_size())).await?;
            if let Some((cap, ip)) = cap.filter(|_| !session.out.is_empty()) {
                // `wrote` becomes the time at which the bandwidth limit allows this write, so that
                // waiting for our own limit does not count as the peer stalling.
                wrote = cap.reserve_transfer(ip, session.out.len(), Instant::now());
            }
        }
        let listening = session.out.len() < MAX_UNSENT;
        let writing = !session.out.is_empty();
        let is_held_back = cap.is_some() && wrote > Instant::now();
        tokio::select! {
            read = read_more(&mut reader, &mut input), if listening => {
                read?;
                read_at = Instant::now();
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
                    return Err(DisconnectReason::Stalled);
                }
                if (!writing && read_at.elapsed() > idle_timeout) || session.is_idle() {
                    return Err(DisconnectReason::Idle);
                }
                if !writing && wrote.elapsed() > idle_timeout / 3 {
                    OutgoingMessage::KeepAlive.write(&mut session.out);
                }
                session.tick(ticks.period()).await?;
            }
        }
    }
}
