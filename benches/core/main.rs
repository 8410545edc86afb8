//! The core's hot paths, one at a time and without I/O: `cargo bench --bench core`.

mod agreement;
mod apply;
#[allow(dead_code, reason = "reading replies is for the tests")]
#[path = "../../tests/core/targets/cluster.rs"]
mod cluster;
mod cuts;
mod frames;
mod members;
mod parsing;
mod sets;
mod structures;

use criterion::{criterion_group, criterion_main};

/// As in the server.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

criterion_group!(
    all,
    sets::bench,
    frames::bench,
    parsing::bench,
    apply::bench,
    members::bench,
    structures::bench,
    cuts::bench,
    agreement::bench
);
criterion_main!(all);
