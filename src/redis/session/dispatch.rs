//! From a parsed request to a reply or a shard: look up, check, route.

use std::borrow::Cow;
use std::time::Duration;

use super::blocking::Blocked;
use super::parting::{Departures, Parting, departures};
use super::round::{Outstanding, Publisher, Round};
use super::transaction;
use crate::base::printable;
use crate::config::Limits;
use crate::lattice::ShardId;
use crate::redis::commands::routing::{admit, is_full_for, only_shard};
use crate::redis::commands::{
    Action, Answer, Client, Command, Data, Host, Local, Merge, Outcome, Route, TABLE, Watch,
    find_operation,
};
use crate::redis::keyspace::audience::{Topic, Wait};
use crate::redis::keyspace::{Db, Errand, Framing, Operation};
use crate::redis::resp::{Args, KeptArgs, Protocol};

/// How many scripts a connection remembers having sent to every shard.
const SPREAD_SCRIPTS: usize = 128;

#[inline(always)]
pub fn run(args: Args<'_>, client: &mut Client, round: &mut Round, host: &impl Host) {
    if !args.is_empty()
        && let Err(error) = try_run(args, client, round, host)
    {
        // As in Redis, an EXEC that is turned away still ends its transaction.
        let aborts = args.is(0, "exec");
        if aborts {
            (client.queue, client.watch) = (None, Watch::default());
        }
        client.watch.has_failed |= args.is(0, "watch") && client.queue.is_none();
        refuse(if aborts { transaction::discarded(&error) } else { error }, client, round);
    }
}

/// Turns a request away, and with it any transaction that it was meant for.
pub fn refuse(error: impl std::fmt::Display, client: &mut Client, round: &mut Round) {
    client.queue.iter_mut().for_each(|queue| queue.is_spoilt = true);
    round.reply(client.preferences.protocol, |reply| reply.error(error));
}

#[inline(always)]
fn try_run(args: Args<'_>, client: &mut Client, round: &mut Round, host: &impl Host) -> Outcome {
    let Some(command) = TABLE.find(args.at(0)) else { return Err(unknown(args, client)) };
    let command = command.resolve(args)?;
    client.last_command = command.name;
    if !client.authenticated && !command.is_allowed_before_auth() {
        return Err("NOAUTH Authentication required.".into());
    }
    if client.hears_only_pushes() && !command.is_allowed_for_subscribers() {
        return Err(only_pushes(command));
    }
    let (protocol, db) = (client.preferences.protocol, client.preferences.db);
    match (&command.action, &mut client.queue) {
        (Action::Unsupported, _) => return Err(unsupported(command)),
        (_, Some(queue)) if command.is_queued() => {
            transaction::enqueue(queue, command, args, host)?;
            round.reply(protocol, |reply| reply.simple("QUEUED"));
        }
        (Action::Data(_), Some(_)) => {
            round.reply(protocol, |reply| reply.error("ERR WATCH inside MULTI is not allowed"));
        }
        (Action::Data(data), None)
            if let Some(publisher) = Publisher::of(data)
                && host.shards() > 1
                && !may_join((publisher, data), args.skip(1), db, round, host) =>
        {
            postpone(args, round);
        }
        (Action::Data(data), None) => send(data, args.skip(1), client, round, host)?,
        (Action::Subscribe(_), _) if round.may_relay() => postpone(args, round),
        (Action::Subscribe(topic), _) => subscribe(*topic, args.skip(1), client, round, host)?,
        _ if client.subscriptions.is_some() && command.name == "quit" && round.has_jobs() => {
            postpone(args, round);
        }
        (Action::Connection(answer) | Action::Unsubscribe(_, answer), _)
            if let Some(own) = &client.subscriptions
                && let Some(departures) = departures(own, command, args.skip(1)) =>
        {
            unsubscribe((*answer, args), departures, protocol, round);
        }
        (Action::Connection(answer) | Action::Unsubscribe(_, answer), _) => {
            round.reply(protocol, |reply| {
                let answered = answer(Local { args, reply, client, host, table: &TABLE });
                answered.unwrap_or_else(|error| reply.error(error));
            })
        }
        (Action::Exec, Some(queue))
            if !transaction::may_join((queue, &client.watch), db, round, host) =>
        {
            postpone(args, round)
        }
        (Action::Exec, _) => transaction::exec(client, round, host),
    }
    Ok(())
}

/// For a command that may publish.
fn may_join(
    (publisher, data): (Publisher, &Data),
    operands: Args<'_>,
    db: Db,
    round: &mut Round,
    host: &impl Host,
) -> bool {
    match (publisher, only_shard(data, operands, db, host.shards())) {
        (Publisher::Message, Ok(home)) => round.admits_message(home),
        (Publisher::Script, Ok(shard)) => round.admit(publisher, shard),
        (_, Err(_)) => true,
    }
}

