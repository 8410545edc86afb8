//! Runs replicas for real: executors, sockets and files. Nothing else uses glommio or io_uring.
//!
//! Each executor owns some shards outright. A shard is one task that holds its replica, its links
//! to the same shard on each peer, and its journal. Clients are spread over the executors, and a
//! job for another executor's shard goes through that shard's mailbox. The steward has a
//! thread of its own, and tells the executors of each change of members or shards as a new *station*.

pub mod access;
mod complaints;
mod dealing;
mod dialer;
mod dialers;
mod disk;
mod driver;
mod executor;
mod handshake;
pub mod host;
mod latest;
mod link;
mod linking;
pub mod mail;
mod mailbox;
#[cfg(feature = "server")]
pub mod metrics;
mod moving;
pub mod net;
mod opening;
mod operator;
mod peering;
mod post;
mod preamble;
pub mod reactor;
mod reasons;
mod report;
mod seed;
mod server;
mod service;
mod shard;
mod shared;
mod startup;
mod station;
mod stats;
mod stewardship;
pub mod stream;
mod tenancy;
mod threads;
mod worker;

pub use driver::try_io_uring;
pub use executor::Executor;
pub use latest::Seen;
pub use operator::{Wish, reconfigure};
pub use seed::Seeder;
pub use server::Server;
pub use service::Service;
pub use shared::Shared;
pub use startup::Startup;
pub use station::Station;
pub use stats::{DataSize, Portion, Seating, ShardStats, Stats};
pub use tenancy::{Removed, Rivalry, shape_of};
