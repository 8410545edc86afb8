//! Random commands of every kind, for the comparison with redis-server and for the simulator.

mod bitmaps;
mod family;
pub mod floats;
mod generator;
mod geo;
mod hyperloglog;
mod lists;
mod script_cases;
mod scripts;
mod sort;
mod sorted_sets;
mod streams;

pub use family::{Command, Family};
pub use generator::{FAR_FUTURE, Generator};

pub const FAMILIES: &[&Family] = &[
    &lists::FAMILY,
    &sorted_sets::FAMILY,
    &streams::FAMILY,
    &bitmaps::FAMILY,
    &hyperloglog::FAMILY,
    &geo::FAMILY,
    &sort::FAMILY,
    &scripts::FAMILY,
];
