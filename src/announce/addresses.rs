//! Encodes the addresses of Nostr events, and decides which relay URLs may be published. No I/O.

use nostr::{
    PublicKey, RelayUrl,
    nips::nip19::{Nip19Event, ToBech32},
};

use crate::{config::is_safe_to_publish, content::EventId};

/// Encodes an event's NIP-19 `nevent` address, with up to three relays as hints.
pub fn nevent(id: EventId, author: PublicKey, kind: u16, relays: &[RelayUrl]) -> String {
    let address = Nip19Event::new(nostr::EventId::from_byte_array(*id.as_bytes()))
        .author(author)
        .kind(kind.into());
    address
        .relays(relays.iter().filter(|url| is_safe_to_publish(url)).take(3).cloned())
        .to_bech32()
        .unwrap_or_default()
}
