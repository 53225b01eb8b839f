//! Decides which server gets which shard, and computes how many servers a replica can lose. No I/O.

use std::collections::{BTreeMap, HashMap};

use super::coding::ErasureCoding;
use crate::catalog::ReplicaBlob;

/// Plans the uploads for one stripe, as pairs of shard number and server.
///
/// `holders` gives the server that holds each shard, if any. `open` lists the servers that accept
/// more shards, in order of preference. A shard that is already on a server is moved only if that spreads
/// the shards more evenly. A shard goes back to a server that `has_lost` it only if no other server
/// is as good.
pub fn plan<'a>(
    coding: ErasureCoding,
    holders: &[Option<&'a str>],
    open: &[&'a str],
    has_lost: impl Fn(usize, &str) -> bool,
) -> Vec<(usize, &'a str)> {
    let mut counts = HashMap::<&str, usize>::new();
    holders.iter().flatten().for_each(|server| *counts.entry(server).or_default() += 1);
    let (missing, held): (Vec<_>, Vec<_>) =
        (0..holders.len()).partition(|&number| holders[number].is_none());
    let mut moves = Vec::new();
    for number in missing.into_iter().chain(held) {
        let count = |server| counts.get(server).copied().unwrap_or(0);
        let Some(&best) =
            open.iter().min_by_key(|server| (count(**server), has_lost(number, server)))
        else {
            break;
        };
        if count(best) < coding.parity_shards
            && holders[number].is_none_or(|from| count(from) > count(best) + 1)
        {
            holders[number].inspect(|from| _ = counts.entry(from).and_modify(|count| *count -= 1));
            *counts.entry(best).or_default() += 1;
            moves.push((number, best));
        }
    }
    moves
}

/// Arranges the shards that are live in a table, indexed by stripe and then by shard number.
pub fn by_stripe(
    blobs: &[ReplicaBlob],
    stripes: usize,
    coding: ErasureCoding,
) -> Vec<Vec<Option<&ReplicaBlob>>> {
    let mut all = vec![vec![None; coding.shards()]; stripes];
    for blob in blobs.iter().filter(|blob| blob.is_live) {
        if let Some(slot) =
            blob.stripe_and_index.and_then(|(stripe, number)| all.get_mut(stripe)?.get_mut(number))
        {
            *slot = Some(blob);
        }
    }
    all
}

/// How a replica's shards are spread over the servers, and how many servers it can lose.
#[derive(Debug, PartialEq)]
pub struct ShardRedundancy {
    /// How many shards each server holds.
    pub holders: BTreeMap<String, usize>,
    /// How many servers can be lost, in the worst case, with the replica still restorable. -1 means
    /// that it cannot be restored even now.
    pub can_lose: i64,
}

/// Computes a replica's redundancy. A server for which `is_unavailable` is true counts as already
/// lost.
pub fn redundancy(
    blobs: &[ReplicaBlob],
    stripes: usize,
    coding: ErasureCoding,
    is_unavailable: impl Fn(&str) -> bool,
) -> ShardRedundancy {
    let mut holders = BTreeMap::new();
    for blob in blobs.iter().filter(|blob| blob.is_live) {
        *holders.entry(blob.server.clone()).or_default() +=
            usize::from(blob.stripe_and_index.is_some());
    }
    let margin = |blobs: Vec<&ReplicaBlob>, needed: usize| {
        let mut counts = HashMap::<&str, usize>::new();
        blobs
            .into_iter()
            .filter(|blob| !is_unavailable(&blob.server))
            .for_each(|blob| *counts.entry(&blob.server).or_default() += 1);
        let mut counts: Vec<_> = counts.into_values().collect();
        counts.sort_unstable();
        let mut margin = -1;
        while counts.iter().sum::<usize>() >= needed {
            counts.pop();
            margin += 1;
        }
        margin
    };
    let manifests =
        blobs.iter().filter(|blob| blob.is_live && blob.stripe_and_index.is_none()).collect();
    let of_stripes = by_stripe(blobs, stripes, coding).into_iter();
    let of_stripes =
        of_stripes.map(|shards| margin(shards.into_iter().flatten().collect(), coding.data_shards));
    ShardRedundancy { holders, can_lose: of_stripes.fold(margin(manifests, 1), i64::min) }
}
