//! The core's own checks: properties, named schedules, model checking, and the fuzz targets' bodies.

mod allocations;
mod command_set;
mod cuts_model;
mod faulty_peers;
mod keys;
mod model;
mod mutations;
mod overlap;
mod parser;
mod planted;
mod recovery;
mod rerouting;
mod rounds;
mod schedules;
mod targets;

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, and no files left behind.
fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
