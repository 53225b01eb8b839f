//! BEP-44 mutable items whose value is any bencoded value. The `mainline` crate carries only byte
//! strings, so it finds the closest nodes, and these two queries are sent from a socket of our own.

use std::{
    collections::HashMap,
    io,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use bendy::decoding::Object;
use tokio::{
    net::UdpSocket,
    time::{Instant, timeout_at},
};

use crate::{
    content::{InfoHash, SigningKeyId},
    torrent::bencode::{Value, each_pair, number, read_dict},
};

const TIME_LIMIT: Duration = Duration::from_secs(2);
/// As many nodes as keep an item.
const COPIES: usize = 8;

/// As a node gave it: nothing about it has been checked.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Item {
    pub seq: u64,
    /// Bencoded.
    pub value: Vec<u8>,
    pub signature: Vec<u8>,
}

/// What the nodes closest to a key have, and their permission to write there.
pub struct Neighbourhood {
    socket: UdpSocket,
    id: [u8; 20],
    key: SigningKeyId,
    /// Closest first.
    tokens: Vec<(SocketAddr, Vec<u8>)>,
    pub items: Vec<Item>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Reply {
    transaction: Vec<u8>,
    is_error: bool,
    token: Option<Vec<u8>>,
    item: Item,
}

pub fn target(key: SigningKeyId) -> [u8; 20] {
    *InfoHash::of(key.as_bytes()).as_bytes()
}

impl Neighbourhood {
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
            Value::dict([("id", this.id[..].into()), ("target", target(key).to_vec().into())])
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

    /// Returns how many nodes stored it.
    pub async fn put(&self, item: &Item) -> usize {
        let put = |token: &[u8]| {
            let fields = [
                ("id", self.id[..].into()),
                ("k", self.key.as_bytes()[..].into()),
                ("seq", item.seq.into()),
                ("sig", item.signature[..].into()),
                ("token", token.into()),
            ];
            let fields = Value::dict(fields).encode();
            // `v` sorts last, and must stay byte for byte what was signed.
            [&fields[..fields.len() - 1], b"1:v", &item.value, b"e"].concat()
        };
        let replies = self
            .exchange(
                "put",
                self.tokens.iter().take(COPIES).map(|(node, token)| (*node, put(token))),
            )
            .await;
        replies.values().filter(|reply| !reply.is_error).count()
    }

    /// Sends each node its bencoded arguments, and gathers the replies that come in time.
    async fn exchange(
        &self,
        method: &str,
        queries: impl Iterator<Item = (SocketAddr, Vec<u8>)>,
    ) -> HashMap<SocketAddr, Reply> {
        let (mut waiting, mut replies) = (HashMap::new(), HashMap::new());
        for (node, arguments) in queries {
            let transaction: [u8; 4] = rand::random();
            // Read-only, so that no one takes this socket for a node.
            let rest = Value::dict([
                ("q", method.into()),
                ("ro", 1_u32.into()),
                ("t", transaction[..].into()),
                ("y", "q".into()),
            ])
            .encode();
            if self
                .socket
                .send_to(&[b"d1:a", &arguments[..], &rest[1..]].concat(), node)
                .await
                .is_ok()
            {
                waiting.insert(node, transaction);
            }
        }
        let (deadline, mut packet) = (Instant::now() + TIME_LIMIT, [0; 2048]);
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

pub fn parse(packet: &[u8]) -> Option<Reply> {
    let mut reply = Reply { is_error: true, ..Reply::default() };
    read_dict(packet, |key, value| match (key, value) {
        (b"t", Object::Bytes(transaction)) => {
            reply.transaction = transaction.to_vec();
            Ok(())
        }
        (b"r", Object::Dict(fields)) => {
            reply.is_error = false;
            each_pair(fields, |key, value| {
                match (key, value) {
                    (b"token", Object::Bytes(token)) if token.len() <= 64 => {
                        reply.token = Some(token.to_vec())
                    }
                    (b"sig", Object::Bytes(signature)) => reply.item.signature = signature.to_vec(),
                    (b"seq", seq) => reply.item.seq = number(seq).unwrap_or(0),
                    (b"v", Object::Dict(value)) => reply.item.value = value.into_raw()?.to_vec(),
                    (b"v", Object::Bytes(value)) => reply.item.value = Value::from(value).encode(),
                    _ => {}
                }
                Ok(())
            })
        }
        _ => Ok(()),
    })
    .ok()?;
    Some(reply)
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
        #![proptest_config(crate::properties::config())]

        #[test]
        fn a_dictionary_comes_out_byte_for_byte_and_a_cut_packet_not_at_all(seq: u64, inner: Vec<u8>, cut: prop::sample::Index) {
            let value = || Value::dict([("ih", inner[..].into())]);
            let fields = Value::dict([("seq", seq.into()), ("sig", "s".into()), ("token", "k".into()), ("v", value())]);
            let packet = Value::dict([("r", fields), ("t", "abcd".into())]).encode();
            prop_assert_eq!(parse(&packet).unwrap().item, Item { seq, value: value().encode(), signature: b"s".to_vec() });
            prop_assert_eq!(parse(&packet[..cut.index(packet.len())]), None);
        }
    }
}