#[inline(always)]
fn send(
    data: &'static Data,
    operands: Args<'_>,
    client: &mut Client,
    round: &mut Round,
    host: &impl Host,
) -> Outcome {
    data.check.map_or(Ok(()), |check| check(operands))?;
    let timeout = data.timeout.map_or(Ok(None), |timeout| timeout(operands))?;
    admit(&data.op, operands, host)?;
    let (protocol, db) = (client.preferences.protocol, client.preferences.db);
    let is_ordered = data.is_ordered.is_some_and(|test| test(operands));
    let framing = Framing {
        protocol,
        db,
        is_ordered,
        is_full: is_full_for(&data.op, host),
        ..Framing::default()
    };
    if matches!(data.route, Route::Everywhere(_)) && data.op.name == "script|flush" {
        client.spread_scripts.clear();
    }
    match (only_shard(data, operands, db, host.shards()), data.route) {
        (Ok(home), Route::Channel) => {
            let shard = round.shard_to_publish(home);
            round.send_to(shard, &data.op, framing, operands);
        }
        (Ok(shard), _) => {
            if data.op.name == "watch" {
                transaction::watch(operands, client, round, host)?;
            } else if data.brings_script && (host.shards() > 1 || !data.op.writes()) {
                spread_script(operands.at(0), client, round, host);
            }
            match timeout {
                Some(timeout) => block((&data.op, framing, shard), operands, timeout, round, host)?,
                None => round.send_to(shard, &data.op, framing, operands),
            }
        }
        (Err(error), _) => round.spread(data, framing, operands, error)?,
    }
    if !client.watch.by_key.is_empty() {
        for key in data.op.keys.among(operands) {
            if let Some(&version) = client.watch.by_key.get(&(db, key.to_vec())) {
                round.look_out_for(db.shard_of(key, host.shards()), key, version);
            }
        }
    }
    Ok(())
}

/// Sends a command that may find nothing, and then wait.
fn block(
    sent @ (op, framing, shard): (&'static Operation, Framing, ShardId),
    operands: Args<'_>,
    timeout: Duration,
    round: &mut Round,
    host: &impl Host,
) -> Outcome {
    let (lobby, limit) = (host.lobby(), host.limits().max_blocked_keys);
    if lobby.blocked_keys() + op.keys.among(operands).count() > limit {
        return Err(format!(
            "ERR blocked clients would wait on more than max_blocked_keys ({limit})"
        )
        .into());
    }
    round.send_to(shard, op, framing, operands);
    round.set_errand(shard, Errand::Wait(Wait::new(&lobby.audiences[shard].waiting, framing.db)));
    let deadline = (!timeout.is_zero()).then(|| host.uptime() + timeout);
    round.outstanding = Some(Outstanding::Pop(Blocked::new(sent, operands, deadline)));
    Ok(())
}

/// Subscriptions begin at a place in the order, so they get no message that was published before.
fn subscribe(
    topic: Topic,
    names: Args<'_>,
    client: &mut Client,
    round: &mut Round,
    host: &impl Host,
) -> Outcome {
    let Limits { max_subscriptions: limit, max_subscriber_buffer, .. } = *host.limits();
    let own = client
        .subscriptions
        .get_or_insert_with(|| host.lobby().new_subscriber(max_subscriber_buffer));
    let Some(enrolments) = own.ask(topic, names, limit) else {
        client.subscriptions.take_if(|it| it.is_empty());
        return Err(
            format!("ERR this replica would have more than max_subscriptions ({limit})").into()
        );
    };
    let framing = Framing { protocol: client.preferences.protocol, ..Framing::default() };
    let shards = enrolments.iter().map(|it| it.0);
    round.multicast(shards, (Operation::MOMENT, framing), [].into_iter(), Merge::OnlyError);
    enrolments
        .into_iter()
        .for_each(|(shard, it)| round.set_errand(shard, Errand::Enrol(it.into())));
    round.outstanding = Some(Outstanding::Enrolment);
    Ok(())
}

#[cold]
fn unsubscribe(
    (answer, args): (Answer, Args<'_>),
    departures: Departures,
    protocol: Protocol,
    round: &mut Round,
) {
    if round.may_relay() {
        return postpone(args, round);
    }
    let (shards, framing) =
        (departures.keys().copied(), Framing { protocol, ..Framing::default() });
    round.multicast(shards, (Operation::MOMENT, framing), [].into_iter(), Merge::OnlyError);
    departures.into_iter().for_each(|(shard, it)| round.set_errand(shard, Errand::Leave(it)));
    round.outstanding = Some(Outstanding::Parting(Parting::new(answer, args)));
}

#[cold]
fn postpone(args: Args<'_>, round: &mut Round) {
    round.outstanding = Some(Outstanding::Postponed(KeptArgs::of(args)));
}

/// As on one Redis, a script that has been sent once is to be known wherever EVALSHA goes.
fn spread_script(source: &[u8], client: &mut Client, round: &mut Round, host: &impl Host) {
    let (hash, spread) = (xxhash_rust::xxh3::xxh3_64(source), &mut client.spread_scripts);
    let is_admitted = |op: &&Operation| admit(op, Args { bytes: &[], spans: &[] }, host).is_ok();
    if !spread.contains(&hash)
        && let Some(load) = find_operation(b"script|load", 2).filter(is_admitted)
    {
        spread.truncate(SPREAD_SCRIPTS - 1);
        spread.push_front(hash);
        round.broadcast(load, Framing::default(), [b"eval", source].into_iter(), Merge::Nothing);
    }
}

fn only_pushes(command: &Command) -> Cow<'static, str> {
    let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed";
    format!("ERR Can't execute '{}': {allowed} in this context", command.name).into()
}

fn unsupported(command: &Command) -> Cow<'static, str> {
    format!("ERR {} is not supported by larsm", command.name.to_uppercase()).into()
}

fn unknown(args: Args<'_>, client: &mut Client) -> Cow<'static, str> {
    // A web page can make a browser post to this port, and the body would run as commands.
    client.closing |= args.is(0, "post") || args.is(0, "host:");
    format!("ERR unknown command '{}'", printable(args.at(0))).into()
}
