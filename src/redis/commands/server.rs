//! The commands about the replica and its shards.

use std::time::Duration;

use super::describe;
use super::row::{Group, Local, Route, container, local, read};
use super::syntax::{Outcome, SYNTAX, integer, milliseconds, unsigned};
use crate::lattice::ShardId;
use crate::redis::keyspace::{Call, Chunks, Db, Glob, Served};
use crate::redis::resp::{Args, Replies};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Server", name: "server", commands: &[
    local("info", -1, "[section ...]", "This replica's state and statistics.", info),
    container("config", "This replica's settings.", &[
        local("config|get", -3, "pattern [pattern ...]", "Settings, without secrets.", config),
    ]),
    local("command", -1, "", "Describes these commands.", describe::command).with_subcommands(&[
        local("command|count", 2, "", "Counts them.", describe::command),
        local("command|list", 2, "", "Names them.", describe::command),
        local("command|info", -2, "[name ...]", "Describes some.", describe::command),
        local("command|docs", -2, "[name ...]", "Their summaries.", describe::command),
        local("command|getkeys", -4, "command [argument ...]", "The keys among a command's arguments.", describe::command),
    ]),
    local("time", 1, "", "This replica's clock. In a script, the cluster's.", |it| { time(it.host.unix_time(), it.reply); Ok(()) }),
    local("role", 1, "", "Every replica is a master.", role),
    local("wait", 3, "numreplicas timeout", "Replies at once with the number of other replicas that make a majority, since every acknowledged write is on one.", wait),
    read("larsm.export", 4, "shard id index", "One chunk of a shard's snapshot, for `larsm backup`.", export)
        .routed(Route::Named(exported_shard)).not_for_scripts(),
] };

fn info(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let named = |name: &str| (1..args.len()).any(|index| args.is(index, name));
    let everything = args.len() == 1 || ["all", "default", "everything"].into_iter().any(named);
    let sections = host.info().into_iter().filter(|(title, _)| everything || named(title));
    let sections: Vec<_> = sections.map(|(title, lines)| format!("# {title}\r\n{lines}")).collect();
    reply.verbatim(&sections.join("\r\n"));
    Ok(())
}

fn config(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let patterns: Vec<_> = args.skip(2).iter().map(<[u8]>::to_ascii_lowercase).collect();
    let mut settings = host.settings();
    let mut globs: Vec<_> = patterns.iter().map(|it| Glob::new(it)).collect();
    settings.retain(|(name, _)| globs.iter_mut().any(|it| it.matches(name.as_bytes())));
    globs.iter().try_for_each(Glob::check)?;
    reply.map(settings.len());
    for (name, value) in settings {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}

pub fn time(since_epoch: Duration, reply: &mut Replies<'_>) {
    reply.array(2);
    reply.bulk(since_epoch.as_secs().to_string());
    reply.bulk(since_epoch.subsec_micros().to_string());
}

fn role(Local { reply, .. }: Local<'_, '_>) -> Outcome {
    reply.array(3);
    reply.bulk("master");
    reply.integer(0);
    reply.array(0);
    Ok(())
}

fn wait(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    integer(args.at(1))?;
    milliseconds(args.at(2))?;
    reply.integer(host.replicas() / 2);
    Ok(())
}

fn export_numbers(args: Args<'_>) -> Outcome<[u64; 3]> {
    let number = |index| unsigned(args.at(index)).ok_or(SYNTAX);
    Ok([number(0)?, number(1)?, number(2)?])
}

fn exported_shard(args: Args<'_>, _: Db, shards: u16) -> Outcome<ShardId> {
    let [shard, ..] = export_numbers(args)?;
    if shard < shards.into() { Ok(ShardId(shard as u16)) } else { Err(SYNTAX) }
}

fn export(call: &mut Call<'_, '_>) -> Served {
    let ([_, id, index], data) = (export_numbers(call.args)?, call.data);
    call.all_keys()?;
    match data.exports.borrow_mut().chunk(
        || Box::new(Chunks::of(data)),
        id,
        index,
        call.times.local_ms,
    ) {
        Ok(chunk) => call.reply.bulk_or_null(chunk.as_deref()),
        Err(message) => call.reply.error(message),
    }
    Ok(())
}
