//! The commands that need consensus, each with what to do instead.

use super::row::Keys::{First, None as NoKey};
use super::row::{Group, refused};

const USE_COUNTER: &str = "use COUNTER.ADD and COUNTER.GET";
const USE_SET: &str = "use plain SET, where the last writer wins";
const USE_GET_SET: &str = "use GET and then SET or DEL, which are not atomic together";
const USE_SET_EX: &str = "write the value again with SET, with or without EX";
const USE_PIPELINE: &str =
    "use a pipeline without a transaction, which keeps each key's commands in order";
const USE_CLIENT: &str = "run the logic in the client";
const USE_COPY: &str = "read the source and then write the destination";
const USE_COLLECTION: &str = "use a set or a hash, with SADD or HSET";

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Refused", name: "generic", commands: &[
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
] };
