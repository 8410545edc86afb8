//! The commands that may publish, and the way that a round's messages have taken so far.

use crate::lattice::ShardId;
use crate::redis::commands::{Data, Route};
use crate::redis::keyspace::Scope;

/// How a command may publish.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Publisher {
    /// Few do, and waiting would make every pipeline of scripts slow. So none waits for another.
    Script,
    Message,
}

impl Publisher {
    #[inline(always)]
    pub fn of(data: &Data) -> Option<Self> {
        match data.route {
            Route::Channel => Some(Self::Message),
            _ => (data.op.scope == Scope::Script && data.op.writes()).then_some(Self::Script),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Publishing {
    /// So many messages were the round's first commands, and went straight to their homes.
    Direct(usize),
    /// Since then only scripts may have published, in this shard or in several.
    Scripts(Option<ShardId>),
    Through(ShardId),
    /// The same, except that its own channels' messages now go through another shard.
    Around(ShardId),
}
