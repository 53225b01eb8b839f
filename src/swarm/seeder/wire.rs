//! Reads and writes the parts of the peer-wire protocol (BEP-3, 6 and 10) that a seed needs. No
//! I/O.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::{content::InfoHash, swarm::peer_id::PeerId};

const PROTOCOL: &[u8; 20] = b"\x13BitTorrent protocol";
/// The length of a handshake without its final peer id. Some clients send their peer id only after
/// receiving ours, so we must answer after this many bytes.
pub const HANDSHAKE_PREFIX_LENGTH: usize = 48;
/// The largest message accepted from a peer. The largest that a downloader needs to send is a
/// bitfield, and this limit fits 500,000 pieces.
const MAX_MESSAGE: usize = 64 << 10;

/// Describes how a peer broke the protocol. The peer is disconnected, and the text is logged.
pub type ProtocolViolation = &'static str;

/// A BitTorrent handshake without the peer id: the torrent, and whether the sender supports the
/// fast extension (BEP-6) and the extension protocol (BEP-10).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Handshake {
    pub infohash: InfoHash,
    pub fast: bool,
    pub extensions: bool,
}

impl Handshake {
    /// Parses the start of a connection, and returns None while more bytes are needed. Fails at the
    /// first wrong byte instead of waiting for more: aria2 starts with an encrypted handshake, and
    /// retries in plain text only after we close that connection.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, ProtocolViolation> {
        if bytes.iter().zip(PROTOCOL).any(|(sent, expected)| sent != expected) {
            return Err("not a plain BitTorrent handshake");
        }
        let infohash =
            bytes.get(28..HANDSHAKE_PREFIX_LENGTH).and_then(|infohash| infohash.try_into().ok());
        Ok(infohash.map(|infohash| Self {
            infohash,
            fast: bytes[27] & 0x04 != 0,
            extensions: bytes[25] & 0x10 != 0,
        }))
    }

    pub fn encode(self, peer_id: &PeerId) -> Vec<u8> {
        let flags =
            [0, 0, 0, 0, 0, 0x10 * u8::from(self.extensions), 0, 0x04 * u8::from(self.fast)];
        [&PROTOCOL[..], &flags, self.infohash.as_bytes(), peer_id].concat()
    }
}

pub fn handshake(infohash: InfoHash, peer_id: &PeerId) -> Vec<u8> {
    Handshake { infohash, fast: true, extensions: true }.encode(peer_id)
}

/// The part of a piece that a `request`, `cancel` or `piece` message refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BlockRange {
    pub piece: u32,
    pub offset: u32,
    pub length: u32,
}

/// A peer-wire message that the seeder has received.
#[derive(Debug, PartialEq)]
pub enum IncomingMessage {
    Interested(bool),
    Request(BlockRange),
    Cancel(BlockRange),
    Extended(u8, Bytes),
    /// A message that a seed can ignore: a keep-alive, a choke or unchoke, a report of the peer's
    /// pieces, or an unknown type.
    Other,
}

/// Removes and parses the first message in `buffer`. Returns None if that message is not complete
/// yet.
pub fn decode(buffer: &mut BytesMut) -> Result<Option<IncomingMessage>, ProtocolViolation> {
    let Ok(length) = (&buffer[..]).try_get_u32().map(|length| length as usize) else {
        return Ok(None);
    };
    if length > MAX_MESSAGE {
        return Err("a message is over 64 KiB");
    }
    if buffer.len() - 4 < length {
        return Ok(None);
    }
    let block = |mut body: &[u8]| BlockRange {
        piece: body.get_u32(),
        offset: body.get_u32(),
        length: body.get_u32(),
    };
    let message = match &buffer[4..4 + length] {
        [2] => IncomingMessage::Interested(true),
        [3] => IncomingMessage::Interested(false),
        [6, body @ ..] if body.len() == 12 => IncomingMessage::Request(block(body)),
        [8, body @ ..] if body.len() == 12 => IncomingMessage::Cancel(block(body)),
        [20, id, body @ ..] => IncomingMessage::Extended(*id, Bytes::copy_from_slice(body)),
        [] | [0 | 1 | 14 | 15] | [4 | 13 | 17, _, _, _, _] => IncomingMessage::Other,
        [7 | 16, ..] => return Err("an answer to a request that we never made"),
        [0..=4 | 6 | 8 | 13..=15 | 17 | 20, ..] => return Err("a message has the wrong length"),
        _ => IncomingMessage::Other,
    };
    buffer.advance(4 + length);
    Ok(Some(message))
}

