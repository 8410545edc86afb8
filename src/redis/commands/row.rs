//! What the table says of a command, and the table itself.

use super::context::{Client, Host};
use super::syntax::{Outcome, subcommand, wrong_arity};
use crate::lattice::ShardId;
use crate::redis::keyspace::{Access, Db, Execute, Keys, Operation, Prepare};
use crate::redis::resp::{Args, Replies};

pub struct Command {
    pub name: &'static str,
    /// Counts the name. A negative number means at least that many.
    pub arity: i32,
    pub keys: Keys,
    #[cfg_attr(not(feature = "internals"), expect(dead_code, reason = "for the reference page"))]
    pub syntax: &'static str,
    pub summary: &'static str,
    pub action: Action,
    /// Each with its arity, which counts both names.
    pub subcommands: &'static [(&'static str, i32)],
}

/// How the replies of several shards make one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    Sum,
    Ok,
    /// Arrays, end to end.
    Concatenate,
    /// Arrays, back in the order of the keys.
    Interleave,
    /// Any that is not null.
    Any,
}

/// Which shards serve a command.
#[derive(Clone, Copy)]
pub enum Route {
    /// The one that holds all its keys.
    Keys,
    /// Each key's own shard gets it, as one of this many arguments.
    Scatter(usize, Merge),
    /// Those that hold part of the connection's database.
    Database(Merge),
    Everywhere(Merge),
    /// The one that its arguments name, given the connection's database and the number of shards.
    Named(fn(Args<'_>, Db, u16) -> Outcome<ShardId>),
}

/// Finds what is wrong with the arguments after the name, before any shard is troubled.
type Check = fn(Args<'_>) -> Outcome;
type Answer = fn(Local<'_, '_>) -> Outcome;

/// A command that shards serve.
#[derive(Clone, Copy)]
pub struct Data {
    /// Serves it, however it was sent, once `check` has passed.
    pub op: Operation,
    pub check: Option<Check>,
    pub route: Route,
    /// For a write that commutes: whether these arguments make it ordered all the same.
    pub is_ordered: Option<fn(Args<'_>) -> bool>,
}

#[derive(Clone, Copy)]
pub enum Action {
    Data(Data),
    /// Answered by the connection itself.
    Connection(Answer),
    /// EXEC, which sends what the connection has queued.
    Exec,
    Unsupported,
}

/// A command that needs no shard.
pub struct Local<'a, 'r> {
    /// The name is the first.
    pub args: Args<'a>,
    pub reply: &'a mut Replies<'r>,
    pub client: &'a mut Client,
    pub host: &'a dyn Host,
    pub table: &'static Table,
}

#[inline]
fn fits(arity: i32, count: usize) -> bool {
    if arity < 0 { count >= arity.unsigned_abs() as usize } else { count == arity as usize }
}

impl Command {
    #[inline]
    pub fn takes(&self, count: usize) -> bool {
        fits(self.arity, count)
    }

    #[inline]
    pub fn check_subcommand(&self, args: Args<'_>) -> Outcome {
        if self.subcommands.is_empty() || args.len() == 1 {
            return Ok(());
        }
        let (name, sub) = (self.name, subcommand(args));
        match self.subcommands.iter().find(|(known, _)| *known == sub) {
            Some(&(_, arity)) if fits(arity, args.len()) => Ok(()),
            Some(_) => Err(wrong_arity(&format!("{name}|{sub}"))),
            None => {
                let known = Vec::from_iter(self.subcommands.iter().map(|it| it.0)).join(", ");
                Err(format!("ERR unknown subcommand '{sub}'; {name} takes {known}").into())
            }
        }
    }

    pub fn is_allowed_before_auth(&self) -> bool {
        matches!(self.name, "auth" | "hello" | "quit" | "reset")
    }

    /// Otherwise it runs at once, even after MULTI.
    pub fn is_queued(&self) -> bool {
        !matches!(self.name, "multi" | "exec" | "discard" | "watch" | "quit" | "reset")
    }
}

type Text = &'static str;

const fn data(name: Text, arity: i32, syntax: Text, summary: Text, access: Access) -> Command {
    let keys = Keys::Leading(1);
    let op =
        Operation { name, prepare: None, execute: None, access, keys, commutes_only_alone: false };
    let action = Action::Data(Data { op, check: None, route: Route::Keys, is_ordered: None });
    Command { name, arity, keys, syntax, summary, action, subcommands: &[] }
}

pub const fn read(name: Text, arity: i32, syntax: Text, summary: Text, serve: Prepare) -> Command {
    data(name, arity, syntax, summary, Access::Reads).or_prepared(serve)
}

pub const fn write(name: Text, arity: i32, syntax: Text, summary: Text, run: Execute) -> Command {
    data(name, arity, syntax, summary, Access::Adds).executed(run)
}

/// A write that takes no more room.
pub const fn change(name: Text, arity: i32, syntax: Text, summary: Text, run: Execute) -> Command {
    data(name, arity, syntax, summary, Access::Deletes).executed(run)
}

pub const fn clear(name: Text, arity: i32, syntax: Text, summary: Text, run: Execute) -> Command {
    data(name, arity, syntax, summary, Access::Clears).executed(run)
}

pub const fn local(name: Text, arity: i32, syntax: Text, summary: Text, answer: Answer) -> Command {
    Command {
        name,
        arity,
        keys: Keys::None,
        syntax,
        summary,
        action: Action::Connection(answer),
        subcommands: &[],
    }
}

/// It keeps its key position, so that a cluster client sends it and shows the error.
pub const fn unsupported(name: Text, keys: Keys) -> Command {
    Command {
        name,
        arity: -1,
        keys,
        syntax: "",
        summary: "Not supported.",
        action: Action::Unsupported,
        subcommands: &[],
    }
}

impl Command {
    const fn data(&mut self) -> &mut Data {
        match &mut self.action {
            Action::Data(data) => data,
            _ => panic!("only a data command has that"),
        }
    }

    const fn executed(mut self, by: Execute) -> Self {
        self.data().op.execute = Some(by);
        self
    }

    /// Makes a write one that commutes, unless its job is ordered.
    pub const fn or_prepared(mut self, by: Prepare) -> Self {
        self.data().op.prepare = Some(by);
        self
    }

    pub const fn ordered_if(mut self, test: fn(Args<'_>) -> bool) -> Self {
        self.data().is_ordered = Some(test);
        self
    }

    pub const fn commuting_only_alone(mut self) -> Self {
        self.data().op.commutes_only_alone = true;
        self
    }

    pub const fn on(mut self, keys: Keys) -> Self {
        self.keys = keys;
        self.data().op.keys = keys;
        self
    }

    pub const fn routed(mut self, to: Route) -> Self {
        self.data().route = to;
        match to {
            Route::Keys => self,
            Route::Scatter(width, _) => self.on(Keys::Every(width)),
            Route::Database(_) | Route::Everywhere(_) | Route::Named(_) => self.on(Keys::None),
        }
    }

    pub const fn with_subcommands(mut self, all: &'static [(Text, i32)]) -> Self {
        self.subcommands = all;
        self
    }

    pub const fn checked(mut self, by: Check) -> Self {
        self.data().check = Some(by);
        self
    }
}

pub struct Group {
    #[cfg_attr(not(feature = "internals"), expect(dead_code, reason = "for the reference page"))]
    pub title: Text,
    /// As Redis names it in COMMAND DOCS.
    pub name: Text,
    pub commands: &'static [Command],
}

pub struct Table {
    pub groups: &'static [Group],
    by_name: hashbrown::HashMap<u128, &'static Command>,
}

impl Table {
    pub fn of(groups: &'static [Group]) -> Self {
        let all = groups.iter().flat_map(|group| group.commands);
        let by_name = all.filter_map(|it| Some((packed(it.name.as_bytes())?, it))).collect();
        Self { groups, by_name }
    }

    pub fn all(&self) -> impl Iterator<Item = &'static Command> {
        self.groups.iter().flat_map(|group| group.commands)
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        self.by_name.get(&packed(name)?).copied()
    }
}

/// A name of up to fifteen bytes as one number, whatever its letter case.
#[inline]
fn packed(name: &[u8]) -> Option<u128> {
    let pack = |packed: u128, byte: &u8| packed << 8 | u128::from(byte.to_ascii_lowercase());
    (name.len() < 16).then(|| name.iter().fold(1, pack))
}
