//! `redis`: commands and replies.

use std::mem;

use super::module::{Member, Module};
use crate::redis::resp::{Args, Protocol, Replies, Span};
use crate::redis::script::digest::Digest;
use crate::redis::script::from_reply;
use crate::redis::script::heap::{Fault, Outcome, Value, Word};
use crate::redis::script::number::{EXACT_DIGITS, until_nul};
use crate::redis::script::vm::Machine;

const STEPS_FOR_COMMAND: usize = 8;
const REPLICATE_TO_ALL: i32 = 3;
const HIGHEST_LOG_LEVEL: i32 = 3;
/// Of a reply's buffer, between commands.
const SPARE_BYTES: usize = 1 << 16;

pub const MODULE: Module = Module {
    name: "redis",
    functions: &[
        ("call", call),
        ("pcall", pcall),
        ("acl_check_cmd", acl_check_cmd),
        // No debugger is ever attached, and these two do the same in Redis without one.
        ("breakpoint", |lua| lua.give(false)),
        ("debug", |_| Ok(())),
        ("error_reply", error_reply),
        ("log", log),
        ("replicate_commands", |lua| lua.give(true)),
        ("set_repl", set_repl),
        ("setresp", setresp),
        ("sha1hex", sha1hex),
        ("status_reply", status_reply),
    ],
    constants: &[
        ("LOG_DEBUG", Member::Number(0.0)),
        ("LOG_VERBOSE", Member::Number(1.0)),
        ("LOG_NOTICE", Member::Number(2.0)),
        ("LOG_WARNING", Member::Number(HIGHEST_LOG_LEVEL as f64)),
        ("REPL_NONE", Member::Number(0.0)),
        ("REPL_AOF", Member::Number(1.0)),
        ("REPL_SLAVE", Member::Number(2.0)),
        ("REPL_REPLICA", Member::Number(2.0)),
        ("REPL_ALL", Member::Number(REPLICATE_TO_ALL as f64)),
        ("REDIS_VERSION", Member::Text("7.0.15")),
        ("REDIS_VERSION_NUM", Member::Number(0x07_00_0f as f64)),
    ],
};

/// An error as Redis throws its own: a table, and no position.
fn refusal(lua: &mut Machine<'_>, message: &str) -> Fault {
    match from_reply::error_table(lua, format!("ERR {message}").as_bytes()) {
        Ok(error) => Fault::Error(error.into()),
        Err(fault) => fault,
    }
}

fn give_error(lua: &mut Machine<'_>, outcome: Outcome) -> Outcome {
    match outcome {
        Err(Fault::Error(error)) => lua.give(error),
        outcome => outcome,
    }
}

/// Leaves the command in the machine's buffer, which the caller must clear.
fn gather_command(lua: &mut Machine<'_>) -> Outcome {
    if lua.argument_count() == 0 {
        return Err(refusal(lua, "Please specify at least one argument for this redis lib call"));
    }
    lua.charge(STEPS_FOR_COMMAND + lua.argument_count())?;
    lua.spans.clear();
    for position in 1..=lua.argument_count() {
        let (start, argument) = (lua.buffer.len(), lua.argument(position));
        if !lua.heap.add_text(&mut lua.buffer, argument, EXACT_DIGITS)? {
            lua.buffer.clear();
            return Err(refusal(
                lua,
                "Lua redis lib command arguments must be strings or integers",
            ));
        }
        lua.spans.push(Span::new(start, lua.buffer.len() - start));
    }
    // A span cannot reach further.
    if u32::try_from(lua.buffer.len()).is_ok() { Ok(()) } else { Err(Fault::OutOfMemory) }
}

