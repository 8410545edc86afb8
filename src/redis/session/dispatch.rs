//! From a parsed request to a reply or a shard: look up, check, route.

use std::borrow::Cow;

use super::connection::Client;
use super::round::Round;
use super::table::{self, Action, Command, Route};
use super::{Host, syntax};
use crate::base::printable;
use crate::lattice::ShardId;
use crate::redis::keyspace::Op;
use crate::redis::resp::{Args, Replies};

pub type Outcome<T = ()> = Result<T, Cow<'static, str>>;

#[inline]
pub fn run(args: Args<'_>, client: &mut Client, round: &mut Round, host: &impl Host) {
    if !args.is_empty()
        && let Err(error) = try_run(args, client, round, host)
    {
        // As in Redis, an EXEC that is turned away still ends its transaction.
        let aborts = args.is(0, "exec");
        client.in_refused_multi &= !aborts;
        let prefix = if aborts { "EXECABORT Transaction discarded because of: " } else { "" };
        round.reply(client.protocol, |reply| reply.error(format_args!("{prefix}{error}")));
    }
}

#[inline]
fn try_run(args: Args<'_>, client: &mut Client, round: &mut Round, host: &impl Host) -> Outcome {
    let Some(command) = table::find(args.at(0)) else { return Err(unknown(args, client)) };
    if !command.takes(args.len()) {
        return Err(wrong_arity(command.name));
    }
    if !client.authenticated && !command.is_allowed_before_auth() {
        return Err("NOAUTH Authentication required.".into());
    }
    if client.in_refused_multi && !matches!(command.name, "exec" | "discard" | "reset" | "quit") {
        return Err(
            "ERR not run, because it is inside a MULTI, which needs consensus; send DISCARD".into(),
        );
    }
    match command.action {
        Action::Data { route, parse, .. } => {
            let (op, operands) = parse(args)?;
            admit(command, op, args, host)?;
            send(route, op, operands, client, round, host);
        }
        Action::Scan(kind) => {
            let (shard, op, pattern) = syntax::scan(args, kind, host.shards())?;
            admit(command, op, args, host)?;
            round.send(
                shard,
                op,
                client.protocol,
                kind.map(|_| args.at(1)).into_iter().chain([&*pattern]),
            );
        }
        Action::Export => {
            let (shard, op) = syntax::export(args, host.shards())?;
            round.send(shard, op, client.protocol, []);
        }
        Action::Connection(handler) => {
            local(round, client, |client, reply| handler(args, client, host, reply))
        }
        Action::Refused(instead) => {
            client.in_refused_multi |= command.name == "multi";
            return Err(syntax::needs_consensus(&command.name.to_uppercase(), instead));
        }
    }
    Ok(())
}

fn local(
    round: &mut Round,
    client: &mut Client,
    handler: impl FnOnce(&mut Client, &mut Replies<'_>) -> Outcome,
) {
    round.reply(client.protocol, |reply| {
        handler(client, reply).unwrap_or_else(|error| reply.error(error))
    });
}

#[inline]
fn admit(command: &Command, op: Op, args: Args<'_>, host: &impl Host) -> Outcome {
    let limit = host.limits().max_key_size;
    if command.keys.among(args).any(|key| key.len() > limit) {
        Err(format!("ERR the key exceeds max_key_size ({limit})").into())
    } else if op.writes() && host.is_read_only() {
        Err("READONLY this replica was started with --read-only; nothing was changed".into())
    } else if op.adds_data() && host.is_out_of_memory() {
        Err("OOM command not allowed when used memory > max_memory".into())
    } else if op.adds_data() && host.is_out_of_disk() {
        Err("OOM command not allowed when the disk is full; delete keys or free space".into())
    } else {
        Ok(())
    }
}

#[inline]
fn send(
    route: Route,
    op: Op,
    operands: syntax::Operands<'_>,
    client: &Client,
    round: &mut Round,
    host: &impl Host,
) {
    let syntax::Operands { args, skipped } = operands;
    match route {
        Route::Key => {
            let operands = args.take(1).iter().chain(args.skip(1 + skipped).iter());
            let shard = ShardId::of_key(args.at(0), host.shards());
            round.send_from(shard, op, client.protocol, args.bytes, operands);
        }
        Route::Scatter(width, merge) => round.scatter(op, client.protocol, args, width, merge),
        Route::Broadcast(merge) => round.broadcast(op, client.protocol, args, merge),
    }
}

pub fn wrong_arity(name: &str) -> Cow<'static, str> {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

fn unknown(args: Args<'_>, client: &mut Client) -> Cow<'static, str> {
    // A web page can make a browser post to this port, and the body would run as commands.
    client.closing |= args.is(0, "post") || args.is(0, "host:");
    format!("ERR unknown command '{}'", printable(args.at(0))).into()
}
