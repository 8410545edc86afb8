//! From a parsed request to a reply or a shard: look up, check, route.

use std::borrow::Cow;

use super::round::Round;
use super::routing::{admit, only_shard};
use super::transaction;
use crate::base::printable;
use crate::redis::commands::{
    Action, Client, Command, Data, Host, Local, Outcome, Route, TABLE, Watch, wrong_arity,
};
use crate::redis::keyspace::Framing;
use crate::redis::resp::Args;

#[inline]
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

#[inline]
fn try_run(args: Args<'_>, client: &mut Client, round: &mut Round, host: &impl Host) -> Outcome {
    let Some(command) = TABLE.find(args.at(0)) else { return Err(unknown(args, client)) };
    if !command.takes(args.len()) {
        return Err(wrong_arity(command.name));
    }
    if !client.authenticated && !command.is_allowed_before_auth() {
        return Err("NOAUTH Authentication required.".into());
    }
    command.check_subcommand(args)?;
    let protocol = client.preferences.protocol;
    match (&command.action, &mut client.queue) {
        (Action::Unsupported, _) => return Err(unsupported(command)),
        (_, Some(queue)) if command.is_queued() => {
            transaction::enqueue(queue, command, args, host)?;
            round.reply(protocol, |reply| reply.simple("QUEUED"));
        }
        (Action::Data(_), Some(_)) => {
            round.reply(protocol, |reply| reply.error("ERR WATCH inside MULTI is not allowed"));
        }
        (Action::Data(data), None) => send(data, args.skip(1), client, round, host)?,
        (Action::Connection(answer), _) => round.reply(protocol, |reply| {
            let answered = answer(Local { args, reply, client, host, table: &TABLE });
            answered.unwrap_or_else(|error| reply.error(error));
        }),
        (Action::Exec, _) => transaction::exec(client, round, host),
    }
    Ok(())
}

#[inline]
fn send(
    data: &'static Data,
    operands: Args<'_>,
    client: &mut Client,
    round: &mut Round,
    host: &impl Host,
) -> Outcome {
    data.check.map_or(Ok(()), |check| check(operands))?;
    admit(&data.op, operands, host)?;
    let (protocol, db) = (client.preferences.protocol, client.preferences.db);
    let is_ordered = data.is_ordered.is_some_and(|test| test(operands));
    let framing = Framing { protocol, db, is_ordered, is_queued: false };
    match (only_shard(data, operands, db, host.shards()), data.route) {
        (Ok(shard), _) => {
            if data.op.name == "watch" {
                transaction::watch(operands, client, round, host)?;
            }
            round.send_to(shard, &data.op, framing, operands);
        }
        (Err(_), Route::Scatter(width, merge)) => {
            round.scatter(&data.op, framing, operands, width, merge)
        }
        (Err(_), Route::Database(merge) | Route::Everywhere(merge)) => {
            round.broadcast(&data.op, framing, operands, merge);
        }
        (Err(error), Route::Keys | Route::Named(_)) => return Err(error),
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

fn unsupported(command: &Command) -> Cow<'static, str> {
    format!("ERR {} is not supported by larsm", command.name.to_uppercase()).into()
}

fn unknown(args: Args<'_>, client: &mut Client) -> Cow<'static, str> {
    // A web page can make a browser post to this port, and the body would run as commands.
    client.closing |= args.is(0, "post") || args.is(0, "host:");
    format!("ERR unknown command '{}'", printable(args.at(0))).into()
}
