//! What is known of a link before its handshake: enough to hand it to its shard's executor.

use std::sync::Arc;

use anyhow::ensure;

use super::reactor::Socket;
use crate::config::Config;
use crate::lattice::ShardId;

const MAGIC: [u8; 5] = *b"LARSM";
const PROTOCOL_VERSION: u8 = 2;
/// In the place of a shard: the link is to the steward.
pub const STEWARD: ShardId = ShardId(u16::MAX);

/// Leave to run one more handshake for a caller who has not yet shown who it is.
pub struct Permit(#[expect(dead_code, reason = "held for its count")] Arc<()>);

impl Permit {
    /// `links` is how many could be wanted at once.
    pub fn take(running: &Arc<()>, links: usize) -> Option<Self> {
        let limit = 64 + links;
        (Arc::strong_count(running) <= limit).then(|| Self(Arc::clone(running)))
    }
}

#[derive(Clone, Copy)]
pub struct Preamble {
    version: u8,
    tls: bool,
    pub shard: ShardId,
}

impl Preamble {
    pub fn ours(config: &Config, shard: ShardId) -> Self {
        Self {
            version: PROTOCOL_VERSION,
            tls: config.tls.as_ref().is_some_and(|it| it.peers),
            shard,
        }
    }

    pub async fn send(self, socket: &mut Socket) -> std::io::Result<()> {
        let bytes =
            [&MAGIC[..], &[self.version, self.tls.into()], &self.shard.0.to_le_bytes()].concat();
        futures_lite::AsyncWriteExt::write_all(socket, &bytes).await
    }

    pub async fn receive(socket: &mut Socket) -> anyhow::Result<Self> {
        let mut bytes = [0; 9];
        futures_lite::AsyncReadExt::read_exact(socket, &mut bytes).await?;
        let [magic @ .., version, tls, low, high] = bytes;
        ensure!(
            magic == MAGIC,
            "it does not speak larsm's peer protocol; are `client` and `peer` mixed up?"
        );
        Ok(Self { version, tls: tls != 0, shard: ShardId(u16::from_le_bytes([low, high])) })
    }

    pub fn require_same(self, theirs: Self) -> anyhow::Result<()> {
        same("the protocol version", self.version, theirs.version)?;
        same("TLS between peers", self.tls, theirs.tls)
    }
}

pub fn same<T: PartialEq + std::fmt::Debug>(what: &str, ours: T, theirs: T) -> anyhow::Result<()> {
    ensure!(ours == theirs, "{what} differs: {theirs:?} there, {ours:?} here");
    Ok(())
}
