//! A cluster's settings, the same on every replica.

mod address;
mod document;
mod error;
mod read;
mod replicas;
mod schemas;
pub mod secrets;
mod settings;
mod size;
#[cfg(test)]
mod tests;
mod text;
pub mod tls;

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

pub use crate::lattice::{MAX_REPLICAS, MAX_SHARDS};
pub use address::{canonical as canonical_address, host_of, is_loopback, port_of};
pub use error::ConfigError;
pub use size::ByteSize;
pub use text::read as read_text;

/// A checked description of a cluster, read from the TOML that `docs/configuration.md` describes.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) cluster_name: String,
    pub(crate) shards: u16,
    pub(crate) durability: Durability,
    /// `None` for "auto".
    pub(crate) io: Option<IoDriver>,
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) request_timeout: Duration,
    /// One to nine, sorted by id. A replica's position here is its index in the protocol.
    pub(crate) replicas: Vec<ReplicaConfig>,
    pub(crate) password: Option<Secret>,
    pub(crate) cluster_secret: Option<Secret>,
    pub(crate) tls: Option<TlsConfig>,
    pub(crate) max_memory: Option<u64>,
    pub(crate) max_clients: usize,
    pub(crate) max_client_buffers: usize,
    pub(crate) limits: Limits,
    pub(crate) slow_request: Duration,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: tracing::Level,
}

impl Config {
    /// The position of replica `id` in `replicas`.
    pub(crate) fn index_of(&self, id: u32) -> Result<usize, ConfigError> {
        self.replicas.iter().position(|replica| replica.id == id).ok_or_else(|| {
            let ids: Vec<_> = self.replicas.iter().map(|replica| replica.id.to_string()).collect();
            let ids = ids.join(", ");
            ConfigError::new(format!("the config has no replica with id {id}; its ids are {ids}"))
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    Fsync,
    Memory,
}

/// How an executor reaches its sockets and its logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoDriver {
    IoUring,
    Epoll,
}

impl IoDriver {
    pub const fn name(self) -> &'static str {
        match self {
            Self::IoUring => "io_uring",
            Self::Epoll => "epoll",
        }
    }
}

/// Addresses are `host:port`, resolved when they are used.
#[derive(Clone, Debug)]
pub struct ReplicaConfig {
    pub id: u32,
    /// Absent only for a replica that a program embeds, which has no Redis clients.
    pub client: Option<String>,
    pub peer: String,
    /// The client address that CLUSTER replies give out, if it is not `client`.
    pub advertise: Option<String>,
    pub metrics: Option<String>,
    pub cpus: Vec<usize>,
}

impl ReplicaConfig {
    /// Where clients connect. One that listens on every interface is found at its peer host.
    pub fn address_for_clients(&self) -> Option<String> {
        self.advertise.clone().or_else(|| {
            let client = self.client.as_ref()?;
            let host = if address::is_wildcard(client) { &self.peer } else { client };
            Some(format!("{}:{}", host.rsplit_once(':')?.0, address::port_of(client)))
        })
    }

    /// One entry for each executor: the CPU that it is pinned to, if any.
    pub fn executors(&self, shards: u16) -> Vec<Option<usize>> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        match self.cpus.as_slice() {
            [] => vec![None; cores.min(shards.into())],
            pinned => pinned.iter().copied().map(Some).collect(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct TlsConfig {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub ca_file: PathBuf,
    pub clients: bool,
    pub peers: bool,
}

/// What one client may send, and have waiting for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_key_size: usize,
    pub max_value_size: usize,
    pub max_request_size: usize,
    pub max_arguments: usize,
    pub max_reply_size: usize,
    pub max_script_steps: u64,
    pub max_script_memory: usize,
    pub max_subscriber_buffer: usize,
    /// For all the clients of a replica together, as is the next.
    pub max_subscriptions: usize,
    pub max_blocked_keys: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        max_key_size: 64 << 10,
        max_value_size: 8 << 20,
        max_request_size: 64 << 20,
        max_arguments: 1 << 20,
        max_reply_size: 128 << 20,
        max_script_steps: 50_000_000,
        max_script_memory: 256 << 20,
        max_subscriber_buffer: 32 << 20,
        max_subscriptions: 1_000_000,
        max_blocked_keys: 1_000_000,
    };
}

impl Default for Limits {
    fn default() -> Self {
        Self::DEFAULT
    }
}

/// A credential that cannot be printed by accident.
#[derive(Clone)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
