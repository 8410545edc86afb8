//! The commands that a script calls.

use std::time::Duration;

use crate::lattice::ShardId;
use crate::redis::commands::context::REDIS_VERSION;
use crate::redis::commands::routing::only_shard;
use crate::redis::commands::row::{Action, Route, Table};
use crate::redis::commands::server::time;
use crate::redis::commands::syntax::{CROSS_SHARD, Outcome, database};
use crate::redis::keyspace::{self, Access, Call, Db, Editor, Operation, Served, Stop, Terms};
use crate::redis::resp::{Args, Replies};
use crate::redis::script::{Interrupted, Invocation, Script, Server};

/// About what the quickest command takes.
const STEPS_OF_A_CALL: u64 = 60;
/// So that a pipeline cannot multiply the time for which one script may hold up its shard.
const SCRIPTS_WORTH_OF_A_JOB: u64 = 2;

const NOT_ALLOWED: &str = "ERR This Redis command is not allowed from script";
const READ_ONLY: &str = "ERR Write commands are not allowed from read-only scripts.";
const FULL: &str = "OOM command not allowed when used memory > 'maxmemory'.";

/// What a shard runs for a script's command, unless the script may not call it there.
fn resolve(
    table: &'static Table,
    args: Args<'_>,
    db: Db,
    (shard, shards): (ShardId, u16),
) -> Outcome<&'static Operation> {
    let command = table.find(args.at(0)).ok_or("ERR Unknown Redis command called from script")?;
    let command =
        command.resolve(args).map_err(|error| match error.starts_with("ERR unknown") {
            true => NOT_ALLOWED,
            false => "ERR Wrong number of args calling Redis command from script",
        })?;
    let (Action::Data(data), operands) = (&command.action, args.skip(1)) else {
        return Err(NOT_ALLOWED.into());
    };
    if !data.is_for_scripts {
        return Err(NOT_ALLOWED.into());
    }
    data.check.map_or(Ok(()), |check| check(operands))?;
    if data.timeout.map_or(Ok(None), |timeout| timeout(operands))?.is_some()
        && command.name.starts_with("xread")
    {
        let name = command.name;
        return Err(
            format!("ERR {name} command is not allowed with BLOCK option from scripts").into()
        );
    }
    let is_here =
        matches!(data.route, Route::Channel) || only_shard(data, operands, db, shards)? == shard;
    if is_here { Ok(&data.op) } else { Err(CROSS_SHARD) }
}

pub fn require_steps(used: u64, terms: &Terms) -> Served {
    if used < SCRIPTS_WORTH_OF_A_JOB * terms.max_script_steps {
        return Ok(());
    }
    Err("ERR the scripts before it in its pipeline took twice max_script_steps, so this one did not run".into())
}

/// Returns the steps that it took, and whether it has replied.
pub fn run(
    script: &Script,
    [keys, arguments]: [Args<'_>; 2],
    (terms, seed): (&Terms, u64),
    server: &mut dyn Server,
    reply: &mut Replies<'_>,
) -> (u64, bool) {
    let Terms { max_script_steps: mut left, max_script_memory: max_memory, max_reply_size, .. } =
        *terms;
    let invocation =
        Invocation { keys, arguments, seed, steps: &mut left, max_memory, max_reply_size };
    let has_replied = script.run(invocation, server, reply).is_ok();
    (terms.max_script_steps - left, has_replied)
}

/// Answers the commands that a connection would, as far as every replica can do so alike.
fn answer_locally(
    args: Args<'_>,
    db: &mut Db,
    now_ms: u64,
    reply: &mut Replies<'_>,
) -> Outcome<bool> {
    let is = |name, count| args.len() == count && args.is(0, name);
    match () {
        () if is("time", 1) => time(Duration::from_millis(now_ms), reply),
        () if is("ping", 1) => reply.simple("PONG"),
        () if is("ping", 2) || is("echo", 2) => reply.bulk(args.at(1)),
        () if is("select", 2) => {
            *db = database(args.at(1))?;
            reply.ok();
        }
        () if args.is(0, "info") => {
            reply.verbatim(&format!("# Server\r\nredis_version:{REDIS_VERSION}\r\n"))
        }
        () => return Ok(false),
    }
    Ok(true)
}

/// Returns the steps that were spent on the reply so far, which began at `start`.
fn replace_with_error(reply: &mut Replies<'_>, start: usize, stop: &Stop) -> usize {
    let wasted = reply.out.len() - start;
    reply.out.truncate(start);
    reply.error(stop.text());
    wasted / 16
}

/// A script that every replica runs.
pub struct Writing<'a, 'd, 't> {
    pub table: &'static Table,
    pub keys: &'a mut Editor<'d, 't>,
    pub may_write: bool,
    pub may_add: bool,
}

