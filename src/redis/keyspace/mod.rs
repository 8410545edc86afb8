//! The key-value state machine: sixteen databases of keys, and the scripts.
//!
//! It knows no command. A [`Job`] brings the [`Operation`]s that serve its commands. Reads and
//! commuting writes reach the data through a [`Call`], and ordered writes through an [`Edit`].

pub mod audience;
mod call;
mod chance;
mod changes;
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
mod keys;
mod legacy;
mod lookahead;
mod operation;
mod orders;
mod record;
mod restore;
mod script_use;
mod scripts;
mod segment;
mod snapshot;
mod split;
mod store;
mod table;
mod terms;
mod ticks;
mod touched;
pub mod values;

pub use audience::Want;
pub use call::Call;
pub use changes::Change;
pub use database::Db;
pub use edit::{Edit, Editor};
pub use found::{Found, Served, Stop, Version};
pub use glob::Glob;
pub use job::{Errand, Job};
pub use keys::{Keys, counted};
pub use operation::{Access, Execute, Framing, Operation, Prepare, Scope, run, watches};
pub use record::{Record, Value};
pub use script_use::ScriptUse;
pub use scripts::{ScriptId, Stored};
pub use snapshot::Chunks;
pub use store::{Census, Store, read_backup};
pub use terms::Terms;
pub use ticks::NEVER;
pub use values::{Kind, Members, Pair, Sequence, Structure};
#[cfg(feature = "internals")]
pub use {effect::Effect, orders::Lookup};
