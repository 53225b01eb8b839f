//! Gets and puts DHT mutable items (BEP-44) whose value is a dictionary. The `mainline` crate
//! supports only byte-string values, so it is used just to find the closest nodes, and this file
//! sends the `get` and `put` queries from a separate socket.

use std::{
    collections::HashMap,
    io,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use tokio::{
    net::UdpSocket,
    time::{Instant, timeout_at},
};

use crate::{
    bencode::{BencodeValue, RawBencode},
    content::{InfoHash, SigningKeyId},
};

const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
/// How many of the closest nodes an item is stored on.
const COPIES: usize = 8;
const MAX_TOKEN_LENGTH: usize = 64;

/// A DHT mutable item (BEP-44). An item received from a node is unverified: the caller must check
/// the signature.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MutableItem {
    pub seq: u64,
    /// The value in bencoded form, exactly as it was signed.
    pub value: Vec<u8>,
    pub signature: Vec<u8>,
}

/// The result of a `get` query to the DHT nodes closest to a key: the items that they store, and
/// the tokens needed to `put` a new item on them.
pub struct ClosestNodes {
    socket: UdpSocket,
    id: [u8; 20],
    key: SigningKeyId,
    /// Each node that answered and its write token, closest node first.
    tokens: Vec<(SocketAddr, Vec<u8>)>,
    pub items: Vec<MutableItem>,
}

/// The fields that we use from a DHT node's reply to a `get` or `put` query.
#[derive(Debug, Default, PartialEq)]
pub struct MutableItemReply {
    transaction: Vec<u8>,
    is_error: bool,
    token: Option<Vec<u8>>,
    item: MutableItem,
}

/// The DHT id under which a key's mutable item is stored: the SHA-1 of the public key.
pub fn target(key: SigningKeyId) -> [u8; 20] {
    *InfoHash::of(key.as_bytes()).as_bytes()
}

impl ClosestNodes {
    pub(super) async fn ask(
        from: Ipv4Addr,
        key: SigningKeyId,
        nodes: Vec<SocketAddr>,
    ) -> io::Result<Self> {
        let mut this = Self {
            socket: UdpSocket::bind((from, 0)).await?,
            id: rand::random(),
            key,
            tokens: Vec::new(),
            items: Vec::new(),
        };
        let get = || {
            BencodeValue::dict([
                ("id", this.id[..].into()),
                ("target", target(key).to_vec().into()),
            ])
            .encode()
        };
        let mut replies = this.exchange("get", nodes.iter().map(|&node| (node, get()))).await;
        for (node, reply) in nodes.iter().filter_map(|node| replies.remove_entry(node)) {
            this.tokens.extend(reply.token.map(|token| (node, token)));
            this.items.extend((!reply.item.value.is_empty()).then_some(reply.item));
        }
        Ok(this)
    }

    pub fn has_answered(&self) -> bool {
        !self.tokens.is_empty()
    }

    /// Sends an item to the closest nodes, and returns how many of them stored it.
    pub async fn put(&self, item: &MutableItem) -> usize {
        let put = |token: &[u8]| {
            BencodeValue::dict([
                ("id", self.id[..].into()),
                ("k", self.key.as_bytes()[..].into()),
                ("seq", item.seq.into()),
                ("sig", item.signature[..].into()),
                ("token", token.into()),
                // The value must stay byte for byte what was signed.
                ("v", BencodeValue::Encoded(&item.value)),
            ])
            .encode()
        };
        let replies = self
            .exchange(
                "put",
                self.tokens.iter().take(COPIES).map(|(node, token)| (*node, put(token))),
            )
            .await;
        replies.values().filter(|reply| !reply.is_error).count()
    }

    /// Sends each node a query with its bencoded arguments, and collects the replies that arrive
    /// within [`REPLY_TIMEOUT`].
    async fn exchange(
        &self,
        method: &str,
        queries: impl Iterator<Item = (SocketAddr, Vec<u8>)>,
    ) -> HashMap<SocketAddr, MutableItemReply> {
        let mut waiting = HashMap::new();
        let mut replies = HashMap::new();
        for (node, arguments) in queries {
            let transaction: [u8; 4] = rand::random();
            // `ro` marks the sender as read-only (BEP-43), so that nodes do not add this temporary
            // socket to their routing tables.
            let query = BencodeValue::dict([
                ("a", BencodeValue::Encoded(&arguments)),
                ("q", method.into()),
                ("ro", 1_u32.into()),
                ("t", transaction[..].into()),
                ("y", "q".into()),
            ])
            .encode();
            if self.socket.send_to(&query, node).await.is_ok() {
                waiting.insert(node, transaction);
            }
        }
        let deadline = Instant::now() + REPLY_TIMEOUT;
        let mut packet = [0; 2048];
        while !waiting.is_empty()
            && let Ok(Ok((length, node))) =
                timeout_at(deadline, self.socket.recv_from(&mut packet)).await
        {
            if let Some(reply) = parse(&packet[..length])
                .filter(|reply| waiting.get(&node).is_some_and(|sent| reply.transaction == sent))
            {
                waiting.remove(&node);
                replies.insert(node, reply);
            }
        }
        replies
    }
}

/// Parses a node's reply. The packet must be canonical bencode, because an item's signature covers
/// the encoded value.
pub fn parse(packet: &[u8]) -> Option<MutableItemReply> {
    let message = RawBencode::canonical_dict(packet)?;
    let response = message.get("r").filter(|response| response.is_dict());
    let field = |key| response.and_then(|response| response.get(key));
    let value = field("v").filter(|value| value.is_dict() || value.bytes().is_some());
    Some(MutableItemReply {
        transaction: message.get("t").and_then(RawBencode::bytes).unwrap_or_default().to_vec(),
        is_error: response.is_none(),
        token: field("token")
            .and_then(RawBencode::bytes)
            .filter(|token| token.len() <= MAX_TOKEN_LENGTH)
            .map(<[u8]>::to_vec),
        item: MutableItem {
            seq: field("seq").and_then(RawBencode::number).unwrap_or(0),
            value: value.map(RawBencode::encoded).unwrap_or_default().to_vec(),
            signature: field("sig").and_then(RawBencode::bytes).unwrap_or_default().to_vec(),
        },
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_target_is_that_of_bep_46() {
        let key =
            "8543d3e6115f0f98c944077a4493dcd543e49c739fd998550a1f614ab36ed63e".parse().unwrap();
        assert_eq!(hex::encode(target(key)), "cc3f9d90b572172053626f9980ce261a850d050b");
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_dictionary_comes_out_byte_for_byte_and_a_cut_packet_not_at_all(seq: u64, inner: Vec<u8>, cut: prop::sample::Index) {
            let value = || BencodeValue::dict([("ih", inner[..].into())]);
            let fields = BencodeValue::dict([("seq", seq.into()), ("sig", "s".into()), ("token", "k".into()), ("v", value())]);
            let packet = BencodeValue::dict([("r", fields), ("t", "abcd".into())]).encode();
            prop_assert_eq!(parse(&packet).unwrap().item, MutableItem { seq, value: value().encode(), signature: b"s".to_vec() });
            prop_assert_eq!(parse(&packet[..cut.index(packet.len())]), None);
        }
    }
}
