//! A small data set of what format 1 could not hold, in several databases, under a prefix.
//!
//! The fixtures hold it, so it must not change.

use larsm::internals::tools::client::{Client, Reply};

use crate::support::call;

/// Not the first, whose keys a transaction may not mix.
const DATABASES: [i64; 3] = [1, 6, 15];
/// The year 2200.
const DEADLINE_MS: i64 = 7_258_118_400_000;
/// Enough for the large layout.
const MANY: i64 = 140;
const EXPIRING: [&str; 5] = ["string", "small-hash", "large-hash", "small-set", "large-set"];
const LASTING: [&str; 4] = ["number", "counter", "integers", "drawn"];

/// `#` stands for the database's number.
const WRITES: &[&str] = &[
    "SET @number #",
    "INCRBY @number 100",
    "HSET @small-hash z # y gone a 1",
    "HDEL @small-hash y",
    "SADD @small-set z a",
    "SADD @integers 30 20 #",
    "COUNTER.ADD @counter #",
    "COUNTER.ADD @counter -20",
    "SET @deleted value",
    "DEL @deleted",
    "SADD @expired member",
    "PEXPIRE @expired 1",
    "WATCH @number",
    "MULTI",
    "INCR @number",
    "HINCRBY @small-hash a 1",
    "EXEC",
];

fn numbered(pattern: &str) -> String {
    (0..MANY).map(|number| pattern.replace('*', &number.to_string())).collect()
}

fn run(client: &mut Client, line: &str, prefix: &str, db: i64) -> Reply {
    call(client, &line.replace('@', prefix).replace('#', &db.to_string()))
}

#[track_caller]
pub fn write(client: &mut Client, prefix: &str) {
    for db in DATABASES {
        let mut run = |line: &str| run(client, line, prefix, db).into_result().unwrap();
        run("SELECT #");
        WRITES.iter().for_each(|line| _ = run(line));
        run(&format!("SET @string # PXAT {DEADLINE_MS}"));
        run(&format!("HSET @large-hash{}", numbered(" field* *")));
        run(&format!("SADD @large-set{}", numbered(" member*")));
        // A replay must draw the same member.
        let drawn = run("SPOP @large-set");
        run(&format!("SET @drawn {}", drawn.as_str().unwrap()));
        EXPIRING[1..].iter().for_each(|key| _ = run(&format!("PEXPIREAT @{key} {DEADLINE_MS}")));
    }
    assert_eq!(call(client, "SELECT 0"), Reply::ok());
}

#[track_caller]
pub fn assert_present(client: &mut Client, prefix: &str) {
    let words = |text: &str| Reply::Array(text.split_whitespace().map(Reply::bulk).collect());
    let sorted = |reply: Reply| {
        let mut items = reply.as_array().unwrap().to_vec();
        items.sort_by(|a, b| a.as_bytes().cmp(&b.as_bytes()));
        items
    };
    for db in DATABASES {
        let mut run = |line: &str| run(client, line, prefix, db);
        let mut integers = [30, 20, db];
        integers.sort_unstable();
        for (line, expected) in [
            ("SELECT #", Reply::ok()),
            ("MGET @string @number", words(&format!("{db} {}", db + 101))),
            ("HGETALL @small-hash", words(&format!("z {db} a 2"))),
            (&format!("HMGET @large-hash{}", numbered(" field*")), words(&numbered(" *"))),
            ("HLEN @large-hash", Reply::Integer(MANY)),
            ("SMEMBERS @small-set", words("z a")),
            ("SMEMBERS @integers", words(&integers.map(|it| it.to_string()).join(" "))),
            ("COUNTER.GET @counter", Reply::Integer(db - 20)),
            ("EXISTS @deleted @expired", Reply::Integer(0)),
        ] {
            assert_eq!(run(line), expected, "{line} under {prefix} in database {db}");
        }
        let (mut members, drawn) = (sorted(words(&numbered(" member*"))), run("GET @drawn"));
        members.retain(|member| *member != drawn);
        assert_eq!(members.len() as i64, MANY - 1);
        assert_eq!(sorted(run("SMEMBERS @large-set")), members);
        for (keys, deadline) in [(&EXPIRING[..], DEADLINE_MS), (&LASTING, -1)] {
            for key in keys {
                assert_eq!(run(&format!("PEXPIRETIME @{key}")), Reply::Integer(deadline), "{key}");
            }
        }
        assert_eq!(sorted(run("KEYS @*")).len(), EXPIRING.len() + LASTING.len());
    }
    assert_eq!(call(client, "SELECT 0"), Reply::ok());
}
