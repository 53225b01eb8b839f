//! Reed-Solomon coding of one stripe. No I/O. docs/reference/replicas.md has the format.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The size of a full shard, which is the size of one piece.
pub const MAX_SHARD_SIZE: usize = 2 << 20;
/// Content smaller than this is stored as whole copies, because the overhead of each shard would
/// exceed what erasure coding saves.
pub const MIN_CODED_SIZE: u64 = 32 << 10;

/// How many data shards and parity shards each stripe is encoded into.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ErasureCoding {
    pub data_shards: usize,
    pub parity_shards: usize,
}

impl ErasureCoding {
    /// Returns the coding for content of this size. Small content gets one data shard, which makes
    /// every shard a whole copy.
    pub fn for_size(self, size: u64) -> Self {
        Self { data_shards: if size < MIN_CODED_SIZE { 1 } else { self.data_shards }, ..self }
    }

    pub fn shards(self) -> usize {
        self.data_shards + self.parity_shards
    }

    pub fn stripe_length(self) -> u64 {
        (self.data_shards * MAX_SHARD_SIZE) as u64
    }

    /// Returns the length of each shard of a stripe of `length` bytes. The result is always even.
    /// With several data shards it is a multiple of 64, at which every version of the Reed-Solomon
    /// library produces the same parity.
    pub fn shard_length(self, length: usize) -> usize {
        length.div_ceil(self.data_shards).next_multiple_of(if self.data_shards == 1 {
            2
        } else {
            64
        })
    }

    /// Encodes a stripe into its data shards, followed by its parity shards. `stripe` must not be
    /// empty.
    pub fn encode(self, stripe: &[u8]) -> Vec<Vec<u8>> {
        let length = self.shard_length(stripe.len());
        let span = |number: usize| -> Range<usize> {
            (number * length).min(stripe.len())..((number + 1) * length).min(stripe.len())
        };
        let padded = |number| {
            let mut shard = stripe[span(number)].to_vec();
            shard.resize(length, 0);
            shard
        };
        if self.data_shards == 1 {
            return vec![padded(0); self.shards()];
        }
        let mut shards: Vec<_> = (0..self.data_shards).map(padded).collect();
        let parity = reed_solomon_simd::encode(self.data_shards, self.parity_shards, &shards);
        shards.extend(parity.expect("the counts have been checked, and the shards are alike"));
        shards
    }

    /// Rebuilds a stripe of `length` bytes from pairs of shard number and shard. Returns `None` if
    /// there are too few shards, or their sizes are wrong.
    pub fn decode(self, length: usize, shards: &[(usize, Vec<u8>)]) -> Option<Vec<u8>> {
        let data = self.data_shards;
        if data == 1 {
            return Some(shards.first()?.1.get(..length)?.to_vec());
        }
        let given = |range: Range<usize>| {
            shards
                .iter()
                .filter(move |(number, _)| range.contains(number))
                .map(|(number, shard)| (*number, shard))
        };
        let parity = given(data..self.shards()).map(|(number, shard)| (number - data, shard));
        let rebuilt =
            reed_solomon_simd::decode(data, self.parity_shards, given(0..data), parity).ok()?;
        let mut stripe = Vec::with_capacity(data * self.shard_length(length));
        for number in 0..data {
            stripe.extend(
                given(number..number + 1).next().map(|(_, shard)| shard).or(rebuilt.get(&number))?,
            );
        }
        stripe.truncate(length);
        (stripe.len() == length).then_some(stripe)
    }
}
