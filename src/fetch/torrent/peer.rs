//! Opens peer-wire connections for a download and exchanges the BitTorrent handshake on them.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_util::codec::{Framed, LengthDelimitedCodec};

use super::{
    context::DownloadContext,
    peer_list::{PeerAddress, PeerConnectionOutcome},
};
use crate::{
    content::printable,
    fetch::{FetchError, dial},
    swarm::{
        PeerId,
        wire::{HANDSHAKE_PREFIX_LENGTH, Handshake},
    },
};

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The largest message accepted from a peer. It fits a 16 KiB block, or the bitfield of a torrent
/// with the maximum number of pieces, with room to spare.
const MAX_MESSAGE: usize = 31 << 10;

/// A peer-wire connection that reads and writes whole messages, adding and removing the length
/// prefix.
pub type MessageStream = Framed<TcpStream, LengthDelimitedCodec>;

/// A connection to a peer that has completed the handshake.
pub struct PeerConnection {
    pub messages: MessageStream,
    pub id: PeerId,
    pub has_extensions: bool,
}

/// Sends our handshake and reads the peer's. Fails if the peer names a different torrent.
pub async fn exchange_handshakes(
    mut stream: TcpStream,
    ours: Handshake,
    id: &PeerId,
) -> anyhow::Result<(MessageStream, Handshake, PeerId)> {
    stream.set_nodelay(true)?;
    stream.write_all(&ours.encode(id)).await?;
    let mut bytes = [0; HANDSHAKE_PREFIX_LENGTH];
    let mut their_id = PeerId::default();
    stream.read_exact(&mut bytes).await.context("it hung up")?;
    let theirs = Handshake::parse(&bytes).map_err(|violation| anyhow!(violation))?;
    let theirs = theirs
        .filter(|theirs| theirs.infohash == ours.infohash)
        .context("it has another torrent")?;
    stream.read_exact(&mut their_id).await?;
    Ok((
        LengthDelimitedCodec::builder().max_frame_length(MAX_MESSAGE).new_framed(stream),
        theirs,
        their_id,
    ))
}

impl DownloadContext {
    /// Exchanges handshakes on a new connection, and refuses a connection to ourselves.
    pub(super) async fn handshake_with(&self, stream: TcpStream) -> anyhow::Result<PeerConnection> {
        let ours = Handshake { infohash: self.infohash, fast: false, extensions: true };
        let greeting = timeout(HANDSHAKE_TIMEOUT, exchange_handshakes(stream, ours, &self.peer_id));
        let (messages, theirs, id) = greeting.await.context("it did not greet us")??;
        ensure!(id != self.peer_id, "it is ourselves");
        Ok(PeerConnection { messages, id, has_extensions: theirs.extensions })
    }

    /// Connects to a peer and exchanges handshakes. A failure is recorded as the download's latest
    /// fault.
    pub(super) async fn dial(
        &self,
        (host, port): &PeerAddress,
    ) -> Result<PeerConnection, PeerConnectionOutcome> {
        let failed = |cause: String| {
            FetchError::Unavailable(format!("the peer at {}: {cause}", printable(host)))
        };
        let dialling = async {
            let fetcher = &self.fetcher;
            let dialling = dial::tcp(host, *port, fetcher.proxy.as_ref(), fetcher.guard);
            let stream = match timeout(HANDSHAKE_TIMEOUT, dialling).await {
                Ok(Err(FetchError::Unavailable(cause))) => Err(failed(cause)),
                dialled => dialled.map_err(|_| failed("no answer".into()))?,
            };
            self.handshake_with(stream?).await.map_err(|error| failed(error.to_string()))
        };
        dialling.await.map_err(|fault| {
            let outcome = if fault.is_transient() {
                PeerConnectionOutcome::Failed
            } else {
                PeerConnectionOutcome::Done
            };
            self.record_fault(fault);
            outcome
        })
    }
}
