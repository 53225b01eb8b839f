//! Tests of the replica formats and of shard placement. The tests with real servers are in
//! tests/gateway/replicas.rs.

use std::sync::Arc;

use proptest::prelude::*;

use super::{coding::ErasureCoding, format::*, manifest::*, placement::*};
use crate::{
    catalog::ReplicaBlob,
    content::{ContentId, MediaType},
    store::DataKey,
};

const FOUR_AND_TWO: ErasureCoding = ErasureCoding { data_shards: 4, parity_shards: 2 };

fn scheme(coding: ErasureCoding) -> ShardScheme {
    ShardScheme { coding, nonce: [7; 32].into(), key: None }
}

fn seal(digit: &str) -> ReplicaMacKey {
    ReplicaMacKey::new(&nostr::Keys::parse(&digit.repeat(64)).unwrap())
}

fn manifest(size: u64, server: &str) -> ReplicaManifest {
    let shard = ShardLocation { number: 5, sha256: ContentId::of(b"shard"), server: server.into() };
    let content = ContentManifest {
        sha256: ContentId::of(b""),
        size,
        media_type: MediaType::from_static("text/plain"),
        files: Vec::new(),
        torrents: Default::default(),
        coding: scheme(FOUR_AND_TWO),
        stripes: vec![vec![shard]],
    };
    ReplicaManifest { version: 1, is_indexed: true, subject: ManifestSubject::Content(content) }
}

#[test]
fn a_manifest_whose_numbers_disagree_is_refused() {
    let blob = seal("1").seal(&manifest(9 << 20, "a"), None);
    assert_eq!(
        seal("1").open::<ReplicaManifest>(&blob, |_| None).err(),
        Some(ReplicaDocumentError::Forged)
    );
}

#[test]
fn what_can_be_lost_is_what_the_weakest_stripe_can_lose() {
    let can_lose = |stripes: &[&str], manifests: &str, unavailable: &str| {
        let blob = |place, server: char| ReplicaBlob {
            server: server.into(),
            sha256: [0; 32].into(),
            stripe_and_index: place,
            is_live: server != '-',
        };
        let shards = (0..).zip(stripes).flat_map(|(stripe, servers)| {
            (0..)
                .zip(servers.chars())
                .map(move |(number, server)| blob(Some((stripe, number)), server))
        });
        let blobs: Vec<_> =
            shards.chain(manifests.chars().map(|server| blob(None, server))).collect();
        redundancy(&blobs, stripes.len(), FOUR_AND_TWO, |server| unavailable.contains(server))
            .can_lose
    };
    assert_eq!(can_lose(&["abcdef"], "abcdef", ""), 2);
    assert_eq!(can_lose(&["abcdef", "abcdea"], "abcdef", ""), 1);
    assert_eq!(can_lose(&["aabbcc"], "abc", ""), 1);
    assert_eq!(can_lose(&["abcde-"], "abcdef", "a"), 0);
    assert_eq!(can_lose(&["abcdef"], "a", ""), 0);
    assert_eq!(can_lose(&["abc---"], "abcdef", ""), -1);
}

#[test]
fn a_lost_shard_goes_elsewhere_if_that_is_as_good() {
    let holders = [None, Some("b"), Some("c"), Some("d"), Some("e"), Some("f")];
    let planned = |open| plan(FOUR_AND_TWO, &holders, open, |_, server| server == "a");
    assert_eq!(planned(&["a", "b", "g"]), [(0, "g")]);
    assert_eq!(planned(&["b", "a"]), [(0, "a")]);
}

proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn every_sufficient_subset_of_shards_rebuilds_the_stripe_and_no_other_does(
        data_shards in 1..=5usize,
        parity_shards in 1..=3usize,
        stripe in proptest::collection::vec(any::<u8>(), 1..700),
        is_encrypted: bool,
    ) {
        let scheme = scheme(ErasureCoding { data_shards, parity_shards });
        let cipher_key = is_encrypted.then(DataKey::generate);
        let blobs = scheme.blobs(cipher_key.as_ref(), 3, &stripe);
        prop_assert!(blobs.iter().all(|blob| blob.len() % 2 == 0 && blob.len() <= stripe.len() / data_shards + 64 + SHARD_HEADER_SIZE));
        for subset in 0..1u32 << blobs.len() {
            let given: Vec<_> = blobs.iter().cloned().enumerate().filter(|(number, _)| subset >> number & 1 == 1).rev().collect();
            let rebuilt = scheme.stripe(cipher_key.as_ref(), 3, stripe.len(), &given);
            prop_assert_eq!(rebuilt.as_ref(), (given.len() >= data_shards).then_some(&stripe));
        }
    }

    #[test]
    fn only_an_unchanged_manifest_of_our_own_opens(server in "(?s).{0,9}", at: prop::sample::Index, bit in 0..8u8, is_encrypted: bool) {
        let data_key = is_encrypted.then(|| UnlockedDataKey { cipher_key: Arc::new(DataKey::generate()), wrapped: "one other".into() });
        let open = |seal: ReplicaMacKey, blob: &[u8]| {
            let unlock = |wrapped: &str| data_key.clone().filter(|data_key| data_key.wrapped == wrapped).map(|data_key| data_key.cipher_key);
            seal.open(blob, unlock).map(|(manifest, _)| manifest)
        };
        let mut blob = seal("1").seal(&manifest(1, &server), data_key.as_ref()).to_vec();
        prop_assert_eq!(blob.len() % 2, 1);
        prop_assert_eq!(open(seal("1"), &blob), Ok(manifest(1, &server)));
        prop_assert_eq!(open(seal("2"), &blob), Err(ReplicaDocumentError::Forged));
        prop_assert_eq!(seal("1").open::<ReplicaManifest>(&blob, |_| None).err(), is_encrypted.then_some(ReplicaDocumentError::WrongKey));
        let at = at.index(blob.len());
        prop_assert!(open(seal("1"), &blob[..at]).is_err());
        blob[at] ^= 1 << bit;
        prop_assert!(matches!(open(seal("1"), &blob), Err(ReplicaDocumentError::Forged | ReplicaDocumentError::WrongType)));
    }

    #[test]
    fn shards_are_spread_evenly_and_no_server_gets_more_than_can_be_lost(count in 0..8usize, held in "[-a-h]{6}") {
        let open = &["a", "b", "c", "d", "e", "f", "g", "h"][..count];
        let mut holders: Vec<_> = (0..6).map(|at| Some(&held[at..=at]).filter(|server| *server != "-")).collect();
        let moves = plan(FOUR_AND_TWO, &holders.clone(), open, |_, _| false);
        moves.iter().for_each(|&(number, server)| holders[number] = Some(server));
        let count_of = |server: &str| holders.iter().filter(|holder| **holder == Some(server)).count();
        prop_assert!(moves.iter().all(|(_, server)| count_of(server) <= 2));
        prop_assert!(count < 3 || holders.iter().all(Option::is_some));
        prop_assert!(count < 6 || holders.iter().flatten().all(|server| count_of(server) == 1));
        prop_assert_eq!(plan(FOUR_AND_TWO, &holders, open, |_, _| false), []);
    }
}
