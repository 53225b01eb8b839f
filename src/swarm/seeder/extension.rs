//! Reads and writes the bodies of peer-wire extension messages: the extension handshake (BEP-10),
//! metadata exchange (BEP-9) and peer exchange (BEP-11). No I/O.

use std::net::SocketAddr;

use super::wire::ProtocolViolation;
use crate::{
    bencode::{BencodeValue, RawBencode},
    swarm::compact::compact,
};

/// The message id of the extension handshake. The next three constants are the ids that we ask
/// peers to use when they send us extension messages.
pub const HANDSHAKE: u8 = 0;
pub const METADATA: u8 = 1;
pub const PEX: u8 = 2;
pub const FETCHING: u8 = 3;

pub const PEER_EXCHANGE: (&str, u8) = ("ut_pex", PEX);
/// Seedhead's own extension, with which downloaders tell each other what they are fetching from web
/// seeds. docs/reference/get.md has its format.
pub const SHARED_FETCHING: (&str, u8) = ("sh_fetching", FETCHING);

pub const METADATA_BLOCK: usize = 16 << 10;
/// One connection may download the info dictionary at most this many times. The limit is needed
/// because metadata is served without an upload slot.
const METADATA_COPIES: usize = 4;

const NOT_A_DICTIONARY: ProtocolViolation = "a message is not a bencoded dictionary";

/// What a peer has declared in its extension handshakes (BEP-10). A later handshake changes only
/// the fields that it mentions.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PeerExtensions {
    /// The message id to use when sending `ut_metadata` to this peer, or None if the peer lacks
    /// that extension. `pex` and `fetching` are the same for `ut_pex` and `sh_fetching`.
    pub metadata: Option<u8>,
    pub pex: Option<u8>,
    pub fetching: Option<u8>,
    pub port: Option<u16>,
    pub metadata_size: Option<usize>,
}

impl PeerExtensions {
    /// Applies an extension handshake, and fails if the handshake is not canonical bencode. The
    /// readable fields are applied even then, because the downloader tolerates such a peer.
    pub fn update(&mut self, handshake: &[u8]) -> Result<(), ProtocolViolation> {
        for (key, value) in RawBencode::unchecked(handshake).entries() {
            match key {
                b"p" => self.port = value.number_as::<u16>().filter(|&port| port != 0),
                b"metadata_size" => self.metadata_size = value.number_as(),
                b"m" => self.update_ids(value),
                _ => {}
            }
        }
        RawBencode::canonical_dict(handshake).map(drop).ok_or(NOT_A_DICTIONARY)
    }

    /// Applies a handshake's `m` dictionary, in which an id of 0 turns an extension off.
    fn update_ids(&mut self, ids: RawBencode) {
        for (name, id) in ids.entries() {
            let id = id.number_as::<u8>().filter(|&id| id != 0);
            match name {
                b"ut_metadata" => self.metadata = id,
                b"ut_pex" => self.pex = id,
                b"sh_fetching" => self.fetching = id,
                _ => {}
            }
        }
    }
}

/// Parses a `ut_metadata` message. Returns the index of the requested metadata block, or None if
/// the message is not a request.
pub fn metadata_request(message: &[u8]) -> Result<Option<u64>, ProtocolViolation> {
    let dict = RawBencode::canonical_dict(message).ok_or(NOT_A_DICTIONARY)?;
    let piece = dict.get("piece").and_then(RawBencode::number);
    match dict.get("msg_type").and_then(RawBencode::number) {
        Some(0) => piece.map(Some).ok_or("a metadata request names no piece"),
        _ => Ok(None),
    }
}

/// Builds our extension handshake, which offers `ut_metadata` and the extensions in `more`. `queue`
/// is the number of outstanding requests that the peer may have.
pub fn handshake(info: &[u8], more: &[(&str, u8)], port: u16, queue: usize) -> Vec<u8> {
    let ids = [("ut_metadata", METADATA)].iter().chain(more);
    BencodeValue::dict([
        ("m", BencodeValue::dict(ids.map(|&(name, id)| (name, u32::from(id).into())))),
        ("metadata_size", (info.len() as u64).into()),
        ("p", u32::from(port).into()),
        ("reqq", (queue as u64).into()),
        ("v", concat!("Seedhead ", env!("CARGO_PKG_VERSION")).into()),
    ])
    .encode()
}

