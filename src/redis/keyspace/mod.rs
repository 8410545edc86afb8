//! The key-value state machine: a last-writer-wins map of strings, hashes, sets and counters.
//!
//! It knows no command. A [`Job`] brings the functions that serve its commands, and each of those
//! reaches the data through a [`Call`].

mod call;
mod draft;
mod effect;
mod exports;
mod glob;
mod job;
mod machine;
mod record;
mod segment;
mod snapshot;
mod store;
mod table;
mod ticks;

pub use call::{Call, Served, Stop};
pub use draft::Drafted;
#[cfg(feature = "internals")]
pub use effect::Effect;
pub use glob::matches as glob_matches;
pub use job::{Access, Job, Operation};
pub use machine::Census;
pub use record::{Kind, Record, Value};
pub use snapshot::read_backup;
pub use store::Store;
pub use table::Table;
pub use ticks::NEVER;
