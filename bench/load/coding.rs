//! Times the gateway's Reed-Solomon coder, and one SHA-256 pass over the same bytes for comparison.

#[path = "../../src/replica/coding.rs"]
#[expect(dead_code, reason = "only a full stripe is timed")]
mod coder;

use std::{hint::black_box, time::Instant};

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::{Value, json};

use self::coder::{ErasureCoding, MAX_SHARD_SIZE};

/// Measures how many seconds it takes to hash `count` stripes, to encode them, and to rebuild them
/// with two data shards missing.
pub fn run(count: usize) -> Value {
    let coding = ErasureCoding { data_shards: 4, parity_shards: 2 };
    let mut stripe = vec![0; 4 * MAX_SHARD_SIZE];
    blake3::Hasher::new().finalize_xof().fill(&mut stripe);
    let surviving: Vec<_> = coding.encode(&stripe).into_iter().enumerate().skip(2).collect();
    assert!(coding.decode(stripe.len(), &surviving).as_ref() == Some(&stripe));
    let time = |work: &dyn Fn()| {
        let started = Instant::now();
        (0..count).for_each(|_| work());
        started.elapsed().as_secs_f64()
    };
    json!({
        "bytes": count * stripe.len(),
        "hash": time(&|| _ = black_box(digest(&SHA256, black_box(&stripe)))),
        "encode": time(&|| _ = black_box(coding.encode(black_box(&stripe)))),
        "decode": time(&|| _ = black_box(coding.decode(stripe.len(), black_box(&surviving)))),
    })
}
