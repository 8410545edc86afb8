//! Lua scripts.

mod bridge;
mod compiled;

use std::rc::Rc;

use super::row::Route::Everywhere;
use super::row::{Command, Group, Merge, Table, change, container, local, read, write};
use super::syntax::{Outcome, integer};
use crate::redis::keyspace::{Call, Edit, Keys, Scope, ScriptId, Served, Stop, Stored};
use crate::redis::resp::{Args, Replies};
use crate::redis::script::{Digest, Script};
use bridge::{Reading, Writing};

/// The commands that scripts can call. Their table holds these rows too.
pub trait Callable: Sized {
    fn table() -> &'static Table;

    #[rustfmt::skip]
    const GROUP: Group = Group { title: "Scripts", name: "scripting", commands: &[
        script(change("eval", -3, "script numkeys [key ...] [arg ...]", "Runs a Lua script atomically, in the shard of its keys.", eval::<Self>)).bringing_script(),
        script(change("evalsha", -3, "sha1 numkeys [key ...] [arg ...]", "The same, for a script that was sent before, through any replica.", evalsha::<Self>)),
        script(read("eval_ro", -3, "script numkeys [key ...] [arg ...]", "EVAL for a script that only reads. It runs on one replica.", eval_ro::<Self>)).bringing_script(),
        script(read("evalsha_ro", -3, "sha1 numkeys [key ...] [arg ...]", "The same, for EVALSHA.", evalsha_ro::<Self>)),
        container("script", "The scripts that the cluster knows.", &[
            everywhere(write("script|load", 3, "script", "Makes a script known, and gives its SHA-1.", load), Merge::Same),
            everywhere(read("script|exists", -3, "sha1 [sha1 ...]", "Whether each is known.", exists), Merge::Least),
            everywhere(change("script|flush", -2, "[ASYNC|SYNC]", "Forgets them all.", flush), Merge::Ok).checked(flush_mode),
            local("script|kill", 2, "", "Replies NOTBUSY: `max_script_steps` ends a script that runs too long.", |_| Err(NOT_BUSY.into())),
        ]),
    ] };
}

const NOT_BUSY: &str = "NOTBUSY No scripts in execution right now.";
const UNKNOWN: &str = "NOSCRIPT No matching script. Please use EVAL.";
const WOULD_WRITE: &str = "ERR Can not execute a script with write flag using *_ro command.";
const FULL: &str =
    "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'";

const fn script(command: Command) -> Command {
    let command = command.checked(|args| keys_and_arguments(args).map(drop));
    command.on(Keys::Counted(1)).reaching(Scope::Script).not_for_scripts()
}

const fn everywhere(command: Command, merge: Merge) -> Command {
    command.routed(Everywhere(merge)).not_for_scripts()
}

fn keys_and_arguments(args: Args<'_>) -> Outcome<[Args<'_>; 2]> {
    let rest = args.skip(2);
    match usize::try_from(integer(args.at(1))?) {
        Ok(count) if count <= rest.len() => Ok([rest.take(count), rest.skip(count)]),
        Ok(_) => Err("ERR Number of keys can't be greater than number of args".into()),
        Err(_) => Err("ERR Number of keys can't be negative".into()),
    }
}

fn id_of(source: &[u8]) -> ScriptId {
    ScriptId(Digest::of(source).0)
}

fn named(text: &[u8]) -> Option<ScriptId> {
    Digest::parse(text).map(|it| ScriptId(it.0))
}

/// Only a script that compiles is kept.
fn keep(
    edit: &mut Edit<'_, '_, '_>,
    source: &[u8],
    was_loaded: bool,
) -> Served<(ScriptId, Rc<Script>)> {
    let id = id_of(source);
    let script = compiled::get(id, source, &mut edit.keys.script_use)?;
    edit.keys.keep_script(Stored { id, was_loaded, source });
    Ok((id, script))
}

