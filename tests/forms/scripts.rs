//! Scripts, and the other commands that belong to no type.

use super::family::Family;
use super::script_cases::SCRIPTS;

/// The SHA-1 of the first of `CALLERS`.
const KNOWN: &str = "4e6d8fc8bb01276962cce5371fa795a7763657ae";
#[rustfmt::skip]
const CALLERS: &[&str] = &[
    "return redis.call('get', KEYS[1])",
    "return redis.pcall('incrby', KEYS[1], ARGV[1])",
    "redis.call('rpush', KEYS[1], unpack(ARGV)) return redis.call('lrange', KEYS[1], 0, -1)",
    "redis.call('zadd', KEYS[1], 1.5, ARGV[1]) redis.setresp(3) return redis.call('zrange', KEYS[1], 0, -1, 'withscores')",
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
    "redis.call('set', KEYS[1], cjson.encode({#ARGV, #KEYS})) return redis.call('hget', KEYS[1], 'x')",
    "return {redis.call('type', KEYS[1]), redis.pcall('nothing'), redis.pcall('get'), redis.call('exists', KEYS[1])}",
    "return redis.call('blpop', KEYS[1], 0)",
    "return redis.call('publish', ARGV[1], 'text')",
    "#!lua flags=no-writes\nreturn redis.pcall('del', KEYS[1])",
];

#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "scripts",
    forms: &[
        "EVAL pure 0", "EVAL pure 0", "EVAL_RO pure 0", "EVAL caller 1 key small name",
        "EVAL caller 1 key name", "EVAL_RO caller 1 key name", "EVAL caller small key key key key key name",
        "SCRIPT LOAD caller", "PUBLISH name value", "SPUBLISH name value", "PUBSUB NUMSUB name+",
        "PUBSUB CHANNELS", "PUBSUB NUMPAT", "PUBSUB SHARDNUMSUB name", "SCRIPT KILL",
        "COMMAND GETKEYS EVAL caller 2 key key name",
    ],
    // With several shards, one that came in a transaction is known only in its own.
    unforeseeable: &[
        "EVALSHA known 1 key", "EVALSHA_RO known 1 key", "SCRIPT EXISTS known junk", "SCRIPT FLUSH",
        "SCRIPT LOAD first", "SCRIPT LOAD first", "MEMORY USAGE key", "OBJECT ENCODING key",
    ],
    keys: &[b"a", b"ab", b"l", b"z"],
    argument: |rng, word| {
        let text = match word {
            "pure" => rng.choice(SCRIPTS)?,
            "caller" => rng.choice(CALLERS)?,
            "first" => CALLERS[0],
            "known" => KNOWN,
            _ => return None,
        };
        Some(text.into())
    },
    // Here Redis takes the leading digits of a count that EVAL itself would refuse.
    is_equivalent: |command, ours, _| {
        let count = command.get(4).map(|it| String::from_utf8_lossy(it));
        let is_malformed = |text: &str| !text.parse::<i32>().is_ok_and(|it| it.to_string() == text);
        command.get(1).is_some_and(|it| it.eq_ignore_ascii_case(b"getkeys"))
            && count.is_some_and(|it| is_malformed(&it))
            && ours.as_array().is_some_and(<[_]>::is_empty)
    },
};
