//! A leaderless, linearizable, replicated state machine built on lattice agreement.
//!
//! The `larsm` binary is a key-value store that speaks the Redis protocol. This library runs a state
//! machine of your own on the same shards, links, log and recovery. It needs Linux.
//!
//! - Implement [`StateMachine`], and test it with [`testing::check_state_machine`].
//! - Describe the cluster in a [`Config`], start each replica with a [`Builder`], and use its
//!   [`Handle`] from any thread or async runtime.
//! - For a single agreement over your own transport, see [`one_shot`].
//!
//! # Which machines fit
//!
//! No leader puts updates in order, so **concurrent effects must commute**. Maxima, sums, sets that
//! grow, and registers or maps in which the highest [`Stamp`] wins all fit.
//!
//! An update that must read and write in one atomic step **needs consensus, and does not fit**:
//! compare-and-swap, a lock, a unique name, the next number of a sequence, popping a queue, a balance
//! that must not go negative. Two concurrent updates can both pass the same test in
//! [`prepare`](StateMachine::prepare), and both then take effect.
//!
//! # Example
//!
//! A sum on three replicas, all in one process. In production each runs on its own server.
//!
//! ```
//! use std::time::Duration;
//! use larsm::{Builder, Config, Effects, Snapshot, Stamp, StateMachine};
//!
//! #[derive(Default)]
//! struct Sum(i64);
//!
//! impl StateMachine for Sum {
//!     type Update = i64;
//!     type Query = ();
//!     type Answer = i64;
//!
//!     fn prepare(&self, delta: &mut i64, effects: &mut Effects<'_>) {
//!         effects.push(&delta.to_le_bytes());
//!     }
//!
//!     fn apply(&mut self, effect: &[u8], _: Stamp) {
//!         // Wrapping commutes; saturating would not.
//!         self.0 = self.0.wrapping_add(effect.try_into().map_or(0, i64::from_le_bytes));
//!     }
//!
//!     fn query(&self, _: &()) -> i64 {
//!         self.0
//!     }
//!
//!     fn snapshot(&self) -> Snapshot {
//!         Box::new(std::iter::once(self.0.to_le_bytes().to_vec()))
//!     }
//!
//!     fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
//!         self.0 = i64::from_le_bytes(chunk.try_into()?);
//!         Ok(())
//!     }
//! }
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     larsm::testing::check_state_machine(Sum::default, |random| random as i64, |sum| sum.0)?;
//!
//!     // Three free ports. A real cluster has one file, the same everywhere, for `Config::load`.
//!     let mut text = String::from("cluster_name = 'sum'\ndurability = 'fsync'\n");
//!     for (id, port) in (1..).zip([(); 3].map(|()| std::net::TcpListener::bind("127.0.0.1:0"))) {
//!         text += &format!("[[replica]]\nid = {id}\npeer = '{}'\n", port?.local_addr()?);
//!     }
//!     let config = Config::parse(&text)?;
//!     let data = std::env::temp_dir().join(format!("larsm-sum-{}", std::process::id()));
//!     let start = |id: u32| {
//!         Builder::new(config.clone(), id, Sum::default).data_dir(data.join(id.to_string())).start()
//!     };
//!
//!     let replicas = [start(1)?, start(2)?, start(3)?];
//!     for replica in &replicas {
//!         replica.wait_until_serving(Duration::from_secs(60))?;
//!     }
//!     // The key picks a shard. In async code, write `.await` for `.wait()`.
//!     replicas[0].update("key", 40).wait()?;
//!     replicas[1].update("key", 2).wait()?;
//!     assert_eq!(replicas[2].query("key", ()).wait()?, 42);
//!
//!     // All three stop, and any two bring the sum back from their disks.
//!     drop(replicas);
//!     let replicas = [start(2)?, start(3)?];
//!     replicas[0].wait_until_serving(Duration::from_secs(60))?;
//!     assert_eq!(replicas[0].query("key", ()).wait()?, 42);
//!
//!     drop(replicas);
//!     Ok(std::fs::remove_dir_all(data)?)
//! }
//! ```
//!
//! # In production
//!
//! - Give the cluster a `cluster_name` of its own: that is what keeps replicas and data directories
//!   of different machines apart. Peers beyond loopback need a `cluster_secret` or `[tls]`.
//! - Each of the config's `shards` holds a separate machine. Nothing spans two shards.
//! - After [`Failure::Timeout`] or [`Failure::Stopped`] an update may still take effect, so repeat it
//!   only if it is idempotent. After any other [`Failure`] it is safe to repeat.
//! - Turn off the default features, which add the Redis server and the tools.
//! - Replicas log through `tracing`. Install a subscriber to see why one is not serving.

// `internals` makes the private modules reachable, and they are no API.
#![cfg_attr(not(feature = "internals"), warn(missing_docs))]
// Parts of the lower layers serve only what a feature adds.
#![cfg_attr(not(feature = "tools"), allow(dead_code, unused_imports))]

mod agreement;
mod base;
#[cfg(feature = "server")]
mod cli;
mod config;
mod embed;
mod lattice;
#[cfg(feature = "server")]
mod redis;
mod replica;
mod runtime;
mod storage;
#[cfg(feature = "server")]
mod tools;

pub use agreement::one_shot;
#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use config::{Config, ConfigError};
pub use embed::{Builder, Error, Handle, Pending, testing};
pub use lattice::{Lattice, Stamp};
pub use replica::{Effects, Failure, Snapshot, StateMachine, Turn, Upkeep};

/// The private modules, for this repository's tests, benches and fuzz targets. Not an API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! open {
        ($($module:ident),*) => {$(
            pub mod $module {
                pub use crate::$module::*;
            }
        )*};
    }

    open!(base, lattice, agreement, replica, storage, config, runtime, redis, tools);
}
