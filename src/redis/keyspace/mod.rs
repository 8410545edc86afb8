//! The key-value state machine: sixteen databases of strings, hashes, sets and counters.
//!
//! It knows no command. A [`Job`] brings the [`Operation`]s that serve its commands. Reads and
//! commuting writes reach the data through a [`Call`], and ordered writes through an [`Edit`].

mod call;
mod chance;
mod data;
mod database;
mod draft;
mod edit;
mod effect;
mod entries;
mod exports;
mod found;
mod glob;
mod hasher;
mod job;
mod legacy;
mod members;
mod operation;
mod orders;
mod pack;
mod record;
mod restore;
mod segment;
mod snapshot;
mod store;
mod table;
mod ticks;
mod tree;

pub use call::Call;
pub use database::Db;
pub use edit::{Edit, Editor};
pub use found::{Served, Stop, Version};
pub use glob::matches as glob_matches;
pub use job::{Job, Venue};
pub use members::{Kind, Members};
pub use operation::{Access, Execute, Framing, Keys, Operation, Prepare};
pub use pack::Pair;
pub use record::Record;
pub use snapshot::Chunks;
pub use store::{Census, Store, read_backup};
pub use ticks::NEVER;
#[cfg(feature = "internals")]
pub use {effect::Effect, orders::Lookup};
