//! Reads and writes the peer-wire messages that the downloader handles itself. No I/O.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::swarm::wire::BlockRange;

/// The number of outstanding requests that our extension handshake tells a peer it may have.
pub const REQUEST_QUEUE_LENGTH: usize = 250;
/// The most piece ranges that are read from one `sh_fetching` message.
const MAX_RANGES: usize = 4;

/// A peer-wire message, parsed only as far as the downloader's relay needs.
#[derive(Debug, PartialEq)]
pub enum PeerMessage<'a> {
    Unchoke,
    Have(u32),
    Bitfield(&'a [u8]),
    Request(BlockRange),
    Piece(BlockRange),
    Cancel(BlockRange),
    Extended(u8, &'a [u8]),
    /// A choke, interested or not-interested message. The relay forwards these unchanged.
    ChokeOrInterest,
    Other,
}

impl<'a> PeerMessage<'a> {
    pub const UNCHOKE: Bytes = Bytes::from_static(&[1]);

    pub fn of(frame: &'a [u8]) -> Self {
        let block = |mut body: &[u8], length: Option<usize>| BlockRange {
            piece: body.get_u32(),
            offset: body.get_u32(),
            length: length.map_or_else(|| body.get_u32(), |it| it.try_into().unwrap_or(u32::MAX)),
        };
        match frame {
            [0 | 2 | 3] => Self::ChokeOrInterest,
            [1] => Self::Unchoke,
            &[4, a, b, c, d] => Self::Have(u32::from_be_bytes([a, b, c, d])),
            [5, bits @ ..] => Self::Bitfield(bits),
            [6, body @ ..] if body.len() == 12 => Self::Request(block(body, None)),
            [7, body @ ..] if body.len() >= 8 => Self::Piece(block(body, Some(body.len() - 8))),
            [8, body @ ..] if body.len() == 12 => Self::Cancel(block(body, None)),
            [20, id, body @ ..] => Self::Extended(*id, body),
            _ => Self::Other,
        }
    }

    fn start(id: u8, fields: &[u32]) -> BytesMut {
        let mut frame = BytesMut::from(&[id][..]);
        fields.iter().for_each(|&field| frame.put_u32(field));
        frame
    }

    pub fn bitfield(pieces: &[bool]) -> Bytes {
        let byte =
            |eight: &[bool]| (0..).zip(eight).map(|(at, &has)| u8::from(has) << (7 - at)).sum();
        std::iter::once(5).chain(pieces.chunks(8).map(byte)).collect()
    }

    pub fn request(block: BlockRange) -> Bytes {
        Self::start(6, &[block.piece, block.offset, block.length]).freeze()
    }

    pub fn zero_block(block: BlockRange) -> Bytes {
        let mut frame = Self::start(7, &[block.piece, block.offset]);
        frame.put_bytes(0, block.length as usize);
        frame.freeze()
    }

    /// Builds an `sh_fetching` message, which lists the piece ranges that we are fetching from web
    /// seeds.
    pub fn fetching(id: u8, runs: &[Range<usize>]) -> Bytes {
        let ends = runs.iter().flat_map(|run| [run.start, run.end]);
        let body: Vec<_> =
            ends.flat_map(|end| u32::try_from(end).unwrap_or(0).to_be_bytes()).collect();
        Self::extended(id, &body)
    }

    pub fn extended(id: u8, body: &[u8]) -> Bytes {
        [&[20, id], body].concat().into()
    }
}

/// Reads the piece ranges in the body of an `sh_fetching` message.
pub fn piece_ranges(body: &[u8]) -> impl Iterator<Item = Range<usize>> {
    body.chunks_exact(8)
        .take(MAX_RANGES)
        .map(|mut run| run.get_u32() as usize..run.get_u32() as usize)
}

/// The indexes of the pieces that a bitfield marks as present.
pub fn set_bits(bits: &[u8]) -> impl Iterator<Item = usize> {
    (0..8 * bits.len()).filter(|index| bits[index / 8] & (0x80 >> (index % 8)) != 0)
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn our_messages_read_back(piece: u32, offset: u32, length in 0..99u32, pieces: Vec<bool>) {
        let block = BlockRange { piece, offset, length };
        let request = PeerMessage::request(block);
        let zero_block = PeerMessage::zero_block(block);
        let bitfield = PeerMessage::bitfield(&pieces);
        proptest::prop_assert_eq!([PeerMessage::of(&request), PeerMessage::of(&zero_block)], [PeerMessage::Request(block), PeerMessage::Piece(block)]);
        proptest::prop_assert!(set_bits(&bitfield[1..]).eq((0..pieces.len()).filter(|&index| pieces[index])));
        let run = [piece as usize..offset as usize, 0..1];
        proptest::prop_assert!(piece_ranges(&PeerMessage::fetching(3, &run)[2..]).eq(run));
        proptest::prop_assert_eq!(PeerMessage::of(&request[..length as usize % 13]), PeerMessage::Other);
    }
}
