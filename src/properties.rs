//! The settings of every property test: seeded, so that a failure repeats, and quick.

use proptest::test_runner::{Config, RngSeed};

pub fn config() -> Config {
    Config { rng_seed: RngSeed::Fixed(0x5eed_4ead), failure_persistence: None, ..Config::default() }
}
