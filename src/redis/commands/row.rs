//! What the table says of a command, and the table itself.

use std::time::Duration;

use super::context::{Client, Host};
use super::syntax::{Outcome, wrong_arity};
use crate::base::printable;
use crate::lattice::ShardId;
use crate::redis::keyspace::audience::Topic;
use crate::redis::keyspace::{Access, Db, Execute, Keys, Operation, Prepare, Scope};
use crate::redis::resp::{Args, Replies};

pub struct Command {
    pub name: &'static str,
    /// Counts the name. A negative number means at least that many.
    pub arity: i32,
    pub keys: Keys,
    pub syntax: &'static str,
    pub summary: &'static str,
    pub action: Action,
    /// Each is named `command|subcommand`, and its arity counts both.
    pub subcommands: &'static [Command],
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
    /// Arrays of 0 and 1: the least at each place.
    Least,
    /// The same from each.
    Same,
    /// No reply, unless one is an error.
    OnlyError,
    /// No reply.
    Nothing,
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
    /// The one that is home to its channel, or any that the connection is using.
    Channel,
    /// The one that its arguments name, given the connection's database and the number of shards.
    Named(fn(Args<'_>, Db, u16) -> Outcome<ShardId>),
}

/// Finds what is wrong with the arguments after the name, before any shard is troubled.
type Check = fn(Args<'_>) -> Outcome;
/// How long these arguments make a command block, if they do. Zero is for ever.
type Timeout = fn(Args<'_>) -> Outcome<Option<Duration>>;
pub type Answer = fn(Local<'_, '_>) -> Outcome;

/// A command that shards serve.
#[derive(Clone, Copy)]
pub struct Data {
    /// Serves it, however it was sent, once `check` has passed.
    pub op: Operation,
    pub check: Option<Check>,
    pub route: Route,
    /// For a write that commutes: whether these arguments make it ordered all the same.
    pub is_ordered: Option<fn(Args<'_>) -> bool>,
    pub timeout: Option<Timeout>,
    /// Its first argument is a script, which every shard should get to know.
    pub brings_script: bool,
    pub is_for_scripts: bool,
}

#[derive(Clone, Copy)]
pub enum Action {
    Data(Data),
    /// Answered by the connection itself.
    Connection(Answer),
    /// The same, once earlier messages have come. It may give many replies, so a transaction cannot hold it.
    Unsubscribe(Topic, Answer),
    Subscribe(Topic),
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

    /// The row for these arguments, the first of which named this one, if they are enough for it.
    #[inline]
    pub fn resolve(&'static self, args: Args<'_>) -> Outcome<&'static Self> {
        let is_plain = self.subcommands.is_empty() || args.len() == 1;
        let row = if is_plain { self } else { self.subcommand(args)? };
        if row.takes(args.len()) { Ok(row) } else { Err(wrong_arity(row.name)) }
    }

    fn subcommand(&'static self, args: Args<'_>) -> Outcome<&'static Self> {
        let is_named = |it: &&Self| args.is(1, &it.name[self.name.len() + 1..]);
        match self.subcommands.iter().find(is_named) {
            Some(row) => Ok(row),
            None if args.is(1, "help") && args.len() == 2 => Ok(&HELP),
            None if args.is(1, "help") => Err(wrong_arity(&format!("{}|help", self.name))),
            None => {
                let (name, unknown) = (self.name.to_uppercase(), printable(args.at(1)));
                Err(format!("ERR unknown subcommand '{unknown}'. Try {name} HELP.").into())
            }
        }
    }

    /// As a user types it.
    pub fn usage(&self) -> String {
        let name = self.name.replace('|', " ").to_uppercase();
        format!("{name} {}", self.syntax).trim_end().to_owned()
    }

    /// The kinds of subscription that it can end.
    pub fn topics_to_end(&self) -> &[Topic] {
        match &self.action {
            Action::Unsubscribe(topic, _) => std::slice::from_ref(topic),
            _ if self.name == "reset" => &Topic::ALL,
            _ => &[],
        }
    }

    /// For a connection that speaks RESP2, and has subscriptions.
    pub fn is_allowed_for_subscribers(&self) -> bool {
        matches!(self.action, Action::Subscribe(_) | Action::Unsubscribe(..))
            || matches!(self.name, "ping" | "quit" | "reset")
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

static HELP: Command = local("help", 2, "", "", |Local { args, reply, table, .. }| {
    let rows = table.find(args.at(0)).map_or(&[][..], |it| it.subcommands);
    let name = printable(args.at(0)).to_uppercase();
    reply.array(1 + 2 * rows.len());
    reply.simple(&format!("{name} <subcommand> [<arg> ...]. Subcommands are:"));
    for row in rows {
        reply.simple(&row.usage()[name.len() + 1..]);
        reply.simple(&format!("    {}", row.summary));
    }
    Ok(())
});

const fn data(name: Text, arity: i32, syntax: Text, summary: Text, access: Access) -> Command {
    let keys = Keys::Leading(1);
    let op = Operation {
        name,
        prepare: None,
        execute: None,
        access,
        keys,
        scope: Scope::Named,
        commutes_only_alone: false,
    };
    let action = Action::Data(Data {
        op,
        check: None,
        route: Route::Keys,
        is_ordered: None,
        timeout: None,
        brings_script: false,
        is_for_scripts: true,
    });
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

/// For a command that names no key.
pub const fn special(
    name: Text,
    arity: i32,
    syntax: Text,
    summary: Text,
    action: Action,
) -> Command {
    Command { name, arity, keys: Keys::None, syntax, summary, action, subcommands: &[] }
}

pub const fn local(name: Text, arity: i32, syntax: Text, summary: Text, answer: Answer) -> Command {
    special(name, arity, syntax, summary, Action::Connection(answer))
}

/// A command that is nothing without a subcommand. HELP comes by itself.
pub const fn container(name: Text, summary: Text, subcommands: &'static [Command]) -> Command {
    special(name, -2, "", summary, Action::Unsupported).with_subcommands(subcommands)
}

/// It keeps its key position, so that a cluster client sends it and shows the error.
pub const fn unsupported(name: Text, keys: Keys) -> Command {
    Command { keys, ..special(name, -1, "", "Not supported.", Action::Unsupported) }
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
        self.reaching(if matches!(keys, Keys::None) { Scope::Anything } else { Scope::Named })
    }

    /// After `on` and `routed`, for a command that may touch other keys than it names.
    pub const fn reaching(mut self, scope: Scope) -> Self {
        self.data().op.scope = scope;
        self
    }

    /// For a command that calls `wait_for`. In a transaction or a script it does not block.
    pub const fn blocking(mut self, timeout: Timeout) -> Self {
        self.data().timeout = Some(timeout);
        self
    }

    pub const fn bringing_script(mut self) -> Self {
        self.data().brings_script = true;
        self
    }

    pub const fn not_for_scripts(mut self) -> Self {
        self.data().is_for_scripts = false;
        self
    }

    pub const fn routed(mut self, to: Route) -> Self {
        self.data().route = to;
        match to {
            Route::Keys => self,
            Route::Channel => self.on(Keys::None).reaching(Scope::Named),
            Route::Scatter(width, _) => self.on(Keys::Every(width)),
            Route::Database(_) | Route::Everywhere(_) | Route::Named(_) => self.on(Keys::None),
        }
    }

    pub const fn with_subcommands(mut self, all: &'static [Command]) -> Self {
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
    /// Those with long names, and subcommands.
    others: Vec<&'static Command>,
}

impl Table {
    pub fn of(groups: &'static [Group]) -> Self {
        let all = groups.iter().flat_map(|group| group.commands);
        let by_name =
            all.clone().filter_map(|it| Some((packed(it.name.as_bytes())?, it))).collect();
        let long = all.clone().filter(|it| packed(it.name.as_bytes()).is_none());
        Self { groups, by_name, others: long.chain(all.flat_map(|it| it.subcommands)).collect() }
    }

    pub fn all(&self) -> impl Iterator<Item = &'static Command> {
        self.groups.iter().flat_map(|group| group.commands)
    }

    #[inline(always)]
    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        match packed(name) {
            Some(packed) => self.by_name.get(&packed).copied(),
            None => self.find_row(name).filter(|_| !name.contains(&b'|')),
        }
    }

    /// As `find`, but it takes `command|subcommand` too.
    #[inline]
    pub fn find_row(&self, name: &[u8]) -> Option<&'static Command> {
        let is_named = |it: &&&Command| it.name.as_bytes().eq_ignore_ascii_case(name);
        let short = packed(name).and_then(|it| self.by_name.get(&it));
        short.or_else(|| self.others.iter().find(is_named)).copied()
    }
}

/// A name of up to fifteen bytes as one number, whatever its letter case.
#[inline(always)]
fn packed(name: &[u8]) -> Option<u128> {
    let pack = |packed: u128, byte: &u8| packed << 8 | u128::from(byte.to_ascii_lowercase());
    (name.len() < 16).then(|| name.iter().fold(1, pack))
}
