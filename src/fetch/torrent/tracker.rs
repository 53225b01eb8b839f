//! Asks a torrent's trackers for peers, over HTTP (BEP-3) or UDP (BEP-15).

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use bytes::{Buf, BufMut};
use tokio::{
    net::UdpSocket,
    time::{Instant, sleep, timeout},
};
use url::Url;

use super::{context::DownloadContext, piece_tracker::TorrentProgress};
use crate::{
    bencode::RawBencode,
    config::ByteCount,
    content::printable,
    fetch::{FetchError, Result, http::host, pause_after},
    torrent::escape,
};

const MAX_REPLY: ByteCount = ByteCount(1_000_000);
const PEERS_WANTED: u32 = 100;
const UDP_REPLY_TIMEOUT: Duration = Duration::from_secs(5);
/// The lower and upper bounds on the announce interval that a tracker may ask for. While we need
/// pieces and have no peer, the tracker's `min interval` is used, within the same bounds.
const INTERVAL_BOUNDS: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(3600));
const MAX_RETRY_DELAY: Duration = Duration::from_secs(300);

/// The `event` of an announce that we send. The values are the event codes of BEP-15.
#[derive(Clone, Copy, PartialEq)]
enum OutgoingAnnounceEvent {
    Update = 0,
    Completed = 1,
    Started = 2,
    Stopped = 3,
}

/// A tracker's answer to our announce.
#[derive(Debug, Default, PartialEq)]
struct AnnounceReply {
    /// The tracker's failure reason. We keep retrying a tracker that refused, but it no longer
    /// counts as a source that is worth waiting for.
    refusal: Option<String>,
    peers: Vec<SocketAddr>,
    /// The time until the next regular announce, in seconds.
    interval: u64,
    min_interval: u64,
}

/// Why an announce brought no usable reply from a tracker.
#[derive(Debug, PartialEq, thiserror::Error)]
enum AnnounceError {
    #[error("its reply is malformed")]
    Malformed,
    #[error("no answer")]
    TimedOut,
    /// The message of the UDP socket's I/O error.
    #[error("{0}")]
    Socket(String),
}

impl From<io::Error> for AnnounceError {
    fn from(error: io::Error) -> Self {
        Self::Socket(error.to_string())
    }
}

/// Announces to one tracker until the download stops, and adds the peers that it returns to the
/// peer list.
pub async fn keep_announcing(context: Arc<DownloadContext>, url: Url, live_source: Arc<()>) {
    let mut is_known = false;
    let mut failures = 0;
    let mut was_complete = false;
    let announcing = async {
        let mut live_source = Some(live_source);
        loop {
            let is_complete = context.progress().left == 0;
            let event = match is_known {
                false => OutgoingAnnounceEvent::Started,
                true if is_complete && !was_complete => OutgoingAnnounceEvent::Completed,
                true => OutgoingAnnounceEvent::Update,
            };
            match context.announce(&url, event).await {
                Ok(AnnounceReply { refusal: Some(reason), .. }) => {
                    context.record_fault(FetchError::Unavailable(format!(
                        "the tracker at {}: {reason}",
                        host(&url)
                    )));
                    live_source.take();
                    sleep(MAX_RETRY_DELAY / 10).await;
                }
                Ok(reply) => {
                    live_source.get_or_insert_with(|| Arc::clone(&context.live_source));
                    is_known = true;
                    failures = 0;
                    was_complete = is_complete;
                    context.peer_list.add_addresses(reply.peers);
                    context
                        .wait_to_announce([reply.min_interval, reply.interval], is_complete)
                        .await;
                }
                Err(fault) if fault.is_transient() => {
                    context.record_fault(fault);
                    failures += 1;
                    sleep(pause_after(failures + 1, MAX_RETRY_DELAY)).await;
                }
                Err(fault) => return context.record_fault(fault),
            }
        }
    };
    context.stopping.run_until_cancelled(announcing).await;
    if is_known {
        if !was_complete && context.progress().left == 0 {
            let _ = context.announce(&url, OutgoingAnnounceEvent::Completed).await;
        }
        let _ = context.announce(&url, OutgoingAnnounceEvent::Stopped).await;
    }
}

impl DownloadContext {
    /// The counters to report to trackers. Until the torrent's size is known, `left` is 1, so that
    /// trackers do not take us for a seed.
    fn progress(&self) -> TorrentProgress {
        let known =
            self.piece_tracker.get().map(|piece_tracker| piece_tracker.state.lock().progress);
        known.unwrap_or(TorrentProgress { left: 1, ..TorrentProgress::default() })
    }

