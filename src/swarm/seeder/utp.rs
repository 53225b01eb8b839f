//! Refuses uTP (BEP-29) connections with an immediate reset. libtorrent tries uTP before TCP, and
//! would wait for seconds if nothing answered. `docs/reference/swarm.md` says why uTP is not served.

use crate::swarm::responder::UdpResponder;

const HEADER: usize = 20;
/// The first byte of a uTP header has the packet type in its high four bits and the version, 1, in
/// its low four.
const SYN: u8 = 0x41;
const RESET: u8 = 0x31;

pub async fn refuse(mut socket: UdpResponder) {
    let mut buffer = [0; 64];
    loop {
        if let Ok((packet, return_path)) = socket.receive(&mut buffer).await
            && let Some(reset) = reset_for(packet)
        {
            socket.answer(&return_path, &reset);
        }
    }
}

/// Builds the reset for a uTP SYN packet, or returns None for any other packet. A reset is never
/// longer than the SYN and is never answered itself, so forged packets cannot cause amplification
/// or a loop.
pub fn reset_for(packet: &[u8]) -> Option<[u8; HEADER]> {
    let syn = packet.first_chunk::<HEADER>().filter(|header| header[0] == SYN)?;
    let mut reset = [0; HEADER];
    reset[0] = RESET;
    // Copy the SYN's connection id, and acknowledge the SYN's sequence number.
    reset[2..4].copy_from_slice(&syn[2..4]);
    reset[18..20].copy_from_slice(&syn[16..18]);
    Some(reset)
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn only_a_whole_syn_is_answered(kind in 0..6u8, rest in proptest::collection::vec(0..=255u8, 0..40)) {
        let packet = [&[kind << 4 | 1], &rest[..]].concat();
        let reset = reset_for(&packet);
        proptest::prop_assert_eq!(reset.is_some(), kind == 4 && packet.len() >= HEADER);
        proptest::prop_assert!(reset.is_none_or(|reset| reset_for(&reset).is_none()));
    }
}
