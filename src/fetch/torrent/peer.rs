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
    book::{Address, Outcome},
    context::Swarm,
};
use crate::{
    content::printable,
    fetch::{Fault, dial},
    swarm::{
        PeerId,
        wire::{OPENING, Opening},
    },
};

pub const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// The largest message accepted from a peer. It fits a 16 KiB block, or the bitfield of a torrent
/// with the maximum number of pieces, with room to spare.
const MAX_MESSAGE: usize = 31 << 10;

/// A peer-wire connection that reads and writes whole messages, adding and removing the length
/// prefix.
pub type Line = Framed<TcpStream, LengthDelimitedCodec>;

/// A connection to a peer that has completed the handshake.
pub struct Peer {
    pub line: Line,
    pub id: PeerId,
    pub has_extensions: bool,
}

/// Sends our handshake and reads the peer's. Fails if the peer names a different torrent.
pub async fn greet(
    mut stream: TcpStream,
    ours: Opening,
    id: &PeerId,
) -> anyhow::Result<(Line, Opening, PeerId)> {
    stream.set_nodelay(true)?;
    stream.write_all(&ours.handshake(id)).await?;
    let mut bytes = [0; OPENING];
    let mut their_id = PeerId::default();
    stream.read_exact(&mut bytes).await.context("it hung up")?;
    let theirs = Opening::parse(&bytes).map_err(|violation| anyhow!(violation))?;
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

impl Swarm {
    /// Exchanges handshakes on a new connection, and refuses a connection to ourselves.
    pub(super) async fn meet(&self, stream: TcpStream) -> anyhow::Result<Peer> {
        let ours = Opening { infohash: self.infohash, fast: false, extensions: true };
        let greeting = timeout(GREETING_TIMEOUT, greet(stream, ours, &self.peer_id));
        let (line, theirs, id) = greeting.await.context("it did not greet us")??;
        ensure!(id != self.peer_id, "it is ourselves");
        Ok(Peer { line, id, has_extensions: theirs.extensions })
    }

    /// Connects to a peer and exchanges handshakes. A failure is recorded as the download's latest
    /// fault.
    pub(super) async fn dial(&self, (host, port): &Address) -> Result<Peer, Outcome> {
        let failed =
            |cause: String| Fault::Unavailable(format!("the peer at {}: {cause}", printable(host)));
        let dialling = async {
            let fetcher = &self.fetcher;
            let dialling = dial::tcp(host, *port, fetcher.proxy.as_ref(), fetcher.guard);
            let stream = match timeout(GREETING_TIMEOUT, dialling).await {
                Ok(Err(Fault::Unavailable(cause))) => Err(failed(cause)),
                dialled => dialled.map_err(|_| failed("no answer".into()))?,
            };
            self.meet(stream?).await.map_err(|error| failed(error.to_string()))
        };
        dialling.await.map_err(|fault| {
            let outcome = if fault.is_passing() { Outcome::Failed } else { Outcome::Done };
            self.note(fault);
            outcome
        })
    }
}