    async fn wait_to_announce(&self, seconds: [u64; 2], was_complete: bool) {
        let [soonest, usual] =
            seconds.map(|it| Duration::from_secs(it).clamp(INTERVAL_BOUNDS.0, INTERVAL_BOUNDS.1));
        let since = Instant::now();
        loop {
            sleep(Duration::from_millis(250)).await;
            let TorrentProgress { left, peers, .. } = self.progress();
            let pause = if left > 0 && peers == 0 { soonest } else { usual };
            if since.elapsed() >= pause || (left == 0 && !was_complete) {
                return;
            }
        }
    }

    async fn announce(&self, url: &Url, event: OutgoingAnnounceEvent) -> Result<AnnounceReply> {
        let failed = |cause: AnnounceError| {
            FetchError::Unavailable(format!("the tracker at {}: {cause}", host(url)))
        };
        // Trackers refuse port 0, so report port 1 when we accept no connections, as libtorrent
        // does.
        let port = self.port.unwrap_or(1);
        let progress = self.progress();
        if url.scheme() != "udp" {
            let response = self.fetcher.get(&self.http_request(url, event, port, progress)).await?;
            return read_http(&self.fetcher.read_whole(response, MAX_REPLY).await?).map_err(failed);
        }
        if self.fetcher.proxy.is_some() {
            return Err(FetchError::Refused(
                "a UDP tracker cannot be reached through the proxy".into(),
            ));
        }
        let address = self.fetcher.guard.resolve(&host(url), url.port().unwrap_or(80)).await?[0];
        let mut request = [&self.infohash.as_bytes()[..], &self.peer_id].concat();
        [progress.received(), progress.left, progress.uploaded]
            .iter()
            .for_each(|&it| request.put_u64(it));
        [event as u32, 0, (&self.peer_id[16..]).get_u32(), PEERS_WANTED]
            .iter()
            .for_each(|&it| request.put_u32(it));
        request.put_u16(port);
        // Append the URL's path and query as BEP-41 options. A private tracker reads its passkey
        // from them.
        for part in url[url::Position::BeforePath..].as_bytes().chunks(255) {
            request.extend([2, u8::try_from(part.len()).unwrap_or_default()].iter().chain(part));
        }
        ask_udp(address, &request).await.map_err(failed)
    }

    fn http_request(
        &self,
        url: &Url,
        event: OutgoingAnnounceEvent,
        port: u16,
        progress: TorrentProgress,
    ) -> Url {
        let own = url.query().map(|query| format!("{query}&")).unwrap_or_default();
        let event = ["", "&event=completed", "&event=started", "&event=stopped"][event as usize];
        let mut url = url.clone();
        url.set_query(Some(&format!(
            "{own}info_hash={}&peer_id={}&port={port}&uploaded={}&downloaded={}&left={}&compact=1&numwant={PEERS_WANTED}{event}",
            escape(self.infohash.as_bytes()),
            escape(&self.peer_id),
            progress.uploaded,
            progress.received(),
            progress.left,
        )));
        url
    }
}

fn compact<const N: usize>(bytes: &[u8]) -> impl Iterator<Item = SocketAddr>
where
    IpAddr: From<[u8; N]>,
{
    bytes.chunks_exact(N + 2).filter_map(|entry| {
        let (ip, mut port) = entry.split_first_chunk::<N>()?;
        Some(SocketAddr::new((*ip).into(), port.get_u16()))
    })
}

/// Reads the compact peer lists in a dictionary. `keys` names the IPv4 list and then the IPv6 list.
pub fn read_compact_peers(dict: RawBencode, keys: [&str; 2]) -> Vec<SocketAddr> {
    let [v4, v6] = keys.map(|key| dict.get(key).and_then(RawBencode::bytes).unwrap_or_default());
    compact::<4>(v4).chain(compact::<16>(v6)).collect()
}

impl AnnounceReply {
    fn refusing(reason: &[u8]) -> Self {
        let reason = printable(&String::from_utf8_lossy(&reason[..reason.len().min(200)]));
        Self { refusal: Some(reason), ..Self::default() }
    }
}

