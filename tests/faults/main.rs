//! Real processes on disks, links and clocks that misbehave. The ignored tests need root.

mod clocks;
mod disks;
mod links;
#[allow(dead_code, reason = "the cluster tests use the rest")]
#[path = "../cluster/support.rs"]
mod support;
mod volume;
mod writers;