fn eval<C: Callable>(edit: &mut Edit<'_, '_, '_>) -> Served {
    bridge::require_steps(edit.keys.script_use.steps, &edit.keys.terms)?;
    let (_, script) = keep(edit, edit.args.at(0), false)?;
    run_writing(edit, &script, C::table())
}

fn evalsha<C: Callable>(edit: &mut Edit<'_, '_, '_>) -> Served {
    bridge::require_steps(edit.keys.script_use.steps, &edit.keys.terms)?;
    let id = named(edit.args.at(0)).ok_or(UNKNOWN)?;
    let source = Rc::clone(edit.keys.script(id).ok_or(UNKNOWN)?);
    let script = compiled::get(id, &source, &mut edit.keys.script_use)?;
    run_writing(edit, &script, C::table())
}

fn run_writing(
    Edit { args, reply, keys }: &mut Edit<'_, '_, '_>,
    script: &Script,
    table: &'static Table,
) -> Served {
    let flags = script.flags();
    if keys.is_full && flags.has_shebang && !flags.allow_oom && !flags.no_writes {
        return Err(FULL.into());
    }
    let (terms, seed, may_add) = (keys.terms, keys.chance.any(), !keys.is_full || flags.allow_oom);
    let server = &mut Writing { table, keys, may_write: !flags.no_writes, may_add };
    let (used, _) = bridge::run(script, keys_and_arguments(*args)?, (&terms, seed), server, reply);
    keys.script_use.steps += used;
    Ok(())
}

fn eval_ro<C: Callable>(call: &mut Call<'_, '_>) -> Served {
    run_reading(call, id_of(call.args.at(0)), call.args.at(0), C::table())
}

fn evalsha_ro<C: Callable>(call: &mut Call<'_, '_>) -> Served {
    let id = named(call.args.at(0)).ok_or(UNKNOWN)?;
    run_reading(call, id, call.data.scripts.get(id).ok_or(UNKNOWN)?, C::table())
}

fn run_reading(
    call: &mut Call<'_, '_>,
    id: ScriptId,
    source: &[u8],
    table: &'static Table,
) -> Served {
    call.all_keys()?;
    let (terms, seed, operands) = (call.terms, call.chance().any(), keys_and_arguments(call.args)?);
    bridge::require_steps(call.script_use().steps, terms)?;
    let script = compiled::get(id, source, call.script_use())?;
    if script.flags().has_shebang && !script.flags().no_writes {
        return Err(WOULD_WRITE.into());
    }
    let (mut out, protocol) = (std::mem::take(call.reply.out), call.reply.protocol);
    let server = &mut Reading { table, db: call.db, call, stop: Stop::Wait };
    let reply = &mut Replies { out: &mut out, protocol };
    let (used, has_ended) = bridge::run(&script, operands, (terms, seed), server, reply);
    let stop = std::mem::replace(&mut server.stop, Stop::Wait);
    *call.reply.out = out;
    call.script_use().steps += used;
    if has_ended { Ok(()) } else { Err(stop) }
}

/// A connection also sends this by itself, for EVAL, with another first argument.
fn load(edit: &mut Edit<'_, '_, '_>) -> Served {
    let (id, _) = keep(edit, edit.args.at(1), edit.args.is(0, "load"))?;
    edit.reply.bulk(Digest(id.0).to_string());
    Ok(())
}

fn exists(call: &mut Call<'_, '_>) -> Served {
    call.reply.array(call.args.len() - 1);
    for text in call.args.skip(1).iter() {
        call.reply
            .integer(u8::from(named(text).is_some_and(|id| call.data.scripts.get(id).is_some())));
    }
    Ok(())
}

fn flush_mode(args: Args<'_>) -> Outcome {
    let is_known =
        args.len() == 1 || args.len() == 2 && (args.is(1, "sync") || args.is(1, "async"));
    if is_known { Ok(()) } else { Err("ERR SCRIPT FLUSH only support SYNC|ASYNC option".into()) }
}

fn flush(edit: &mut Edit<'_, '_, '_>) -> Served {
    edit.keys.forget_scripts();
    edit.reply.ok();
    Ok(())
}
