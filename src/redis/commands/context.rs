//! What commands know of their connection, and of the replica that it is to.

use crate::config::{Limits, Secret};
use crate::redis::resp::Protocol;

/// The version whose replies larsm gives. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.0.0";

pub struct Client {
    pub(super) id: u64,
    pub(super) name: Vec<u8>,
    pub protocol: Protocol,
    pub authenticated: bool,
    pub in_refused_multi: bool,
    pub closing: bool,
}

impl Client {
    pub fn new(id: u64, authenticated: bool) -> Self {
        Self {
            id,
            name: Vec::new(),
            protocol: Protocol::Resp2,
            authenticated,
            in_refused_multi: false,
            closing: false,
        }
    }
}

/// What a connection needs to know of the replica that it talks for.
pub trait Host {
    fn shards(&self) -> u16;
    fn limits(&self) -> &Limits;
    fn password(&self) -> Option<&Secret>;
    fn is_read_only(&self) -> bool;
    fn is_out_of_memory(&self) -> bool;
    fn is_out_of_disk(&self) -> bool;
    fn can_log_deletes(&self) -> bool {
        true
    }
    /// Why operations fail with `LOADING`, and what to do about it.
    fn loading_reason(&self) -> &'static str;
    /// Sections of INFO, by title.
    fn info(&self) -> Vec<(&'static str, String)>;
    fn settings(&self) -> Vec<(&'static str, String)>;
    /// The replicas that are serving now, in order of id.
    fn nodes(&self) -> Vec<Node>;
}

pub struct Node {
    pub id: u32,
    pub host: String,
    pub port: u16,
    pub is_me: bool,
}
