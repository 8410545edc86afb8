//! Every command that larsm knows. Dispatch, COMMAND and the reference page all read this table.

use std::sync::LazyLock;

use super::connection::{self, Client};
use super::dispatch::Outcome;
use super::round::Merge;
use super::syntax::{self, Checked, paired, plain};
use super::{Host, cluster, describe};
use crate::redis::keyspace::{Expiry, Kind, Listing, Op};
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

#[derive(Clone, Copy)]
pub enum Route {
    Key,
    Scatter(usize, Merge),
    Broadcast(Merge),
}

type Parse = for<'a> fn(Args<'a>) -> Checked<'a>;
type Handler = fn(Args<'_>, &mut Client, &dyn Host, &mut Replies<'_>) -> Outcome;

#[derive(Clone, Copy)]
pub enum Action {
    Data {
        writes: bool,
        route: Route,
        parse: Parse,
    },
    Scan(Option<Kind>),
    Export,
    /// Answered by the connection itself.
    Connection(Handler),
    /// Needs consensus. Says what to do instead.
    Refused(&'static str),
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

const fn command(
    name: Text,
    arity: i32,
    keys: Keys,
    syntax: Text,
    summary: Text,
    action: Action,
) -> Command {
    Command { name, arity, keys, syntax, summary, action }
}

const fn read(name: Text, arity: i32, syntax: Text, summary: Text, parse: Parse) -> Command {
    command(
        name,
        arity,
        Keys::First,
        syntax,
        summary,
        Action::Data { writes: false, route: Route::Key, parse },
    )
}

const fn write(name: Text, arity: i32, syntax: Text, summary: Text, parse: Parse) -> Command {
    command(
        name,
        arity,
        Keys::First,
        syntax,
        summary,
        Action::Data { writes: true, route: Route::Key, parse },
    )
}

const fn local(name: Text, arity: i32, syntax: Text, summary: Text, handler: Handler) -> Command {
    command(name, arity, Keys::None, syntax, summary, Action::Connection(handler))
}

/// A refused command keeps its key position, so that a cluster client sends it and shows the error.
const fn refused(name: Text, keys: Keys, instead: Text) -> Command {
    command(name, -1, keys, "", "", Action::Refused(instead))
}

impl Command {
    const fn routed(mut self, to: Route) -> Self {
        self.keys = match to {
            Route::Key => Keys::First,
            Route::Scatter(width, _) => Keys::Every(width),
            Route::Broadcast(_) => Keys::None,
        };
        if let Action::Data { route, .. } = &mut self.action {
            *route = to;
        }
        self
    }
}

use Keys::{First, None as NoKey};
use Kind::{Hash, Set};
use Route::{Broadcast, Scatter};

const USE_COUNTER: Text = "use COUNTER.ADD and COUNTER.GET";
const USE_SET: Text = "use plain SET, where the last writer wins";
const USE_GET_SET: Text = "use GET and then SET or DEL, which are not atomic together";
const USE_SET_EX: Text = "write the value again with SET, with or without EX";
const USE_PIPELINE: Text =
    "use a pipeline without a transaction, which keeps each key's commands in order";
const USE_CLIENT: Text = "run the logic in the client";
const USE_COPY: Text = "read the source and then write the destination";
const USE_COLLECTION: Text = "use a set or a hash, with SADD or HSET";

pub struct Group {
    #[cfg_attr(not(feature = "internals"), expect(dead_code, reason = "for the reference page"))]
    pub title: Text,
    /// As Redis names it in COMMAND DOCS.
    pub name: Text,
    pub commands: &'static [Command],
}

#[rustfmt::skip]
pub static GROUPS: &[Group] = &[
    Group { title: "Strings", name: "string", commands: &[
        read("get", 2, "key", "The value of a key.", |args| plain(Op::Get, args)),
        write("set", -3, "key value [EX s|PX ms|EXAT unix-s|PXAT unix-ms]", "Sets a key, whatever it held.", syntax::set),
        write("setex", 4, "key seconds value", "SET with EX.", |args| syntax::set_expiring(args, 1000)),
        write("psetex", 4, "key milliseconds value", "SET with PX.", |args| syntax::set_expiring(args, 1)),
        read("mget", -2, "key [key ...]", "Several values: one atomic snapshot per shard.", |args| plain(Op::GetMany, args))
            .routed(Scatter(1, Merge::Interleave)),
        write("mset", -3, "key value [key value ...]", "Sets several keys, one by one.", |args| paired(Op::Set(Expiry::Never), 1, args))
            .routed(Scatter(2, Merge::Ok)),
        read("strlen", 2, "key", "The length of a value.", |args| plain(Op::Strlen, args)),
        read("getrange", 4, "key start end", "Part of a value.", syntax::get_range),
    ] },
    Group { title: "Keys", name: "generic", commands: &[
        write("del", -2, "key [key ...]", "Deletes keys, and counts those that it found.", |args| plain(Op::Delete, args))
            .routed(Scatter(1, Merge::Sum)),
        write("unlink", -2, "key [key ...]", "The same as DEL.", |args| plain(Op::Delete, args))
            .routed(Scatter(1, Merge::Sum)),
        read("exists", -2, "key [key ...]", "Counts the keys that exist.", |args| plain(Op::Exists, args))
            .routed(Scatter(1, Merge::Sum)),
        read("type", 2, "key", "string, hash, set, counter or none.", |args| plain(Op::Type, args)),
        read("ttl", 2, "key", "Seconds until a key expires.", |args| plain(Op::Ttl { in_ms: false }, args)),
        read("pttl", 2, "key", "Milliseconds until a key expires.", |args| plain(Op::Ttl { in_ms: true }, args)),
        command("scan", -2, NoKey, "cursor [MATCH pattern] [COUNT n] [TYPE type]", "Walks all keys. A cursor works on any replica.", Action::Scan(None)),
        read("keys", 2, "pattern", "All keys that match. Holds up each shard meanwhile.", |args| plain(Op::Keys, args))
            .routed(Broadcast(Merge::Concatenate)),
        read("dbsize", 1, "", "The number of keys.", |args| plain(Op::CountKeys, args))
            .routed(Broadcast(Merge::Sum)),
        write("flushdb", -1, "[ASYNC|SYNC]", "Deletes every key, shard by shard.", syntax::flush).routed(Broadcast(Merge::Ok)),
        write("flushall", -1, "[ASYNC|SYNC]", "The same as FLUSHDB.", syntax::flush).routed(Broadcast(Merge::Ok)),
    ] },
    Group { title: "Hashes", name: "hash", commands: &[
        write("hset", -4, "key field value [field value ...]", "Sets fields, and counts the new ones.", |args| paired(Op::PutMembers { kind: Hash, counted: true }, 2, args)),
        write("hmset", -4, "key field value [field value ...]", "Sets fields.", |args| paired(Op::PutMembers { kind: Hash, counted: false }, 2, args)),
        read("hget", 3, "key field", "The value of a field.", |args| plain(Op::GetField, args)),
        read("hmget", -3, "key field [field ...]", "The values of several fields.", |args| plain(Op::GetFields, args)),
        write("hdel", -3, "key field [field ...]", "Deletes fields, and counts those that it found.", |args| plain(Op::RemoveMembers(Hash), args)),
        read("hgetall", 2, "key", "All fields and values.", |args| plain(Op::ListMembers(Hash, Listing::Both), args)),
        read("hkeys", 2, "key", "All fields.", |args| plain(Op::ListMembers(Hash, Listing::Names), args)),
        read("hvals", 2, "key", "All values.", |args| plain(Op::ListMembers(Hash, Listing::Values), args)),
        read("hlen", 2, "key", "The number of fields.", |args| plain(Op::CountMembers(Hash), args)),
        read("hexists", 3, "key field", "Whether a field exists.", |args| plain(Op::HasMember(Hash), args)),
        command("hscan", -3, First, "key cursor [MATCH pattern] [COUNT n]", "Walks the fields.", Action::Scan(Some(Hash))),
    ] },
    Group { title: "Sets", name: "set", commands: &[
        write("sadd", -3, "key member [member ...]", "Adds members, and counts the new ones.", |args| plain(Op::PutMembers { kind: Set, counted: true }, args)),
        write("srem", -3, "key member [member ...]", "Removes members, and counts those that it found.", |args| plain(Op::RemoveMembers(Set), args)),
        read("sismember", 3, "key member", "Whether a member is there.", |args| plain(Op::HasMember(Set), args)),
        read("smismember", -3, "key member [member ...]", "Whether each member is there.", |args| plain(Op::HasMembers, args)),
        read("smembers", 2, "key", "All members.", |args| plain(Op::ListMembers(Set, Listing::Names), args)),
        read("scard", 2, "key", "The number of members.", |args| plain(Op::CountMembers(Set), args)),
        command("sscan", -3, First, "key cursor [MATCH pattern] [COUNT n]", "Walks the members.", Action::Scan(Some(Set))),
    ] },
    Group { title: "Counters", name: "module", commands: &[
        write("counter.add", 3, "key delta", "Adds a signed 64-bit number, wrapping on overflow, and replies OK.", syntax::counter_add),
        read("counter.get", 2, "key", "The sum of the adds since the last DEL, or 0.", |args| plain(Op::CounterGet, args)),
    ] },
    Group { title: "Connection", name: "connection", commands: &[
        local("ping", -1, "[message]", "Replies PONG, without asking other replicas.", connection::ping),
        local("echo", 2, "message", "Replies with the message.", connection::echo),
        local("auth", -2, "[default] password", "Authenticates.", connection::auth),
        local("hello", -1, "[2|3 [AUTH default password] [SETNAME name]]", "Picks RESP2 or RESP3.", connection::hello),
        local("client", -2, "ID|GETNAME|SETNAME name|SETINFO attribute value", "Names the connection.", connection::client),
        local("select", 2, "0", "There is one database.", connection::select),
        local("reset", 1, "", "Makes the connection as new.", connection::reset),
        local("quit", -1, "", "Closes the connection.", connection::quit),
        local("exec", 1, "", "Ends a refused MULTI, with an error.", connection::exec),
        local("discard", 1, "", "Ends a refused MULTI.", connection::discard),
    ] },
    Group { title: "Server", name: "server", commands: &[
        local("info", -1, "[section ...]", "This replica's state and statistics.", connection::info),
        local("config", -2, "GET pattern [pattern ...]", "Settings, without secrets.", connection::config),
        local("command", -1, "[COUNT|LIST|INFO name ...|DOCS name ...|GETKEYS command ...]", "Describes these commands.", describe::command),
        command("larsm.export", 4, NoKey, "shard id index", "One chunk of a shard's snapshot, for `larsm backup`.", Action::Export),
    ] },
    Group { title: "Cluster", name: "cluster", commands: &[
        local("cluster", -2, "SLOTS|SHARDS|NODES|INFO|MYID|KEYSLOT key", "Spreads the slots over the replicas that are reachable now.", cluster::cluster),
        local("readonly", 1, "", "Replies OK: every replica serves every key.", connection::ok),
        local("readwrite", 1, "", "Replies OK.", connection::ok),
    ] },
    Group { title: "Refused", name: "generic", commands: &[
        refused("incr", First, USE_COUNTER), refused("incrby", First, USE_COUNTER), refused("incrbyfloat", First, USE_COUNTER),
        refused("decr", First, USE_COUNTER), refused("decrby", First, USE_COUNTER),
        refused("hincrby", First, USE_COUNTER), refused("hincrbyfloat", First, USE_COUNTER), refused("zincrby", First, USE_COUNTER),
        refused("setnx", First, USE_SET), refused("msetnx", First, USE_SET), refused("append", First, USE_SET),
        refused("setrange", First, USE_SET), refused("setbit", First, USE_SET), refused("bitfield", First, USE_SET),
        refused("restore", First, USE_SET),
        refused("hsetnx", First, "use HSET, where the last writer wins"),
        refused("getset", First, USE_GET_SET), refused("getdel", First, USE_GET_SET), refused("getex", First, USE_GET_SET),
        refused("expire", First, USE_SET_EX), refused("pexpire", First, USE_SET_EX), refused("expireat", First, USE_SET_EX),
        refused("pexpireat", First, USE_SET_EX), refused("persist", First, USE_SET_EX),
        refused("spop", First, "use SSCAN and then SREM, though two clients may pick the same member"),
        refused("smove", First, USE_COPY), refused("rename", First, USE_COPY), refused("renamenx", First, USE_COPY),
        refused("copy", First, USE_COPY), refused("move", First, USE_COPY), refused("sinterstore", First, USE_COPY),
        refused("sunionstore", First, USE_COPY), refused("sdiffstore", First, USE_COPY),
        refused("lpush", First, USE_COLLECTION), refused("rpush", First, USE_COLLECTION), refused("lpop", First, USE_COLLECTION),
        refused("rpop", First, USE_COLLECTION), refused("blpop", First, USE_COLLECTION), refused("brpop", First, USE_COLLECTION),
        refused("lmove", First, USE_COLLECTION), refused("rpoplpush", First, USE_COLLECTION), refused("zpopmin", First, USE_COLLECTION),
        refused("zpopmax", First, USE_COLLECTION), refused("xadd", First, USE_COLLECTION),
        refused("multi", NoKey, USE_PIPELINE), refused("watch", First, USE_PIPELINE), refused("unwatch", NoKey, USE_PIPELINE),
        refused("eval", NoKey, USE_CLIENT), refused("evalsha", NoKey, USE_CLIENT), refused("eval_ro", NoKey, USE_CLIENT),
        refused("evalsha_ro", NoKey, USE_CLIENT), refused("script", NoKey, USE_CLIENT), refused("fcall", NoKey, USE_CLIENT),
        refused("fcall_ro", NoKey, USE_CLIENT), refused("function", NoKey, USE_CLIENT),
    ] },
];

pub fn all() -> impl Iterator<Item = &'static Command> + Clone {
    GROUPS.iter().flat_map(|group| group.commands)
}

/// A name of up to fifteen bytes as one number, whatever its letter case.
#[inline]
fn packed(name: &[u8]) -> Option<u128> {
    let pack = |packed: u128, byte: &u8| packed << 8 | u128::from(byte.to_ascii_lowercase());
    (name.len() < 16).then(|| name.iter().fold(1, pack))
}

#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    static BY_NAME: LazyLock<hashbrown::HashMap<u128, &Command>> =
        LazyLock::new(|| all().filter_map(|it| Some((packed(it.name.as_bytes())?, it))).collect());
    BY_NAME.get(&packed(name)?).copied()
}