fn call(lua: &mut Machine<'_>) -> Outcome {
    gather_command(lua)?;
    let mut reply = mem::take(&mut lua.reply);
    let steps = lua.server.call(
        Args { bytes: &lua.buffer, spans: &lua.spans },
        &mut Replies { out: &mut reply, protocol: lua.settings.protocol },
    );
    lua.buffer.clear();
    lua.charge(steps.map_err(|_| Fault::Interrupted)?.try_into().unwrap_or(usize::MAX))?;
    lua.meter().write_scratch(reply.len())?;
    let (value, is_error) = (from_reply::read(lua, &reply)?, reply.starts_with(b"-"));
    reply.clear();
    reply.shrink_to(SPARE_BYTES);
    lua.reply = reply;
    if is_error { Err(Fault::Error(value)) } else { lua.give(value) }
}

fn pcall(lua: &mut Machine<'_>) -> Outcome {
    let outcome = call(lua);
    give_error(lua, outcome)
}

fn acl_check_cmd(lua: &mut Machine<'_>) -> Outcome {
    gather_command(lua)?;
    let verdict = lua.server.permits(Args { bytes: &lua.buffer, spans: &lua.spans });
    lua.buffer.clear();
    match verdict {
        Some(is_permitted) => lua.give(is_permitted),
        None => Err(refusal(lua, "Invalid command passed to redis.acl_check_cmd()")),
    }
}

/// Gives an error, and does not throw it, unless there is just one argument, a string.
fn reply_from_text(lua: &mut Machine<'_>, make: fn(&mut Machine<'_>) -> Outcome) -> Outcome {
    if lua.argument_count() == 1 && matches!(lua.argument(1), Value::Text(_)) {
        return make(lua);
    }
    let fault = refusal(lua, "wrong number or type of arguments");
    give_error(lua, Err(fault))
}

fn error_reply(lua: &mut Machine<'_>) -> Outcome {
    reply_from_text(lua, |lua| {
        let text = lua.text_argument(1)?;
        let error =
            from_reply::error_table(lua, until_nul(text.strip_prefix(b"-").unwrap_or(&text)))?;
        lua.give(error)
    })
}

fn status_reply(lua: &mut Machine<'_>) -> Outcome {
    reply_from_text(lua, |lua| {
        let status = lua.heap.record(Word::Ok, lua.argument(1))?;
        lua.give(status)
    })
}

fn sha1hex(lua: &mut Machine<'_>) -> Outcome {
    if lua.argument_count() != 1 {
        return Err(refusal(lua, "wrong number of arguments"));
    }
    let text = lua.text_from(lua.argument(1))?.unwrap_or_default();
    lua.charge(150 + text.len() / 2)?;
    lua.give_text(Digest::of(&text).to_string().as_bytes())
}

fn first_number(lua: &mut Machine<'_>) -> Outcome<Option<i32>> {
    Ok(lua.number_from(lua.argument(1))?.map(|number| number as i32))
}

/// The message is dropped, as it would be written on every replica, and again on each replay.
fn log(lua: &mut Machine<'_>) -> Outcome {
    let problem = match first_number(lua)? {
        _ if lua.argument_count() < 2 => "redis.log() requires two arguments or more.",
        Some(0..=HIGHEST_LOG_LEVEL) => return Ok(()),
        Some(_) => "Invalid debug level.",
        None => "First argument must be a number (log level).",
    };
    Err(refusal(lua, problem))
}

fn set_repl(lua: &mut Machine<'_>) -> Outcome {
    let problem = match first_number(lua)?.unwrap_or(0) {
        _ if lua.argument_count() != 1 => "redis.set_repl() requires two arguments.",
        REPLICATE_TO_ALL => return Ok(()),
        0..REPLICATE_TO_ALL => "Only REPL_ALL is supported, because every replica runs the script.",
        _ => "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
    };
    Err(refusal(lua, problem))
}

fn setresp(lua: &mut Machine<'_>) -> Outcome {
    lua.settings.protocol = match first_number(lua)? {
        _ if lua.argument_count() != 1 => {
            return Err(refusal(lua, "redis.setresp() requires one argument."));
        }
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        _ => return Err(refusal(lua, "RESP version must be 2 or 3.")),
    };
    Ok(())
}