fn read_http(body: &[u8]) -> std::result::Result<AnnounceReply, AnnounceError> {
    let dict = RawBencode::split(body)
        .filter(|_| body.starts_with(b"d"))
        .ok_or(AnnounceError::Malformed)?
        .0;
    if let Some(reason) = dict.get("failure reason").and_then(RawBencode::bytes) {
        return Ok(AnnounceReply::refusing(reason));
    }
    let listed = dict.get("peers").into_iter().flat_map(RawBencode::items).filter_map(|peer| {
        let port = peer.get("port")?.number()?.try_into().ok()?;
        Some(SocketAddr::new(peer.get("ip")?.text()?.parse().ok()?, port))
    });
    let peers = listed.chain(read_compact_peers(dict, ["peers", "peers6"])).collect();
    let seconds = |key| dict.get(key).and_then(RawBencode::number).unwrap_or_default();
    Ok(AnnounceReply {
        peers,
        interval: seconds("interval"),
        min_interval: seconds("min interval"),
        refusal: None,
    })
}

async fn ask_udp(
    tracker: SocketAddr,
    announce: &[u8],
) -> std::result::Result<AnnounceReply, AnnounceError> {
    const PROTOCOL: u64 = 0x417_2710_1980;
    let any = if tracker.is_ipv4() {
        IpAddr::from(Ipv4Addr::UNSPECIFIED)
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(tracker).await?;
    let (_, connection) = exchange(&socket, PROTOCOL, 0, &[]).await?;
    let connection = (&connection[..]).try_get_u64().map_err(|_| AnnounceError::Malformed)?;
    match exchange(&socket, connection, 1, announce).await? {
        (1, reply) => read_udp(&reply, tracker.is_ipv4()),
        (_, reason) => Ok(AnnounceReply::refusing(&reason)),
    }
}

/// Sends one UDP tracker request and waits for the reply with the same transaction id. Returns the
/// reply's action code and its body.
async fn exchange(
    socket: &UdpSocket,
    connection: u64,
    action: u32,
    body: &[u8],
) -> std::result::Result<(u32, Vec<u8>), AnnounceError> {
    let id = rand::random::<[u8; 4]>();
    let mut packet = vec![0; 4096];
    let asking = async {
        socket
            .send(&[&connection.to_be_bytes()[..], &action.to_be_bytes(), &id, body].concat())
            .await?;
        loop {
            let length = socket.recv(&mut packet).await?;
            if length >= 8 && packet[4..8] == id {
                return io::Result::Ok(length);
            }
        }
    };
    let length =
        timeout(UDP_REPLY_TIMEOUT, asking).await.map_err(|_| AnnounceError::TimedOut)??;
    Ok(((&packet[..]).get_u32(), packet[8..length].to_vec()))
}

fn read_udp(reply: &[u8], is_v4: bool) -> std::result::Result<AnnounceReply, AnnounceError> {
    let (mut counts, peers) = reply.split_at_checked(12).ok_or(AnnounceError::Malformed)?;
    let peers = if is_v4 { compact::<4>(peers).collect() } else { compact::<16>(peers).collect() };
    Ok(AnnounceReply { peers, interval: counts.get_u32().into(), ..AnnounceReply::default() })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_peer_reads_the_same_in_every_form_of_reply(ip: [u8; 4], port: u16, interval: u32) {
            let peers = vec![(ip, port).into()];
            let entry = [&ip[..], &port.to_be_bytes()].concat();
            let expected = Ok(AnnounceReply { peers, interval: interval.into(), ..AnnounceReply::default() });
            let text = Ipv4Addr::from(ip).to_string();
            let end = format!("8:intervali{interval}ee");
            let listed = format!("d5:peersld4:porti{port}e2:ip{}:{text}ee{end}", text.len());
            prop_assert_eq!(&read_http(listed.as_bytes()), &expected);
            prop_assert_eq!(&read_http(&[b"d5:peers6:", &entry[..], end.as_bytes()].concat()), &expected);
            prop_assert_eq!(&read_udp(&[&interval.to_be_bytes()[..], &[0; 8], &entry, b"x"].concat(), true), &expected);
        }

        #[test]
        fn no_reply_gives_more_peers_than_it_has_bytes_for(text in "d(5:peers|6:peers6|14:failure reason|[dle]|[0-9]{1,2}:|(?s).{6}){0,6}") {
            for reply in [read_http(text.as_bytes()), read_udp(text.as_bytes(), false)].into_iter().flatten() {
                prop_assert!(6 * reply.peers.len() < text.len() && reply.refusal.is_none_or(|why| printable(&why) == why));
            }
        }
    }
}
