//! The configuration of all property tests. The random seed is fixed, so that a failure can be
//! reproduced.

use proptest::test_runner::{Config, RngSeed};

pub fn config() -> Config {
    Config { rng_seed: RngSeed::Fixed(0x5eed_4ead), failure_persistence: None, ..Config::default() }
}
