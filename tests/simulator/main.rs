//! The deterministic simulator: whole replicas and their clients, on simulated links, disks and
//! clocks. `docs/simulator.md` says what it checks and how to run it.

// The simulated machines.
mod clocks;
mod connection;
mod disk;
mod network;
mod node;
mod stewards;
mod world;

// What a seed does to them.
mod calm;
mod commands;
mod faults;
#[path = "../forms/mod.rs"]
#[expect(dead_code, unused_imports, reason = "some of it is for the comparison with Redis")]
mod forms;
mod meaning;
mod medley;
mod operator;
mod plan;
mod run;
mod traffic;
mod workload;

// What is checked.
mod history;
mod ledger;
mod levels;
mod model;
mod ordering;
mod steps;
mod values;
mod verdict;

// The tests.
mod batches;
mod blocking;
mod bystanders;
mod catching_up;
mod full_disks;
mod marking;
mod mutations;
mod ordered;
mod overload;
mod reconfiguring;
mod regressions;
mod round_trips;
mod scenarios;
mod wrong_clocks;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
