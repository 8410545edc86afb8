//! A blocking command, from when it is first sent until it has a reply.

use std::time::Duration;

use crate::lattice::ShardId;
use crate::redis::keyspace::audience::Wait;
use crate::redis::keyspace::{Framing, Operation};
use crate::redis::lobby::Signal;
use crate::redis::resp::{Args, KeptArgs, Replies};

pub struct Blocked {
    pub op: &'static Operation,
    pub framing: Framing,
    pub shard: ShardId,
    /// By the replica's uptime.
    pub deadline: Option<Duration>,
    /// Absent while it is with the shard, and once the command has a reply.
    pub wait: Option<Box<Wait>>,
    /// Whether it has found nothing, at least once.
    pub is_waiting: bool,
    pub signal: Option<Signal>,
    copy: KeptArgs,
}

impl Blocked {
    pub fn new(
        (op, framing, shard): (&'static Operation, Framing, ShardId),
        args: Args<'_>,
        deadline: Option<Duration>,
    ) -> Box<Self> {
        let (copy, framing) = (KeptArgs::of(args), Framing { is_retry: true, ..framing });
        Box::new(Self {
            op,
            framing,
            shard,
            deadline,
            wait: None,
            is_waiting: false,
            signal: None,
            copy,
        })
    }

    pub fn args(&self) -> Args<'_> {
        self.copy.args()
    }

    pub fn bytes(&self) -> usize {
        3 * self.copy.size()
    }

    /// Replies, if it is to wait no longer, and says whether it did.
    pub fn give_up(&self, now: Duration, out: &mut Vec<u8>) -> bool {
        let mut reply = Replies { out, protocol: self.framing.protocol };
        match self.signal {
            Some(Signal::Unblock) => reply.error("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
            None if self.deadline.is_none_or(|it| now < it) => return false,
            _ => reply.null_array(),
        }
        true
    }
}
