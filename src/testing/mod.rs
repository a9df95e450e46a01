//! Helpers and fuzz tests that are compiled only for the unit tests.

mod fuzz;

/// Makes a property test try the same cases in every run.
pub fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
