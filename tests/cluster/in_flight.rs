//! Writes of every kind that a crash catches unacknowledged, and the keys before and after them.
//!
//! The fixtures hold them, so they must not change.

use larsm::internals::tools::client::{Client, Reply};

use crate::support::call;

const BEFORE: &[&str] = &[
    "HSET @hash a 1 b 2",
    "HSET @cut-hash a 1 b 2",
    "SADD @set x y",
    "SADD @cut-set x y",
    "SADD @dropped x",
    "SET @string value",
    "COUNTER.ADD @counter 5",
];

/// Each has its own key, or format 1 would make several batches of them.
const WRITES: &[&str] = &[
    "HSET @hash a 3 c 4",
    "HDEL @cut-hash b",
    "SADD @set z",
    "SREM @cut-set x",
    "DEL @string",
    "DEL @dropped",
    "COUNTER.ADD @counter 2",
    "SET @expiring value PXAT 7258118400000",
    "SET @expired value PX 1",
    "HSET @new field @last",
];

#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    Lost,
    Applied,
}

pub fn write_before(client: &mut Client, prefix: &str) {
    for line in BEFORE {
        call(client, &line.replace('@', prefix)).into_result().unwrap();
    }
}

/// Sends them as one pipeline, and returns some bytes that a log holds once it has them all.
pub fn send(client: &mut Client, prefix: &str) -> Vec<u8> {
    for line in WRITES {
        client.queue(&Vec::from_iter(line.replace('@', prefix).split(' ')));
    }
    client.flush().unwrap();
    format!("{prefix}last").into_bytes()
}

#[track_caller]
pub fn assert_outcome(client: &mut Client, prefix: &str, outcome: Outcome) {
    for (line, expected) in [
        ("HMGET @hash a b c", ["1 2 -", "3 2 4"]),
        ("HMGET @cut-hash a b", ["1 2", "1 -"]),
        ("SMISMEMBER @set x y z", ["1 1 0", "1 1 1"]),
        ("SMISMEMBER @cut-set x y", ["1 1", "0 1"]),
        ("EXISTS @dropped @string", ["2", "0"]),
        ("COUNTER.GET @counter", ["5", "7"]),
        ("PEXPIRETIME @expiring", ["-2", "7258118400000"]),
        ("EXISTS @expired", ["0", "0"]),
        ("HLEN @new", ["0", "1"]),
    ] {
        let reply = call(client, &line.replace('@', prefix));
        assert_eq!(brief(&reply), expected[outcome as usize], "{line} under {prefix}, {outcome:?}");
    }
}

fn brief(reply: &Reply) -> String {
    match reply {
        Reply::Null => "-".to_owned(),
        Reply::Integer(number) => number.to_string(),
        Reply::Array(items) => Vec::from_iter(items.iter().map(brief)).join(" "),
        other => other.as_str().map_or_else(|| format!("{other:?}"), str::to_owned),
    }
}
