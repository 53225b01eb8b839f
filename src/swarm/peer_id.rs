//! BitTorrent peer ids.

/// The 20 bytes with which a BitTorrent client identifies itself to peers and trackers.
pub type PeerId = [u8; 20];

/// The first bytes of the peer id of every Seedhead seeder. Downloaders use them to recognise a
/// gateway.
pub const SEEDER_ID_PREFIX: &[u8; 3] = b"-SH";

/// Makes a random peer id in the Azureus style, which starts with the client's `prefix`.
pub fn new_peer_id(prefix: &[u8; 3]) -> PeerId {
    let mut id = *b"...0100-............";
    id[..3].copy_from_slice(prefix);
    id[8..].fill_with(|| rand::random_range(b'a'..=b'z'));
    id
}
