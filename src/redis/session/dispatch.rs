//! From a parsed request to a reply or a shard: look up, check, route.

use std::borrow::Cow;

use super::round::Round;
use crate::base::printable;
use crate::lattice::ShardId;
use crate::redis::commands::{
    Action, Client, Command, Host, Local, Outcome, Route, TABLE, needs_consensus, wrong_arity,
};
use crate::redis::keyspace::{Access, Operation};
use crate::redis::resp::Args;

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
    let Some(command) = TABLE.find(args.at(0)) else { return Err(unknown(args, client)) };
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
        Action::Data { op, check, route } => {
            let (operands, protocol, shards) = (args.skip(1), client.protocol, host.shards());
            check.map_or(Ok(()), |check| check(operands))?;
            admit(command, op, args, host)?;
            match route {
                Route::Key => {
                    round.send_to(ShardId::of_key(args.at(1), shards), op, protocol, operands)
                }
                Route::Named(pick) => {
                    round.send_to(pick(operands, shards)?, op, protocol, operands)
                }
                Route::Scatter(width, merge) => round.scatter(op, protocol, operands, width, merge),
                Route::Broadcast(merge) => round.broadcast(op, protocol, operands, merge),
            }
        }
        Action::Connection(answer) => round.reply(client.protocol, |reply| {
            let answered = answer(Local { args, reply, client, host, table: &TABLE });
            answered.unwrap_or_else(|error| reply.error(error));
        }),
        Action::Refused(instead) => {
            client.in_refused_multi |= command.name == "multi";
            return Err(needs_consensus(&command.name.to_uppercase(), instead));
        }
    }
    Ok(())
}

#[inline]
fn admit(command: &Command, op: Operation, args: Args<'_>, host: &impl Host) -> Outcome {
    let limit = host.limits().max_key_size;
    if command.keys.among(args).any(|key| key.len() > limit) {
        Err(format!("ERR the key exceeds max_key_size ({limit})").into())
    } else if op.writes() && host.is_read_only() {
        Err("READONLY this replica was started with --read-only; nothing was changed".into())
    } else if op.access == Access::Adds && host.is_out_of_memory() {
        Err("OOM command not allowed when used memory > max_memory".into())
    } else if op.access == Access::Adds && host.is_out_of_disk() {
        Err("OOM command not allowed when the disk is full; delete keys or free space".into())
    } else if op.access == Access::Deletes && !host.can_log_deletes() {
        Err("OOM the disk is full, with no room even to log a delete; free space, or FLUSHALL"
            .into())
    } else {
        Ok(())
    }
}

fn unknown(args: Args<'_>, client: &mut Client) -> Cow<'static, str> {
    // A web page can make a browser post to this port, and the body would run as commands.
    client.closing |= args.is(0, "post") || args.is(0, "host:");
    format!("ERR unknown command '{}'", printable(args.at(0))).into()
}
