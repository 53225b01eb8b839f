//! Turns down uTP (BEP-29) at once. libtorrent tries it before TCP, and waits seconds for an answer.
//! `docs/swarm.md` says why it is not served.

use crate::swarm::responder::Responder;

const HEADER: usize = 20;
/// Each is a type in the high four bits, and version 1.
const SYN: u8 = 0x41;
const RESET: u8 = 0x31;

pub async fn refuse(mut socket: Responder) {
    let mut buffer = [0; 64];
    loop {
        if let Ok((packet, asker)) = socket.receive(&mut buffer).await
            && let Some(reset) = reset_for(packet)
        {
            socket.answer(&asker, &reset);
        }
    }
}

/// Never longer than the packet that it answers, and never itself answered.
pub fn reset_for(packet: &[u8]) -> Option<[u8; HEADER]> {
    let syn = packet.first_chunk::<HEADER>().filter(|header| header[0] == SYN)?;
    let mut reset = [0; HEADER];
    reset[0] = RESET;
    // The connection id, and the SYN's sequence number as the one acknowledged.
    reset[2..4].copy_from_slice(&syn[2..4]);
    reset[18..20].copy_from_slice(&syn[16..18]);
    Some(reset)
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::properties::config())]

    #[test]
    fn only_a_whole_syn_is_answered(kind in 0..6u8, rest in proptest::collection::vec(0..=255u8, 0..40)) {
        let packet = [&[kind << 4 | 1], &rest[..]].concat();
        let reset = reset_for(&packet);
        proptest::prop_assert_eq!(reset.is_some(), kind == 4 && packet.len() >= HEADER);
        proptest::prop_assert!(reset.is_none_or(|reset| reset_for(&reset).is_none()));
    }
}
