//! Publishing and subscribing.

use super::context::Client;
use super::row::{Action, Group, Local, Route, change, container, local, special};
use super::syntax::{Outcome, wrong_arity};
use crate::redis::keyspace::audience::Message;
use crate::redis::keyspace::audience::Topic::{self, Channel, Pattern, ShardChannel};
use crate::redis::keyspace::{Edit, Glob, Served};
use crate::redis::resp::Replies;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Pub/sub", name: "pubsub", commands: &[
    change("publish", 3, "channel message", "Sends a message to subscribers on every replica, and counts those on this one.", |edit| publish(edit, Channel)).routed(Route::Channel),
    change("spublish", 3, "channel message", "The same, for SSUBSCRIBE.", |edit| publish(edit, ShardChannel)).routed(Route::Channel),
    special("subscribe", -2, "channel [channel ...]", "Receives every later message of these channels.", Action::Subscribe(Channel)),
    special("psubscribe", -2, "pattern [pattern ...]", "The same, for the channels that match.", Action::Subscribe(Pattern)),
    special("ssubscribe", -2, "channel [channel ...]", "The same, for SPUBLISH.", Action::Subscribe(ShardChannel)),
    special("unsubscribe", -1, "[channel ...]", "Ends some of SUBSCRIBE's subscriptions, or all.", Action::Unsubscribe(Channel, |it| unsubscribe(it, Channel))),
    special("punsubscribe", -1, "[pattern ...]", "The same, for PSUBSCRIBE.", Action::Unsubscribe(Pattern, |it| unsubscribe(it, Pattern))),
    special("sunsubscribe", -1, "[channel ...]", "The same, for SSUBSCRIBE.", Action::Unsubscribe(ShardChannel, |it| unsubscribe(it, ShardChannel))),
    container("pubsub", "The subscriptions on this replica.", &[
        local("pubsub|channels", -2, "[pattern]", "The channels that have subscribers on this replica.", |it| channels(it, Channel)),
        local("pubsub|numsub", -2, "[channel ...]", "How many each has here.", |it| numsub(it, Channel)),
        local("pubsub|numpat", 2, "", "How many patterns have subscribers here.", numpat),
        local("pubsub|shardchannels", -2, "[pattern]", "PUBSUB CHANNELS, for SSUBSCRIBE.", |it| channels(it, ShardChannel)),
        local("pubsub|shardnumsub", -2, "[channel ...]", "PUBSUB NUMSUB, for SSUBSCRIBE.", |it| numsub(it, ShardChannel)),
    ]),
] };

fn publish(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, topic: Topic) -> Served {
    keys.spend(1)?;
    reply.integer(keys.publish(Message { topic, channel: args.at(0), body: args.at(1) }));
    Ok(())
}

fn confirm(what: &str, topic: Topic, name: Option<&[u8]>, count: usize, reply: &mut Replies<'_>) {
    reply.push(3);
    reply.bulk([["", "p", "s"][topic as usize], what].concat());
    reply.bulk_or_null(name);
    reply.integer(count);
}

/// Replies to a command that subscribes, once the shards have taken it.
pub fn confirm_subscriptions(client: &mut Client, reply: &mut Replies<'_>) {
    if let Some(subscriptions) = &mut client.subscriptions {
        subscriptions
            .confirm(|topic, name, count| confirm("subscribe", topic, Some(name), count, reply));
    }
}

fn unsubscribe(Local { args, client, reply, .. }: Local<'_, '_>, topic: Topic) -> Outcome {
    let own = &mut client.subscriptions;
    let all = own.as_ref().filter(|_| args.len() == 1).map_or(Vec::new(), |it| it.names(topic));
    if args.len() == 1 && all.is_empty() {
        confirm("unsubscribe", topic, None, own.as_ref().map_or(0, |it| it.count(topic)), reply);
    }
    for name in args.skip(1).iter().chain(all.iter().map(|it| &**it)) {
        let count = own.as_mut().map_or(0, |own| {
            own.end(topic, name);
            // None of the channel's messages may follow the confirmation.
            own.inbox.take(reply, usize::MAX);
            own.count(topic)
        });
        confirm("unsubscribe", topic, Some(name), count, reply);
    }
    own.take_if(|it| it.is_empty());
    Ok(())
}

fn channels(Local { args, host, reply, .. }: Local<'_, '_>, topic: Topic) -> Outcome {
    let pattern = match args.len() {
        2 => b"*",
        3 => args.at(2),
        _ => return Err(wrong_arity("pubsub|channels")),
    };
    let all = host.lobby().audiences.iter().flat_map(|it| it.channels.names(topic));
    let mut glob = Glob::new(pattern);
    let names: Vec<_> = all.filter(|name| glob.matches(name)).collect();
    glob.check()?;
    reply.array(names.len());
    names.iter().for_each(|name| reply.bulk(name));
    Ok(())
}

fn numsub(Local { args, host, reply, .. }: Local<'_, '_>, topic: Topic) -> Outcome {
    let (names, audiences) = (args.skip(2), &host.lobby().audiences);
    reply.array(2 * names.len());
    for name in names.iter() {
        reply.bulk(name);
        reply.integer(audiences[audiences.home_of(name)].channels.count_subscribers(topic, name));
    }
    Ok(())
}

fn numpat(Local { host, reply, .. }: Local<'_, '_>) -> Outcome {
    reply.integer(host.lobby().audiences.count_names(Pattern));
    Ok(())
}
