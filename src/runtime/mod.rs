//! Runs replicas for real: executors, sockets and files. Nothing else uses glommio or io_uring.
//!
//! Each executor owns some shards outright. A shard is one task that holds its replica, its links
//! to the same shard on each peer, and its journal. Clients are spread over the executors, and a
//! job for another executor's shard goes through that shard's mailbox.

pub mod access;
mod complaints;
mod dialer;
mod disk;
mod driver;
mod executor;
mod handshake;
pub mod host;
mod link;
pub mod mail;
mod mailbox;
#[cfg(feature = "server")]
pub mod metrics;
pub mod net;
mod preamble;
pub mod reactor;
mod reasons;
mod report;
mod seed;
mod server;
mod shard;
mod shared;
mod startup;
mod stats;
pub mod stream;
mod threads;
mod worker;

pub use driver::try_io_uring;
pub use executor::Executor;
pub use seed::Seeder;
pub use server::Server;
pub use shared::{Service, Shared};
pub use startup::Startup;
pub use stats::{DataSize, Portion, ShardStats, Stats};