/// How many metadata blocks one connection may request before further requests are rejected.
pub fn metadata_allowance(info: &[u8]) -> usize {
    METADATA_COPIES * info.len().div_ceil(METADATA_BLOCK)
}

/// Builds the `ut_metadata` reply that carries block number `piece` of `info`, or a rejection if
/// there is no such block.
pub fn metadata_reply(info: &[u8], piece: u64) -> Vec<u8> {
    let message = |kind: u32| [("msg_type", kind.into()), ("piece", piece.into())].into_iter();
    match usize::try_from(piece).ok().and_then(|piece| info.chunks(METADATA_BLOCK).nth(piece)) {
        Some(block) => [
            &BencodeValue::dict(message(1).chain([("total_size", (info.len() as u64).into())]))
                .encode(),
            block,
        ]
        .concat(),
        None => BencodeValue::dict(message(2)).encode(),
    }
}

/// Builds a peer exchange (`ut_pex`) message.
pub fn pex(added: &[SocketAddr], dropped: &[SocketAddr]) -> Vec<u8> {
    let [added, added6] = compact(added.iter().copied());
    let [dropped, dropped6] = compact(dropped.iter().copied());
    BencodeValue::dict([
        ("added.f", vec![0; added.len() / 6].into()),
        ("added6.f", vec![0; added6.len() / 18].into()),
        ("added", added.into()),
        ("added6", added6.into()),
        ("dropped", dropped.into()),
        ("dropped6", dropped6.into()),
    ])
    .encode()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_later_handshake_changes_only_what_it_mentions() {
        let mut peer_extensions = PeerExtensions::default();
        peer_extensions.update(b"d1:eli1ee1:md11:ut_metadatai3e6:ut_pexi4ee1:pi51413ee").unwrap();
        peer_extensions.update(b"d1:md6:ut_pexi0eee").unwrap();
        assert_eq!(
            peer_extensions,
            PeerExtensions { metadata: Some(3), port: Some(51413), ..PeerExtensions::default() }
        );
    }

    #[test]
    fn a_handshake_with_unsorted_keys_is_reported_but_still_applied() {
        let mut peer_extensions = PeerExtensions::default();
        assert!(peer_extensions.update(b"d1:md6:ut_pexi4ee1:v1:x1:pi9ee").is_err());
        assert_eq!(
            peer_extensions,
            PeerExtensions { pex: Some(4), port: Some(9), ..PeerExtensions::default() }
        );
    }

    #[test]
    fn deep_nesting_and_huge_lengths_are_refused() {
        let deep = format!("d1:a{}{}", "l".repeat(30_000), "e".repeat(30_001));
        for message in
            [&deep, "d1:a18446744073709551615:e", "d1:a99999999999999999999999:e", "le", ""]
        {
            assert!(PeerExtensions::default().update(message.as_bytes()).is_err());
        }
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_request_reads_back(piece: u64) {
            prop_assert_eq!(metadata_request(format!("d8:msg_typei0e5:piecei{piece}ee").as_bytes()), Ok(Some(piece)));
            prop_assert_eq!(metadata_request(&metadata_reply(b"info", piece % 2)), Ok(None));
        }

        #[test]
        fn no_message_gives_an_id_of_zero(text in "d(1:m|1:p|6:ut_pex|[dle]|i-?[0-9]{0,3}e|[0-9]{1,21}:){0,9}") {
            let mut peer_extensions = PeerExtensions::default();
            let _ = peer_extensions.update(text.as_bytes());
            prop_assert!(peer_extensions.pex != Some(0) && peer_extensions.port != Some(0));
            prop_assert!(!matches!(metadata_request(text.as_bytes()), Ok(Some(_))));
        }
    }
}
