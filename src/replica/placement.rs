//! Which server gets which shard, and what that leaves of safety. Decisions only.

use std::collections::{BTreeMap, HashMap};

use super::coding::Coding;
use crate::catalog::ReplicaBlob;

/// The shards of a stripe that should be sent, each with its server. `holders` has the server of each
/// shard that is held, and `open` those that take more, with the one whose turn it is first. A shard is
/// moved only if that spreads them more evenly, and goes back to a server that `has_lost` it only if none is as good.
pub fn plan<'a>(
    coding: Coding,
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

/// The shards that are held, by stripe and number.
pub fn by_stripe(
    blobs: &[ReplicaBlob],
    stripes: usize,
    coding: Coding,
) -> Vec<Vec<Option<&ReplicaBlob>>> {
    let mut all = vec![vec![None; coding.shards()]; stripes];
    for blob in blobs.iter().filter(|blob| blob.is_held) {
        if let Some(slot) =
            blob.place.and_then(|(stripe, number)| all.get_mut(stripe)?.get_mut(number))
        {
            *slot = Some(blob);
        }
    }
    all
}

#[derive(Debug, PartialEq)]
pub struct Summary {
    /// How many shards each server has.
    pub holders: BTreeMap<String, usize>,
    /// Whichever they are. -1 if it cannot be rebuilt as it is.
    pub can_lose: i64,
}

/// A server that is `away` counts as lost already.
pub fn sum_up(
    blobs: &[ReplicaBlob],
    stripes: usize,
    coding: Coding,
    away: impl Fn(&str) -> bool,
) -> Summary {
    let mut holders = BTreeMap::new();
    for blob in blobs.iter().filter(|blob| blob.is_held) {
        *holders.entry(blob.server.clone()).or_default() += usize::from(blob.place.is_some());
    }
    let margin = |blobs: Vec<&ReplicaBlob>, needed: usize| {
        let mut counts = HashMap::<&str, usize>::new();
        blobs
            .into_iter()
            .filter(|blob| !away(&blob.server))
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
    let manifests = blobs.iter().filter(|blob| blob.is_held && blob.place.is_none()).collect();
    let of_stripes = by_stripe(blobs, stripes, coding).into_iter();
    let of_stripes =
        of_stripes.map(|shards| margin(shards.into_iter().flatten().collect(), coding.data_shards));
    Summary { holders, can_lose: of_stripes.fold(margin(manifests, 1), i64::min) }
}
