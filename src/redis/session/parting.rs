//! UNSUBSCRIBE and RESET, which first wait for the messages that were published before them.
//!
//! This replica may not have run a PUBLISH that another has answered, so a subscription ends at a
//! place in the order, as it began.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::lattice::ShardId;
use crate::redis::commands::{Answer, Client, Command, Host, Local, TABLE};
use crate::redis::keyspace::audience::Enrolment;
use crate::redis::lobby::Subscriptions;
use crate::redis::resp::{Args, KeptArgs, Replies};

pub type Departures = BTreeMap<ShardId, Vec<Enrolment>>;

/// The subscriptions that a command would end in each shard, if there are any.
pub fn departures(own: &Subscriptions, command: &Command, names: Args<'_>) -> Option<Departures> {
    let mut departures = Departures::new();
    for (shard, enrolment) in command.topics_to_end().iter().flat_map(|&it| own.enrolled(it, names))
    {
        departures.entry(shard).or_default().push(enrolment);
    }
    Some(departures).filter(|it| !it.is_empty())
}

pub struct Parting {
    answer: Answer,
    request: KeptArgs,
}

impl Parting {
    /// `args` begin with the command's name.
    pub fn new(answer: Answer, args: Args<'_>) -> Box<Self> {
        Box::new(Self { answer, request: KeptArgs::of(args) })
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
