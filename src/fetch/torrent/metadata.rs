//! Fetches a magnet's info dictionary, either from a .torrent URL in the magnet or from peers
//! (BEP-9). The dictionary is accepted only if it hashes to the magnet's infohash.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, anyhow, ensure};
use futures_util::{SinkExt, StreamExt};
use tokio::{task::JoinSet, time::timeout};
use url::Url;

use super::{
    book::Outcome,
    context::Swarm,
    message::{Message, QUEUE},
    peer::Peer,
};
use crate::{
    bencode::{BencodeValue, RawBencode},
    content::{InfoHash, in_memory},
    fetch::{Fault, Result, http::host},
    swarm::extension::{self, Abilities, METADATA_BLOCK},
    torrent::{MAX_METAINFO, Metainfo},
};

const PEERS_AT_ONCE: usize = 16;
const URLS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(15);

/// Starts tasks that ask the URLs and the peers concurrently. A task returns None if its source had
/// no usable answer, and an error if the dictionary has the right hash but is not a valid torrent.
pub fn ask_all(swarm: &Arc<Swarm>, urls: &[Url]) -> JoinSet<Option<Result<Metainfo>>> {
    let mut asking = JoinSet::new();
    for url in urls.iter().take(URLS) {
        let swarm = Arc::clone(swarm);
        let hope = Arc::clone(&swarm.hope);
        let url = url.clone();
        asking.spawn(async move {
            let found = from_url(&swarm, &url).await.map_err(|fault| swarm.note(fault)).ok();
            drop(hope);
            found.map(Ok)
        });
    }
    for _ in 0..PEERS_AT_ONCE {
        let swarm = Arc::clone(swarm);
        asking.spawn(async move { Some(from_peers(&swarm).await) });
    }
    asking
}

async fn from_url(swarm: &Swarm, url: &Url) -> Result<Metainfo> {
    let found = swarm.fetcher.download(url, swarm.fetcher.get(url).await?)?.into_metainfo().await?;
    let another = || Fault::Refused(format!("{} sent another torrent", host(url)));
    if found.info.infohash == swarm.infohash { Ok(found) } else { Err(another()) }
}

async fn from_peers(swarm: &Swarm) -> Result<Metainfo> {
    loop {
        let mut turn = swarm.book.next().await;
        turn.outcome = Some(match swarm.dial(&turn.address).await {
            Ok(peer) => match from_peer(peer, swarm.infohash).await {
                Ok(info) => return Metainfo::of_info(&info).map_err(Fault::Refused),
                Err(cause) => {
                    swarm.note(Fault::Unavailable(format!("a peer: {cause}")));
                    Outcome::Failed
                }
            },
            Err(outcome) => outcome,
        });
    }
}

async fn from_peer(mut peer: Peer, infohash: InfoHash) -> anyhow::Result<Vec<u8>> {
    ensure!(peer.has_extensions, "it cannot send metadata");
    let greeting = extension::handshake(&[], &[], 0, QUEUE);
    peer.line.send(Message::extended(extension::HANDSHAKE, &greeting)).await?;
    let mut theirs = Abilities::default();
    theirs.update(&hear(&mut peer, extension::HANDSHAKE).await?).map_err(|it| anyhow!(it))?;
    let (id, size) = theirs.metadata.zip(theirs.metadata_size).context("it has no metadata")?;
    ensure!(size <= in_memory(MAX_METAINFO.0), "its metadata is over {MAX_METAINFO}");
    let mut info = Vec::new();
    for piece in 0..size.div_ceil(METADATA_BLOCK) as u64 {
        let request = BencodeValue::dict([("msg_type", 0_u32.into()), ("piece", piece.into())]);
        peer.line.send(Message::extended(id, &request.encode())).await?;
        let reply = hear(&mut peer, extension::METADATA).await?;
        let block =
            RawBencode::split(&reply).map(|(_, block)| block).filter(|block| !block.is_empty());
        info.extend(block.context("it would not send its metadata")?);
    }
    ensure!(InfoHash::of(&info) == infohash, "it sent the metadata of another torrent");
    Ok(info)
}

/// Waits for the peer's next extension message with the id `wanted`, and returns its body. Other
/// messages are discarded.
async fn hear(peer: &mut Peer, wanted: u8) -> anyhow::Result<Vec<u8>> {
    let hearing = async {
        loop {
            let frame = peer.line.next().await.context("it hung up")??;
            if let Message::Extended(id, body) = Message::of(&frame)
                && id == wanted
            {
                return Ok(body.to_vec());
            }
        }
    };
    timeout(PATIENCE, hearing).await.context("it went silent")?
}