/// A peer-wire message that the seeder sends.
pub enum OutgoingMessage<'a> {
    KeepAlive,
    Choke,
    Unchoke,
    HaveAll,
    /// A bitfield for this many pieces, with every piece marked as present.
    FullBitfield(usize),
    /// The start of a `piece` message. The caller appends the block's bytes.
    PieceHeader(BlockRange),
    Reject(BlockRange),
    Extended(u8, &'a [u8]),
}

impl OutgoingMessage<'_> {
    pub fn write(&self, out: &mut BytesMut) {
        let mut head = |id: u8, body: usize| {
            out.put_u32(u32::try_from(1 + body).unwrap_or(u32::MAX));
            out.put_u8(id);
        };
        match *self {
            Self::KeepAlive => out.put_u32(0),
            Self::Choke => head(0, 0),
            Self::Unchoke => head(1, 0),
            Self::HaveAll => head(14, 0),
            Self::FullBitfield(pieces) => {
                head(5, pieces.div_ceil(8));
                out.put_bytes(0xff, pieces / 8);
                out.extend((pieces % 8 > 0).then(|| !(0xff_u8 >> (pieces % 8))));
            }
            Self::PieceHeader(block) => {
                head(7, 8 + block.length as usize);
                [block.piece, block.offset].into_iter().for_each(|field| out.put_u32(field));
            }
            Self::Reject(block) => {
                head(16, 12);
                [block.piece, block.offset, block.length]
                    .into_iter()
                    .for_each(|field| out.put_u32(field));
            }
            Self::Extended(id, body) => {
                head(20, 1 + body.len());
                out.put_u8(id);
                out.put_slice(body);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read_all(stream: &[u8], frame: usize) -> Vec<Result<IncomingMessage, ProtocolViolation>> {
        let mut buffer = BytesMut::new();
        let mut read = Vec::new();
        for frame in stream.chunks(frame) {
            buffer.put_slice(frame);
            while let Some(message) = decode(&mut buffer).transpose() {
                read.push(message);
                if read.last().unwrap().is_err() {
                    return read;
                }
            }
        }
        read
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_handshake_is_read_from_any_prefix_and_refused_at_a_wrong_byte(infohash: [u8; 20], cut in 0..68usize, wrong in 0..20usize) {
            let mut bytes = handshake(infohash.into(), &[0; 20]);
            let expected = Handshake { infohash: infohash.into(), fast: true, extensions: true };
            prop_assert_eq!(Handshake::parse(&bytes[..cut]), Ok((cut >= HANDSHAKE_PREFIX_LENGTH).then_some(expected)));
            bytes[wrong] ^= 1;
            prop_assert!(Handshake::parse(&bytes[..=wrong]).is_err());
        }

        #[test]
        fn framing_does_not_change_what_is_read(
            messages in prop::collection::vec((0..22u8, prop::sample::select(&[0usize, 4, 12, 30][..]), any::<u8>()), 0..8),
            junk: Vec<u8>,
            frame in 1..20usize,
        ) {
            let mut stream = Vec::new();
            for (id, length, fill) in &messages {
                stream.extend([&(u32::try_from(*length).unwrap() + 1).to_be_bytes()[..], &[*id], &vec![*fill; *length]].concat());
            }
            stream.extend(junk);
            prop_assert_eq!(read_all(&stream, frame), read_all(&stream, usize::MAX));
        }

        #[test]
        fn a_full_bitfield_has_no_spare_bit_set(pieces in 1..100usize) {
            let mut out = BytesMut::new();
            OutgoingMessage::FullBitfield(pieces).write(&mut out);
            prop_assert_eq!(out.len(), 5 + pieces.div_ceil(8));
            prop_assert_eq!(out[5..].iter().map(|byte| byte.leading_ones() as usize).sum::<usize>(), pieces);
            prop_assert_eq!(out[5..].iter().map(|byte| byte.count_ones() as usize).sum::<usize>(), pieces);
        }
    }
}
