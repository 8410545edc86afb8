//! UNSUBSCRIBE, which first waits for the messages that were published before it.
//!
//! This replica may not have run a PUBLISH that another has answered, so a subscription ends at a
//! place in the order, as it began.

use crate::lattice::ShardId;
use crate::redis::commands::{Answer, Client, Host, Local, TABLE};
use crate::redis::resp::{Args, Replies, Span};

pub struct Parting {
    answer: Answer,
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl Parting {
    /// `args` begin with the command's name.
    pub fn new(answer: Answer, args: Args<'_>) -> Box<Self> {
        let (bytes, spans) = args.moved_to(0);
        Box::new(Self { answer, bytes: bytes.to_vec(), spans: spans.collect() })
    }

    fn args(&self) -> Args<'_> {
        Args { bytes: &self.bytes, spans: &self.spans }
    }

    /// Those that order the messages which it ends.
    pub fn shards(&self, count: u16) -> Vec<ShardId> {
        let args = self.args();
        let mut is_wanted = vec![args.len() == 1 || args.is(0, "punsubscribe"); count.into()];
        args.skip(1).iter().for_each(|it| is_wanted[ShardId::of_key(it, count).get()] = true);
        (0..count).map(ShardId).filter(|it| is_wanted[it.get()]).collect()
    }

    pub fn conclude(&self, client: &mut Client, reply: &mut Replies<'_>, host: &impl Host) {
        let answered =
            (self.answer)(Local { args: self.args(), reply, client, host, table: &TABLE });
        answered.unwrap_or_else(|error| reply.error(error));
    }
}
