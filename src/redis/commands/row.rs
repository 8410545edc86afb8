//! What the table says of a command, and the table itself.

use super::context::{Client, Host};
use super::syntax::Outcome;
use crate::lattice::ShardId;
use crate::redis::keyspace::{Access, Call, Operation, Served};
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
}

#[derive(Clone, Copy)]
pub enum Keys {
    None,
    First,
    /// Every argument, or every second one.
    Every(usize),
}

impl Keys {
    /// The keys among a command's arguments, of which the first is its name.
    #[inline]
    pub fn among(self, args: Args<'_>) -> impl Iterator<Item = &[u8]> + Clone {
        let (count, step) = match self {
            Self::None => (0, 1),
            Self::First => (1, 1),
            Self::Every(step) => (usize::MAX, step),
        };
        args.skip(1).take(count).iter().step_by(step)
    }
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
}

/// Which shards serve a command.
#[derive(Clone, Copy)]
pub enum Route {
    Key,
    /// Each key's own shard gets it, as one of this many arguments.
    Scatter(usize, Merge),
    Broadcast(Merge),
    /// The one that its arguments name, out of this many.
    Named(fn(Args<'_>, u16) -> Outcome<ShardId>),
}

type Serve = fn(&mut Call<'_, '_>) -> Served;
/// Finds what is wrong with the arguments after the name, before any shard is troubled.
type Check = fn(Args<'_>) -> Outcome;
type Answer = fn(Local<'_, '_>) -> Outcome;

#[derive(Clone, Copy)]
pub enum Action {
    /// `op` serves it, however it was sent, once `check` has passed.
    Data { op: Operation, check: Option<Check>, route: Route },
    /// Answered by the connection itself.
    Connection(Answer),
    /// Needs consensus. Says what to do instead.
    Refused(&'static str),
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

impl Command {
    #[inline]
    pub fn takes(&self, count: usize) -> bool {
        if self.arity < 0 {
            count >= self.arity.unsigned_abs() as usize
        } else {
            count == self.arity as usize
        }
    }

    pub fn is_allowed_before_auth(&self) -> bool {
        matches!(self.name, "auth" | "hello" | "quit" | "reset")
    }
}

type Text = &'static str;

const fn data(name: Text, arity: i32, syntax: Text, summary: Text, op: Operation) -> Command {
    let action = Action::Data { op, check: None, route: Route::Key };
    Command { name, arity, keys: Keys::First, syntax, summary, action }
}

pub const fn read(name: Text, arity: i32, syntax: Text, summary: Text, serve: Serve) -> Command {
    data(name, arity, syntax, summary, Operation { serve, access: Access::Reads })
}

pub const fn write(name: Text, arity: i32, syntax: Text, summary: Text, serve: Serve) -> Command {
    data(name, arity, syntax, summary, Operation { serve, access: Access::Adds })
}

pub const fn delete(name: Text, arity: i32, syntax: Text, summary: Text, serve: Serve) -> Command {
    data(name, arity, syntax, summary, Operation { serve, access: Access::Deletes })
}

pub const fn clear(name: Text, arity: i32, syntax: Text, summary: Text, serve: Serve) -> Command {
    data(name, arity, syntax, summary, Operation { serve, access: Access::Clears })
}

pub const fn local(name: Text, arity: i32, syntax: Text, summary: Text, answer: Answer) -> Command {
    Command { name, arity, keys: Keys::None, syntax, summary, action: Action::Connection(answer) }
}

/// A refused command keeps its key position, so that a cluster client sends it and shows the error.
pub const fn refused(name: Text, keys: Keys, instead: Text) -> Command {
    Command { name, arity: -1, keys, syntax: "", summary: "", action: Action::Refused(instead) }
}

impl Command {
    pub const fn routed(mut self, to: Route) -> Self {
        self.keys = match to {
            Route::Key => Keys::First,
            Route::Scatter(width, _) => Keys::Every(width),
            Route::Broadcast(_) | Route::Named(_) => Keys::None,
        };
        if let Action::Data { route, .. } = &mut self.action {
            *route = to;
        }
        self
    }

    pub const fn checked(mut self, by: Check) -> Self {
        if let Action::Data { check, .. } = &mut self.action {
            *check = Some(by);
        }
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