impl Writing<'_, '_, '_> {
    fn admit(&mut self, op: &Operation, operands: Args<'_>) -> Served {
        let Terms { max_key_size, max_value_size, .. } = self.keys.terms;
        let too_large = |setting, limit| {
            Stop::Error(format!("ERR the request exceeds {setting} ({limit})").into())
        };
        if !self.may_write {
            return Err(READ_ONLY.into());
        } else if op.access == Access::Adds && !self.may_add {
            return Err(FULL.into());
        } else if op.keys.among(operands).any(|key| key.len() > max_key_size) {
            return Err(too_large("max_key_size", max_key_size));
        } else if operands.iter().any(|it| it.len() > max_value_size) {
            return Err(too_large("max_value_size", max_value_size));
        } else if op.access == Access::Adds {
            self.keys.spend(operands.iter().map(<[u8]>::len).sum())?;
        }
        // As in Redis, a script that has begun to write is not stopped halfway for lack of memory.
        self.may_add = true;
        Ok(())
    }

    fn serve(&mut self, command: Args<'_>, reply: &mut Replies<'_>) -> Served {
        let (now_ms, operands, start) = (self.keys.now_ms(), command.skip(1), reply.out.len());
        if answer_locally(command, &mut self.keys.db, now_ms, reply)? {
            return Ok(());
        }
        match resolve(self.table, command, self.keys.db, self.keys.place())? {
            op @ &Operation { execute: Some(execute), .. } => {
                self.admit(op, operands)?;
                keyspace::run(execute, operands, self.keys, reply);
                // The count of receivers is not the same on every replica.
                if matches!(op.name, "publish" | "spublish") && reply.out.get(start) == Some(&b':')
                {
                    reply.out.truncate(start);
                    reply.integer(0);
                }
                Ok(())
            }
            op => self.keys.look(operands, reply, op.prepare.ok_or(NOT_ALLOWED)?),
        }
    }
}

impl Server for Writing<'_, '_, '_> {
    fn permits(&mut self, command: Args<'_>) -> Option<bool> {
        self.table.find(command.at(0)).map(|_| true)
    }

    fn call(&mut self, command: Args<'_>, reply: &mut Replies<'_>) -> Result<u64, Interrupted> {
        let start = reply.out.len();
        self.keys.take_work();
        if let Err(stop) = self.serve(command, reply) {
            self.keys.charge(replace_with_error(reply, start, &stop));
        }
        Ok(self.keys.take_work().saturating_add(STEPS_OF_A_CALL))
    }
}

/// A script that only its own replica runs.
pub struct Reading<'a, 'c, 'e> {
    pub table: &'static Table,
    pub call: &'a mut Call<'c, 'e>,
    pub db: Db,
    /// Why it was interrupted. It then runs again from its start.
    pub stop: Stop,
}

impl Reading<'_, '_, '_> {
    fn serve(&mut self, command: Args<'_>, reply: &mut Replies<'_>, work: &mut u64) -> Served {
        if answer_locally(command, &mut self.db, self.call.times.now_ms, reply)? {
            return Ok(());
        }
        let op =
            resolve(self.table, command, self.db, (self.call.data.shard, self.call.data.shards()))?;
        let read = op.prepare.filter(|_| !op.writes()).ok_or(READ_ONLY)?;
        let (served, charged) = self.call.nest((self.db, command.skip(1)), reply, read);
        *work = charged;
        served
    }
}

impl Server for Reading<'_, '_, '_> {
    fn permits(&mut self, command: Args<'_>) -> Option<bool> {
        self.table.find(command.at(0)).map(|_| true)
    }

    fn call(&mut self, command: Args<'_>, reply: &mut Replies<'_>) -> Result<u64, Interrupted> {
        let (start, mut work) = (reply.out.len(), 0);
        match self.serve(command, reply, &mut work) {
            Ok(()) => {}
            Err(stop @ (Stop::Wait | Stop::Order)) => {
                self.stop = stop;
                return Err(Interrupted);
            }
            Err(stop) => work = work.saturating_add(replace_with_error(reply, start, &stop) as u64),
        }
        Ok(work.saturating_add(STEPS_OF_A_CALL))
    }
}
