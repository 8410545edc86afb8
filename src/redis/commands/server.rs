//! The commands about the replica and its shards.

use super::describe;
use super::row::{Group, Local, Route, local, read};
use super::syntax::{Outcome, SYNTAX, unsigned};
use crate::lattice::ShardId;
use crate::redis::keyspace::{Call, Chunks, Db, Served, glob_matches};
use crate::redis::resp::Args;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Server", name: "server", commands: &[
    local("info", -1, "[section ...]", "This replica's state and statistics.", info),
    local("config", -2, "GET pattern [pattern ...]", "Settings, without secrets.", config).with_subcommands(&[("get", -3)]),
    local("command", -1, "[COUNT|LIST|INFO name ...|DOCS name ...|GETKEYS command ...]", "Describes these commands.", describe::command)
        .with_subcommands(&[("count", 2), ("list", 2), ("info", -2), ("docs", -2), ("getkeys", -4)]),
    read("larsm.export", 4, "shard id index", "One chunk of a shard's snapshot, for `larsm backup`.", export)
        .routed(Route::Named(exported_shard)),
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
    settings
        .retain(|(name, _)| patterns.iter().any(|pattern| glob_matches(pattern, name.as_bytes())));
    reply.map(settings.len());
    for (name, value) in settings {
        reply.bulk(name);
        reply.bulk(value);
    }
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
