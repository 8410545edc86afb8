//! Every command that larsm knows, a file for each family: its rows of the table, its arguments and
//! its behaviour. Dispatch, COMMAND and the reference page all read the one table.

mod cluster;
mod connection;
mod context;
mod counters;
mod describe;
mod hashes;
mod keys;
mod listing;
mod members;
mod refused;
mod row;
mod server;
mod sets;
mod strings;
mod syntax;

use std::sync::LazyLock;

pub use context::{Client, Host, Node, REDIS_VERSION};
pub use row::{Action, Command, Local, Merge, Route};
use row::{Group, Table};
pub use syntax::{Outcome, needs_consensus, wrong_arity};
#[cfg(feature = "internals")]
pub use {listing::Listing, strings::Expiry};

const GROUPS: &[Group] = &[
    strings::GROUP,
    keys::GROUP,
    hashes::GROUP,
    sets::GROUP,
    counters::GROUP,
    connection::GROUP,
    server::GROUP,
    cluster::GROUP,
    refused::GROUP,
];

pub static TABLE: LazyLock<Table> = LazyLock::new(|| Table::of(GROUPS));

/// The tables in `docs/commands.md`.
#[cfg(feature = "internals")]
pub fn reference_page() -> String {
    describe::reference_page(GROUPS)
}

/// What a shard runs for the data command of this name.
#[cfg(feature = "internals")]
pub fn operation(name: &str) -> super::keyspace::Operation {
    match TABLE.find(name.as_bytes()).map(|command| command.action) {
        Some(Action::Data { op, .. }) => op,
        _ => panic!("{name} is not a data command"),
    }
}
