//! Fetches a magnet's info dictionary, either from a .torrent URL in the magnet or from peers
//! (BEP-9). The dictionary is accepted only if it hashes to the magnet's infohash.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, anyhow, ensure};
use futures_util::{SinkExt, StreamExt};
use tokio::{task::JoinSet, time::timeout};
use url::Url;

use super::{
    context::DownloadContext,
    message::{PeerMessage, REQUEST_QUEUE_LENGTH},
    peer::PeerConnection,
    peer_list::PeerConnectionOutcome,
};
use crate::{
    bencode::{BencodeValue, RawBencode},
    content::{InfoHash, to_usize},
    fetch::{FetchError, Result, http::host},
    swarm::extension::{self, METADATA_BLOCK, PeerExtensions},
    torrent::{MAX_METAINFO, Metainfo},
};

const PEERS_AT_ONCE: usize = 16;
const MAX_URLS: usize = 4;
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(15);

/// Starts tasks that ask the URLs and the peers concurrently. A task returns None if its source had
/// no usable answer, and an error if the dictionary has the right hash but is not a valid torrent.
pub fn request_from_all_sources(
    context: &Arc<DownloadContext>,
    urls: &[Url],
) -> JoinSet<Option<Result<Metainfo>>> {
    let mut asking = JoinSet::new();
    for url in urls.iter().take(MAX_URLS) {
        let context = Arc::clone(context);
        let live_source = Arc::clone(&context.live_source);
        let url = url.clone();
        asking.spawn(async move {
            let found =
                from_url(&context, &url).await.map_err(|fault| context.record_fault(fault)).ok();
            drop(live_source);
            found.map(Ok)
        });
    }
    for _ in 0..PEERS_AT_ONCE {
        let context = Arc::clone(context);
        asking.spawn(async move { Some(from_peers(&context).await) });
    }
    asking
}

async fn from_url(context: &DownloadContext, url: &Url) -> Result<Metainfo> {
    let found =
        context.fetcher.download(url, context.fetcher.get(url).await?)?.into_metainfo().await?;
    let another = || FetchError::Refused(format!("{} sent another torrent", host(url)));
    if found.info.infohash == context.infohash { Ok(found) } else { Err(another()) }
}

async fn from_peers(context: &DownloadContext) -> Result<Metainfo> {
    loop {
        let mut lease = context.peer_list.next().await;
        lease.outcome = Some(match context.dial(&lease.address).await {
            Ok(peer) => match from_peer(peer, context.infohash).await {
                Ok(info) => return Metainfo::of_info(&info).map_err(FetchError::Refused),
                Err(cause) => {
                    context.record_fault(FetchError::Unavailable(format!("a peer: {cause}")));
                    PeerConnectionOutcome::Failed
                }
            },
            Err(outcome) => outcome,
        });
    }
}

async fn from_peer(mut peer: PeerConnection, infohash: InfoHash) -> anyhow::Result<Vec<u8>> {
    ensure!(peer.has_extensions, "it cannot send metadata");
    let handshake = extension::handshake(&[], &[], 0, REQUEST_QUEUE_LENGTH);
    peer.messages.send(PeerMessage::extended(extension::HANDSHAKE, &handshake)).await?;
    let mut theirs = PeerExtensions::default();
    theirs
        .update(&receive_extended(&mut peer, extension::HANDSHAKE).await?)
        .map_err(|it| anyhow!(it))?;
    let (id, size) = theirs.metadata.zip(theirs.metadata_size).context("it has no metadata")?;
    ensure!(size <= to_usize(MAX_METAINFO.0), "its metadata is over {MAX_METAINFO}");
    let mut info = Vec::new();
    for piece in 0..size.div_ceil(METADATA_BLOCK) as u64 {
        let request = BencodeValue::dict([("msg_type", 0_u32.into()), ("piece", piece.into())]);
        peer.messages.send(PeerMessage::extended(id, &request.encode())).await?;
        let reply = receive_extended(&mut peer, extension::METADATA).await?;
        let block =
            RawBencode::split(&reply).map(|(_, block)| block).filter(|block| !block.is_empty());
        info.extend(block.context("it would not send its metadata")?);
    }
    ensure!(InfoHash::of(&info) == infohash, "it sent the metadata of another torrent");
    Ok(info)
}

/// Waits for the peer's next extension message with the id `wanted`, and returns its body. Other
/// messages are discarded.
async fn receive_extended(peer: &mut PeerConnection, wanted: u8) -> anyhow::Result<Vec<u8>> {
    let receiving = async {
        loop {
            let frame = peer.messages.next().await.context("it hung up")??;
            if let PeerMessage::Extended(id, body) = PeerMessage::of(&frame)
                && id == wanted
            {
                return Ok(body.to_vec());
            }
        }
    };
    timeout(MESSAGE_TIMEOUT, receiving).await.context("it went silent")?
}
