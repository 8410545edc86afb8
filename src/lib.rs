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
//! # Two kinds of update
//!
//! | Kind | For | Methods | Rule |
//! |---|---|---|---|
//! | Commuting | Sums, maxima, sets that grow, registers in which the highest [`Stamp`] wins | [`prepare`](StateMachine::prepare), [`apply`](StateMachine::apply) | Concurrent effects must commute. |
//! | [Ordered](StateMachine::is_ordered) | Reading and writing in one atomic step: compare-and-swap, a lock, a sequence, a balance that must not go negative | [`encode`](StateMachine::encode), [`execute`](StateMachine::execute) | Commands must be deterministic. |
//!
//! A commuting update never waits for a particular replica. An ordered one runs at a *cut*, a point
//! that is the same on every replica. One replica at a time marks the cuts, and another takes over
//! if it falls silent.
//!
//! A machine may have both kinds. An effect can then be prepared before a command runs and be applied
//! after it, so one of these must hold:
//!
//! - **The late effect still makes sense**, as if its update had come after the command. A deposit
//!   does. A write to a register does if it replaces what a command wrote, whatever its stamp.
//! - **The command is a [fence](Turn::fence).** Late effects are then void, and their updates are
//!   [rewound](StateMachine::rewind) and prepared again.
//!
//! # Example
//!
//! A stock that anyone can add to, and that never gives out more than it has. The three replicas are
//! all in one process here. In production each runs on its own server.
//!
//! ```
//! use std::time::Duration;
//! use larsm::{Builder, Config, Effects, Snapshot, Stamp, StateMachine, Turn};
//!
//! #[derive(Default)]
//! struct Stock(u64);
//!
//! #[derive(Debug, PartialEq)]
//! enum Change {
//!     Add(u8),
//!     /// Comes back with the number that was there to take.
//!     Take(u8),
//! }
//!
//! impl StateMachine for Stock {
//!     type Update = Change;
//!     type Query = ();
//!     type Answer = u64;
//!
//!     fn prepare(&self, change: &mut Change, effects: &mut Effects<'_>) {
//!         if let Change::Add(count) = *change {
//!             effects.push(&[count]);
//!         }
//!     }
//!
//!     fn apply(&mut self, effect: &[u8], _: Stamp) {
//!         self.0 += u64::from(effect[0]);
//!     }
//!
//!     fn is_ordered(&self, change: &Change) -> bool {
//!         matches!(change, Change::Take(_))
//!     }
//!
//!     fn encode(&self, change: &mut Change, command: &mut Vec<u8>) {
//!         if let Change::Take(count) = *change {
//!             command.push(count);
//!         }
//!     }
//!
//!     fn execute(&mut self, command: &[u8], turn: &mut Turn<'_>, change: Option<&mut Change>) {
//!         let taken = self.0.min(command[0].into());
//!         self.0 -= taken;
//!         turn.record(&self.0.to_le_bytes());
//!         if let Some(change) = change {
//!             *change = Change::Take(taken as u8);
//!         }
//!     }
//!
//!     fn query(&self, _: &()) -> u64 {
//!         self.0
//!     }
//!
//!     fn snapshot(&self) -> Snapshot {
//!         Box::new(std::iter::once(self.0.to_le_bytes().to_vec()))
//!     }
//!
//!     fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
//!         self.0 = u64::from_le_bytes(chunk.try_into()?);
//!         Ok(())
//!     }
//! }
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let new_change = |random: u64| [Change::Add, Change::Take][random as usize % 2](random as u8);
//!     larsm::testing::check_state_machine(Stock::default, new_change, |stock| stock.0)?;
//!
//!     // Three free ports. A real cluster has one file, the same everywhere, for `Config::load`.
//!     let mut text = String::from("cluster_name = 'stock'\ndurability = 'fsync'\n");
//!     for (id, port) in (1..).zip([(); 3].map(|()| std::net::TcpListener::bind("127.0.0.1:0"))) {
//!         text += &format!("[[replica]]\nid = {id}\npeer = '{}'\n", port?.local_addr()?);
//!     }
//!     let config = Config::parse(&text)?;
//!     let data = std::env::temp_dir().join(format!("larsm-stock-{}", std::process::id()));
//!     let start = |id: u32| {
//!         Builder::new(config.clone(), id, Stock::default).data_dir(data.join(id.to_string())).start()
//!     };
//!
//!     let replicas = [start(1)?, start(2)?, start(3)?];
//!     for replica in &replicas {
//!         replica.wait_until_serving(Duration::from_secs(60))?;
//!     }
//!     // The key picks a shard. In async code, write `.await` for `.wait()`.
//!     replicas[0].update("key", Change::Add(40)).wait()?;
//!     replicas[1].update("key", Change::Add(2)).wait()?;
//!     assert_eq!(replicas[2].update("key", Change::Take(30)).wait()?, Change::Take(30));
//!
//!     // All three stop, and any two bring the stock back from their disks.
//!     drop(replicas);
//!     let replicas = [start(2)?, start(3)?];
//!     replicas[0].wait_until_serving(Duration::from_secs(60))?;
//!     assert_eq!(replicas[0].query("key", ()).wait()?, 12);
//!     assert_eq!(replicas[1].update("key", Change::Take(30)).wait()?, Change::Take(12));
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
//! - [`reconfigure`] changes the members, and with [`split`](StateMachine::split) the shard count.
//! - After [`Failure::Timeout`] or [`Failure::Stopped`] an update may still take effect, so repeat it
//!   only if it is idempotent. After any other [`Failure`] it is safe to repeat.
//! - Logs are replayed, and releases run side by side. To change what a command does, raise the
//!   machine's [`level`](StateMachine::level) and keep the old meaning for the old level.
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
mod membership;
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
pub use embed::{Builder, Error, Handle, Pending, reconfigure, testing};
pub use lattice::{Lattice, Stamp};
pub use replica::{Effects, Failure, Parts, Shards, Snapshot, StateMachine, Turn, Upkeep};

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

    open!(base, lattice, agreement, replica, membership, storage, config, runtime, redis, tools);
}
