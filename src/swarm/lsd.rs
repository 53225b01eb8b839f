//! Local service discovery (BEP-14), over IPv4. The seeder never dials out, so when a client on the
//! local network announces one of our public torrents, we announce that torrent too, and the client
//! connects to us.

use std::{
    collections::HashMap,
    fmt::Write,
    net::{Ipv4Addr, SocketAddrV4},
    time::{Duration, Instant},
};

use tokio::net::UdpSocket;

use crate::{
    content::{InfoHash, Visibility},
    gate::{ReadGate, TorrentVisibilityOf},
};

pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 192, 152, 143), 6771);
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(5 * 60);
/// The number of infohashes that fit in one announce packet.
const MAX_INFOHASHES: usize = 24;
/// Within a window of this length, each torrent is answered at most once, and at most
/// [`MAX_ANSWERS`] torrents are answered in total.
const ANSWER_WINDOW: Duration = Duration::from_secs(60);
const MAX_ANSWERS: usize = 60;

/// Returns the infohashes that an announce packet lists. Our own packets, recognised by their
/// cookie, give an empty list.
pub fn parse(packet: &[u8], our_cookie: &str) -> Vec<InfoHash> {
    let text = String::from_utf8_lossy(packet);
    let values = |name: &'static str| {
        let headers = text.lines().skip(1).filter_map(|line| line.split_once(':'));
        headers
            .filter(move |(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
    };
    if !text.starts_with("BT-SEARCH ") || values("cookie").any(|cookie| cookie == our_cookie) {
        return Vec::new();
    }
    values("infohash").filter_map(|hash| hash.parse().ok()).take(MAX_INFOHASHES).collect()
}

fn packet(infohashes: &[InfoHash], port: u16, cookie: &str) -> String {
    let mut packet = format!("BT-SEARCH * HTTP/1.1\r\nHost: {GROUP}\r\nPort: {port}\r\n");
    for infohash in infohashes {
        let _ = write!(packet, "Infohash: {infohash}\r\n");
    }
    packet + &format!("cookie: {cookie}\r\n\r\n\r\n")
}

pub async fn serve(socket: UdpSocket, port: u16, gate: ReadGate) {
    let cookie = format!("{:x}", rand::random::<u32>() >> 1);
    let mut answered = HashMap::<InfoHash, Instant>::new();
    let mut ticks = tokio::time::interval(ANNOUNCE_INTERVAL);
    let mut buffer = [0; 1500];
    loop {
        let infohashes = tokio::select! {
            _ = ticks.tick() => gate.newest_public_torrents(MAX_INFOHASHES).await.unwrap_or_default(),
            Ok((length, _)) = socket.recv_from(&mut buffer) => {
                answered.retain(|_, at| at.elapsed() < ANSWER_WINDOW);
                let mut ours = Vec::new();
                for infohash in parse(&buffer[..length], &cookie) {
                    let is_due = answered.len() < MAX_ANSWERS && !answered.contains_key(&infohash);
                    if is_due && matches!(gate.swarm_visibility(TorrentVisibilityOf(infohash)).await, Ok(Some(Visibility::Public))) {
                        answered.insert(infohash, Instant::now());
                        ours.push(infohash);
                    }
                }
                ours
            }
        };
        if !infohashes.is_empty()
            && let Err(error) =
                socket.send_to(packet(&infohashes, port, &cookie).as_bytes(), GROUP).await
        {
            tracing::debug!("cannot announce on the local network: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn others_read_our_packet_and_we_do_not(hashes in prop::collection::vec(any::<[u8; 20]>(), 0..=MAX_INFOHASHES), junk: Vec<u8>) {
            let infohashes: Vec<InfoHash> = hashes.into_iter().map(Into::into).collect();
            let packet = packet(&infohashes, u16::MAX, "7fffffff");
            prop_assert!(packet.len() <= 1400 && parse(packet.as_bytes(), "7fffffff").is_empty());
            prop_assert_eq!(parse(&[packet.to_uppercase().as_bytes(), &junk].concat(), "theirs"), infohashes);
            prop_assert!(parse(&junk, "").is_empty());
        }
    }
}
