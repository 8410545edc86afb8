//! SORT.

use larsm::internals::tools::client::Reply;

use super::family::{Command, Family};

const LIST: &str = "o:list{b}";
const SET: &str = "o:set{b}";
const ZSET: &str = "o:zset{b}";

/// Redis leaves the order of equal weights open under ALPHA, so those forms get the weights.
#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "sort",
    forms: &[
        "RPUSH key item+", "RPUSH key weight+", "LRANGE key 0 -1", "SORT key", "SORT key way LIMIT near near",
        "SORT_RO key way", "SORT key way STORE key", "SORT_RO key STORE key", "SORT key LIMIT integer integer",
        "RPUSH list item+ item+", "SADD set item+", "ZADD zset small,item+", "DEL source",
        "MSET string,weight+", "HSET hash f weight g weight", "SET string letters", "DEL string hash",
        "SORT source ALPHA way", "SORT_RO source ALPHA LIMIT near near", "SORT source BY lookup way",
        "SORT source BY lookup LIMIT near near GET,get+ way", "SORT_RO source GET,get+ BY lookup",
        "SORT source BY strings ALPHA way GET strings", "SORT source BY fields ALPHA GET fields LIMIT near near",
        "SORT source BY lookup GET,get+ STORE key", "SORT source BY nosort way LIMIT near near STORE key",
        "SORT source BY nosort way", "SORT_RO source BY nosort way LIMIT near near GET get",
        "SORT source BY nosort BY lookup STORE key STORE key", "COMMAND GETKEYS SORT key BY STORE GET get STORE key",
    ],
    keys: &[b"o", b"o{b}", b"oa{b}"],
    argument: |rng, word| {
        let text = match word {
            "list" => LIST,
            "set" => SET,
            "zset" => ZSET,
            "source" => rng.choice([LIST, LIST, SET, ZSET])?,
            "item" => return Some(rng.u8(5..14).to_string().into_bytes()),
            "near" => return Some(rng.i8(-2..8).to_string().into_bytes()),
            "string" => return Some(format!("o:{}{{b}}", rng.u8(5..14)).into_bytes()),
            "hash" => return Some(format!("o:h{}{{b}}", rng.u8(5..14)).into_bytes()),
            "weight" => rng.choice(["0", "-0", "1", "1.0", "-2.5", "1e2", " 7", "", "inf", "-inf", "0x10", "30"])?,
            "strings" => "o:*{b}",
            "fields" => "o:h*{b}->f",
            "lookup" => rng.choice(["o:*{b}", "o:h*{b}->f", "o:h*{b}->g"])?,
            "get" => rng.choice(["#", "o:*{b}", "o:h*{b}->f", "o:h*{b}", "o:*{b}->f", "o:*{b}->", "x"])?,
            // Once a float has been out of range, Redis's SORT finds a stale `errno` and refuses numbers.
            "float" => "1.5",
            "way" => rng.choice(["ASC", "desc"])?,
            _ => return None,
        };
        Some(text.into())
    },
    is_equivalent,
    ..Family::PLAIN
};

/// Told not to sort a set, Redis gives it in any order, and larsm in that of its bytes.
fn is_equivalent(command: &Command, ours: &Reply, theirs: &Reply) -> bool {
    let is_constant = |it: &[Vec<u8>]| it[0].eq_ignore_ascii_case(b"by") && !it[1].contains(&b'*');
    command.get(1).is_some_and(|key| key != LIST.as_bytes() && key != ZSET.as_bytes())
        && command.windows(2).any(is_constant)
        && matches!((ours, theirs), (Reply::Array(a), Reply::Array(b)) if a.len() == b.len())
}
