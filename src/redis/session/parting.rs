//! UNSUBSCRIBE and RESET, which first wait for the messages that were published before them.
//!
//! This replica may not have run a PUBLISH that another has answered, so a subscription ends at a
//! place in the order, as it began.

use std::sync::Arc;

use crate::lattice::ShardId;
use crate::redis::commands::{Answer, Client, Host, Local, TABLE};
use crate::redis::resp::{Args, KeptArgs, Replies};

pub struct Parting {
    answer: Answer,
    request: KeptArgs,
}

impl Parting {
    /// `args` begin with the command's name.
    pub fn new(answer: Answer, args: Args<'_>) -> Box<Self> {
        Box::new(Self { answer, request: KeptArgs::of(args) })
    }

    /// Those that order the messages which it ends.
    pub fn shards(&self, count: u16) -> Vec<ShardId> {
        let args = self.request.args();
        let mut is_wanted = vec![args.len() == 1 || args.is(0, "punsubscribe"); count.into()];
        args.skip(1).iter().for_each(|it| is_wanted[ShardId::of_key(it, count).get()] = true);
        (0..count).map(ShardId).filter(|it| is_wanted[it.get()]).collect()
    }

    /// If messages were lost it confirms nothing, and says why the client must be disconnected.
    pub fn conclude(
        &self,
        client: &mut Client,
        reply: &mut Replies<'_>,
        host: &impl Host,
    ) -> Option<&'static str> {
        let inbox = Arc::clone(&client.subscriptions.as_ref()?.inbox);
        inbox.take(reply, usize::MAX);
        let (start, args) = (reply.out.len(), self.request.args());
        let answered = (self.answer)(Local { args, reply, client, host, table: &TABLE });
        answered.unwrap_or_else(|error| reply.error(error));
        inbox.loss().inspect(|_| reply.out.truncate(start))
    }
}
