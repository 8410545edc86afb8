//! What works on a cluster from outside: the importer, the load generator, the tuner and the
//! checker, and the client, local clusters and plots that they share. Each tool has its own flags.

#[cfg(feature = "tools")]
pub mod bench;
// The tests use more of the client and the harness than the subcommands do.
#[cfg_attr(not(feature = "internals"), allow(dead_code, unused_imports))]
pub mod client;
#[cfg_attr(not(feature = "internals"), allow(dead_code, unused_imports))]
pub mod harness;
pub mod import;
#[cfg(feature = "tools")]
mod local_cluster;
#[cfg(feature = "tools")]
pub mod plot;
pub mod terminal;
#[cfg(feature = "tools")]
pub mod tune;
#[cfg(feature = "tools")]
pub mod verify;
