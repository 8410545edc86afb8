//! Every command that larsm knows, a file for each family: its rows of the table, its arguments and
//! its behaviour. Dispatch, COMMAND and the reference page all read the one table.
//!
//! What an ordered command does is part of the stored format: logs are replayed, and replicas of
//! different releases run side by side. A change of meaning takes a new level.

mod bitfield;
mod bitmaps;
mod clients;
mod cluster;
mod connection;
mod context;
mod costs;
mod counters;
mod databases;
mod describe;
mod expiry;
mod float;
mod geo;
mod hashes;
mod hyperloglog;
mod keys;
mod lcs;
mod lists;
mod members;
mod monitoring;
mod numbers;
mod objects;
mod pops;
mod pubsub;
pub mod routing;
mod row;
mod scanning;
mod scripting;
mod sentinel;
mod server;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod syntax;
mod transactions;
mod unsupported;

use std::sync::LazyLock;

pub use context::{Client, Host, Node, Preferences, Queue, REDIS_VERSION, Watch};
pub use pubsub::confirm_subscriptions;
pub use row::{Action, Answer, Command, Data, Local, Merge, Route};
use row::{Group, Table};
use scripting::Callable;
pub use syntax::{CROSS_SHARD, Outcome, database, one_shard};
#[cfg(feature = "internals")]
pub use {expiry::Expiry, members::Listing};

use super::keyspace::{Operation, Store};

const GROUPS: &[Group] = &[
    strings::GROUP,
    numbers::GROUP,
    keys::GROUP,
    expiry::GROUP,
    databases::GROUP,
    hashes::GROUP,
    sets::GROUP,
    lists::GROUP,
    sorted_sets::GROUP,
    streams::GROUP,
    bitmaps::GROUP,
    hyperloglog::GROUP,
    geo::GROUP,
    sort::GROUP,
    objects::GROUP,
    counters::GROUP,
    transactions::GROUP,
    <All as Callable>::GROUP,
    pubsub::GROUP,
    connection::GROUP,
    clients::GROUP,
    server::GROUP,
    monitoring::GROUP,
    cluster::GROUP,
    sentinel::GROUP,
    unsupported::GROUP,
];

pub static TABLE: LazyLock<Table> = LazyLock::new(|| Table::of(GROUPS));

struct All;

impl Callable for All {
    fn table() -> &'static Table {
        &TABLE
    }
}

/// An empty store that runs these commands.
pub fn new_store(hash_seed: u64) -> Store {
    Store::new(hash_seed, find_operation)
}

#[inline]
pub fn find_data(name: &[u8], operands: usize) -> Option<&'static Data> {
    let command = TABLE.find_row(name).filter(|it| it.takes(operands + 1))?;
    if let Action::Data(data) = &command.action { Some(data) } else { None }
}

#[inline]
pub fn find_operation(name: &[u8], operands: usize) -> Option<&'static Operation> {
    find_data(name, operands).map(|data| &data.op)
}

/// The tables in `docs/commands.md`.
#[cfg(feature = "internals")]
pub fn reference_page() -> String {
    describe::reference_page(GROUPS)
}

/// What a shard runs for the data command of this name.
#[cfg(feature = "internals")]
pub fn operation(name: &str) -> &'static Operation {
    match TABLE.find(name.as_bytes()).map(|command| &command.action) {
        Some(Action::Data(data)) => &data.op,
        _ => panic!("{name} is not a data command"),
    }
}
