//! Lists.

use larsm::internals::tools::client::Reply;

use super::family::Family;

#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "lists",
    forms: &[
        "LPUSH key name+", "RPUSH key name+", "RPUSH key name+ name+ name+ value+", "LPUSHX key name+",
        "RPUSHX key value", "LINSERT key side name name", "LSET key offset value", "LSET key small name",
        "LPOP key", "RPOP key", "LPOP key small", "RPOP key small", "LMPOP 1 key end",
        "LMPOP 2 key key end COUNT small", "LMPOP small key+ end COUNT,small+", "LMOVE key key end end",
        "RPOPLPUSH key key", "LREM key offset name", "LREM key small name", "LTRIM key small offset",
        "LTRIM key offset -1", "LLEN key", "LINDEX key offset", "LINDEX key small", "LRANGE key 0 -1",
        "LRANGE key offset offset", "LRANGE key integer integer", "LPOS key name",
        "LPOS key name RANK near", "LPOS key name COUNT small RANK near",
        "LPOS key name MAXLEN small COUNT small", "OBJECT REFCOUNT key",
        "COMMAND GETKEYS BLPOP key+ 0",
    ],
    keys: &[b"l", b"la", b"lb", b"l{b}"],
    argument: |rng, word| {
        let text = match word {
            "end" => rng.choice(["LEFT", "right"])?.to_owned(),
            "side" => rng.choice(["BEFORE", "after"])?.to_owned(),
            "near" => rng.i8(-3..4).to_string(),
            _ => return None,
        };
        Some(text.into_bytes())
    },
    // Redis overflows when it negates the least rank, and when it converts a huge timeout.
    is_equivalent: |command, ours, theirs| match (ours, theirs) {
        (Reply::Error(ours), _) if ours.starts_with("ERR value is out of range, value must b") => {
            command[0].eq_ignore_ascii_case(b"lpos") && command.contains(&i64::MIN.to_string().into())
        }
        (Reply::Error(ours), Reply::Error(theirs)) => {
            ours == "ERR timeout is out of range" && theirs == "ERR timeout is negative"
        }
        // Redis shares small integers among keys.
        (Reply::Integer(1), Reply::Integer(count)) => {
            command[0].eq_ignore_ascii_case(b"object") && *count == i64::from(i32::MAX)
        }
        _ => false,
    },
    ..Family::PLAIN
};
