//! All that is Redis. Each module uses only those before it: `resp`, `script`, `keyspace`, `lobby`,
//! `commands`, `session`, `server`.

pub mod commands;
pub mod keyspace;
pub mod lobby;
pub mod resp;
pub mod script;
pub mod server;
pub mod session;
