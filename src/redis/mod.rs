//! All that is Redis. Each module uses only those before it: `resp`, `keyspace`, `commands`,
//! `session`, `server`.

pub mod commands;
pub mod keyspace;
pub mod resp;
pub mod server;
pub mod session;
