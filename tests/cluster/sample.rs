//! A small data set with every type and every kind of write, under a prefix.
//!
//! The fixtures hold it, so it must not change.

use std::time::SystemTime;

use larsm::internals::tools::client::{Client, Reply};

use crate::support::{call, wait_until};

/// How many keys it leaves.
pub const KEYS: i64 = 7;
/// The year 2200.
const DEADLINE_MS: i64 = 7_258_118_400_000;
const BINARY: &[u8] = b"\0\xff\r\n";

const WRITES: &[&str] = &[
    "SET @string old",
    "SET @string new",
    "SET @empty ",
    "SET @deleted value",
    "DEL @deleted",
    "SET @expired value PX 1",
    "HSET @hash a 1 b 2 c 3",
    "HDEL @hash b",
    "HSET @hash a 4",
    "SADD @set x y z",
    "SREM @set y",
    "SADD @emptied x",
    "SREM @emptied x",
    "COUNTER.ADD @counter 100",
    "DEL @counter",
    "COUNTER.ADD @counter 8",
    "COUNTER.ADD @counter -50",
];

#[track_caller]
pub fn write(client: &mut Client, prefix: &str) {
    let expiring = format!("SET @expiring value PXAT {DEADLINE_MS}");
    for line in WRITES.iter().copied().chain([&*expiring]) {
        call(client, &line.replace('@', prefix)).into_result().unwrap();
    }
    let key = [prefix.as_bytes(), BINARY].concat();
    assert_eq!(client.call(&[&b"SET"[..], &key, &BINARY.repeat(50)]).unwrap(), Reply::ok());
    wait_until("a key expires", || call(client, &format!("GET {prefix}expired")) == Reply::Null);
}

#[track_caller]
pub fn assert_present(client: &mut Client, prefix: &str) {
    let array = |texts: &[&str]| Reply::Array(texts.iter().map(Reply::bulk).collect());
    for (line, expected) in [
        ("MGET @string @empty @expiring", array(&["new", "", "value"])),
        ("TTL @string", Reply::Integer(-1)),
        ("EXISTS @deleted @expired @emptied", Reply::Integer(0)),
        ("HMGET @hash a c", array(&["4", "3"])),
        ("HLEN @hash", Reply::Integer(2)),
        ("SMISMEMBER @set x y z", Reply::Array([1, 0, 1].map(Reply::Integer).into())),
        ("SCARD @set", Reply::Integer(2)),
        ("COUNTER.GET @counter", Reply::Integer(-42)),
    ] {
        assert_eq!(call(client, &line.replace('@', prefix)), expected, "{line} under {prefix}");
    }
    let key = [prefix.as_bytes(), BINARY].concat();
    assert_eq!(client.call(&[&b"GET"[..], &key]).unwrap(), Reply::bulk(BINARY.repeat(50)));
    assert_eq!(call(client, &format!("KEYS {prefix}*")).as_array().unwrap().len() as i64, KEYS);

    let left_ms = || DEADLINE_MS - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    let (before, ttl) = (left_ms(), call(client, &format!("PTTL {prefix}expiring")));
    assert!((left_ms()..=before).contains(&ttl.as_integer().unwrap()), "{ttl:?} is not {before}");
}
