//! Lists, sorted sets, streams and scripts, small and large, under a prefix.
//!
//! The fixtures hold them, so they must not change.

use larsm::internals::tools::client::{Client, Reply};

use crate::support::call;

/// Enough for each type to leave its small layout.
const LARGE: &str = "for i = 1, 400 do \
    redis.call('rpush', KEYS[1], 'element-' .. i) \
    redis.call('zadd', KEYS[2], i / 4, 'member-' .. i) \
    redis.call('xadd', KEYS[3], i .. '-1', 'n', i) end";
const LOADED: &str = "return 'loaded'";
const LOADED_SHA1: &str = "b534286061d4b9e4026607613b95c06c06015ae8";

const WRITES: &[&str] = &[
    "RPUSH @list a b c",
    "LSET @list 1 B",
    "LMOVE @list @list LEFT RIGHT",
    "ZADD @zset 2 two -inf least 1.5 gone",
    "ZINCRBY @zset 0.25 two",
    "ZREM @zset gone",
    "XADD @stream 1-1 f v",
    "XADD @stream 2-1 f w",
    "XADD @stream 3-1 g x",
    "XGROUP CREATE @stream group 0",
    "XREADGROUP GROUP group ann COUNT 2 STREAMS @stream >",
    "XACK @stream group 1-1",
    "XDEL @stream 3-1",
    "SETBIT @bits 17 1",
    "PFADD @sketch a b c",
    "GEOADD @places 13.4 52.5 berlin",
    "PUBLISH @channel message",
];

/// Each with its reply, flattened.
const READS: &[(&str, &str)] = &[
    ("LRANGE @list 0 -1", "B c a"),
    ("ZRANGE @zset 0 -1 WITHSCORES", "least -inf two 2.25"),
    ("XRANGE @stream - +", "1-1 f v 2-1 f w"),
    ("XPENDING @stream group", "1 2-1 2-1 ann 1"),
    ("BITPOS @bits 1", "17"),
    ("PFCOUNT @sketch", "3"),
    ("GEOSEARCH @places FROMLONLAT 13.4 52.5 BYRADIUS 1 m", "berlin"),
    ("LRANGE @long-list 398 500", "element-399 element-400"),
    ("ZRANGE @long-zset 398 500 WITHSCORES", "member-399 99.75 member-400 100"),
    ("XLEN @long-stream", "400"),
    ("XRANGE @long-stream 250 250", "250-1 n 250"),
];

fn flattened(reply: &Reply) -> String {
    match reply {
        Reply::Array(all) => all.iter().map(flattened).collect::<Vec<_>>().join(" "),
        Reply::Integer(number) => number.to_string(),
        other => other.as_str().map_or_else(|| format!("{other:?}"), String::from),
    }
}

#[track_caller]
pub fn write(client: &mut Client, prefix: &str) {
    for line in WRITES {
        call(client, &line.replace('@', prefix)).into_result().unwrap();
    }
    let [list, zset, stream] = ["list", "zset", "stream"].map(|it| format!("{prefix}long-{it}"));
    assert_eq!(client.call(&["EVAL", LARGE, "3", &list, &zset, &stream]).unwrap(), Reply::Null);
    assert_eq!(client.call(&["SCRIPT", "LOAD", LOADED]).unwrap(), Reply::bulk(LOADED_SHA1));
}

#[track_caller]
pub fn assert_present(client: &mut Client, prefix: &str) {
    for (line, expected) in READS {
        assert_eq!(flattened(&call(client, &line.replace('@', prefix))), *expected, "{line}");
    }
    let reply = call(client, &format!("EVALSHA {LOADED_SHA1} 1 {prefix}list"));
    assert_eq!(reply, Reply::bulk("loaded"));
}
