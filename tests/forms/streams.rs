//! Streams. Ids are few and small, so that commands meet the entries of others.

use larsm::internals::tools::client::Reply;

use super::family::{Command, Family};

#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "streams",
    forms: &[
        "XADD key 1-* name,name+", "XADD key 1-* name name", "XADD key 1-* f v", "XADD key 1-* f small",
        "XADD key 1-* name small", "XADD key 1-* small name", "XADD key new_id name value",
        "XADD key NOMKSTREAM new_id name name", "XADD key MAXLEN count 1-* f v",
        "XADD key MINID precision id NOMKSTREAM new_id f v",
        "XADD key MAXLEN precision count LIMIT small 1-* f v", "XADD key LIMIT small new_id f v",
        "XTRIM key MAXLEN precision count", "XTRIM key MAXLEN ~ 0 LIMIT count", "XTRIM key MINID id",
        "XTRIM key MINID ~ id", "XTRIM key LIMIT small MINID precision id", "XTRIM key LIMIT small",
        "XTRIM key MINID id MAXLEN small", "XDEL key id", "XDEL key id+", "DEL key", "XLEN key",
        "XSETID key id", "XSETID key id ENTRIESADDED offset", "XSETID key id MAXDELETEDID id ENTRIESADDED count",
        "XRANGE key - +", "XRANGE key bound bound", "XRANGE key bound + COUNT offset",
        "XREVRANGE key bound bound", "XREVRANGE key + bound COUNT small",
        "XREAD STREAMS key after", "XREAD COUNT small STREAMS key key after after",
        "XREAD COUNT offset STREAMS key+ id+", "XREAD NOACK STREAMS key id",
        "XREAD GROUP group consumer STREAMS key id",
        "XGROUP CREATE key group 0 MKSTREAM", "XGROUP CREATE key group after MKSTREAM",
        "XGROUP CREATE key group 0-0", "XGROUP CREATE key group $ MKSTREAM ENTRIESREAD small",
        "XGROUP CREATE key group id ENTRIESREAD,offset+", "XGROUP SETID key group after",
        "XGROUP SETID key group bound ENTRIESREAD,small+", "XGROUP DESTROY key group",
        "XGROUP CREATECONSUMER key group consumer", "XGROUP DELCONSUMER key group consumer",
        "XREADGROUP GROUP group consumer STREAMS key >", "XREADGROUP GROUP group consumer COUNT small STREAMS key >",
        "XREADGROUP GROUP group consumer COUNT 2 STREAMS key >", "XREADGROUP NOACK GROUP group consumer COUNT 1 STREAMS key >",
        "XREADGROUP GROUP group consumer COUNT small STREAMS key key > after",
        "XREADGROUP GROUP group consumer BLOCK offset STREAMS key 0-0",
        "XREADGROUP GROUP group consumer STREAMS key id", "XREADGROUP COUNT small NOACK STREAMS key >",
        "XACK key group id+", "XPENDING key group", "XPENDING key group - + count",
        "XPENDING key group bound bound offset consumer", "XPENDING key group IDLE min_idle - + small",
        "XPENDING key group IDLE min_idle bound + count consumer",
        "XCLAIM key group consumer min_idle id+", "XCLAIM key group consumer 0 id+ IDLE 9000000 claim_flag",
        "XCLAIM key group consumer min_idle id+ claim_flag+", "XCLAIM key group consumer 0 id+ FORCE TIME integer",
        "XCLAIM key group consumer 0 id+ RETRYCOUNT offset LASTID id",
        "XAUTOCLAIM key group consumer min_idle bound", "XAUTOCLAIM key group consumer min_idle - COUNT 1",
        "XAUTOCLAIM key group consumer min_idle bound JUSTID COUNT small",
        "XINFO STREAM key", "XINFO STREAM key FULL", "XINFO STREAM key FULL COUNT offset",
        "XINFO GROUPS key", "XINFO GROUPS key", "XINFO CONSUMERS key group",
    ],
    unforeseeable: &[
        "XADD key * name,value+", "XADD key MAXLEN ~ small * name value",
        "XCLAIM key group consumer small id+ IDLE small", "XAUTOCLAIM key group consumer small -",
        "XPENDING key group IDLE small - + count",
    ],
    keys: &[b"x", b"x", b"x", b"x{x}"],
    argument: |rng, word| {
        let id = match rng.u8(..60) {
            0 => rng.choice(RARE_IDS)?.to_string(),
            _ => format!("1-{}", rng.u8(..12)),
        };
        let text = match word {
            "id" => &id,
            "new_id" => rng.choice([&id, &id, &id, "0-*", "1-*", "1-*", "1", "0"])?,
            "after" => rng.choice([&id, &id, "0", "$", ">"])?,
            "bound" if rng.u8(..4) == 0 => &format!("({id}"),
            "bound" => rng.choice([&id, &id, &id, "-", "+", "1", "(0", "(1", "(-", "("])?,
            "precision" => rng.choice(["~", "~", "="])?,
            "group" => rng.choice(["g", "g", "g", "g", "streams"])?,
            "consumer" => rng.choice(["c", "ca", "d"])?,
            // No test runs for so long, so only IDLE and TIME can make an entry that old.
            "min_idle" => rng.choice(["0", "-5", "5000000"])?,
            "claim_flag" => rng.choice(["FORCE", "justid"])?,
            _ => return None,
        };
        Some(text.into())
    },
    is_equivalent,
};

const RARE_IDS: &[&str] = &[
    "0-0",
    "0-1",
    "2-0",
    "1-",
    "1-1-1",
    "01-+2",
    "1-18446744073709551615",
    "18446744073709551615-18446744073709551615",
];
/// How far apart the two servers may have run a command.
const DRIFT_MS: u64 = 20_000;

fn is_equivalent(command: &Command, ours: &Reply, theirs: &Reply) -> bool {
    match &*command[0].to_ascii_uppercase() {
        b"XPENDING" => agree(b"pending", ours, theirs),
        b"XINFO" => agree(b"", ours, theirs),
        _ => false,
    }
}

/// The parts of a reply, each with the label before it, if there is one.
fn labelled(reply: &Reply) -> Option<Vec<(&[u8], &Reply)>> {
    let parts: Vec<_> = match reply {
        Reply::Array(all) => all.iter().collect(),
        Reply::Map(pairs) => pairs.iter().flat_map(|(label, value)| [label, value]).collect(),
        _ => return None,
    };
    let label = |at: usize| match at.checked_sub(1).map(|it| parts[it]) {
        Some(Reply::Bulk(label)) => &label[..],
        _ => &[],
    };
    Some((0..parts.len()).map(|at| (label(at), parts[at])).collect())
}

/// Only times may differ, and the number of nodes in Redis's tree.
fn agree(label: &[u8], ours: &Reply, theirs: &Reply) -> bool {
    use Reply::{Array, Integer};
    let entry_agrees = |pair: (&Reply, &Reply)| match pair {
        (Array(a), Array(b)) => match (&a[..], &b[..]) {
            ([a @ .., Integer(a_ms), a_count], [b @ .., Integer(b_ms), b_count]) => {
                a == b && a_count == b_count && a_ms.abs_diff(*b_ms) < DRIFT_MS
            }
            _ => false,
        },
        _ => false,
    };
    match (label, ours, theirs) {
        _ if ours == theirs => true,
        (b"radix-tree-nodes", Integer(3..), Integer(3..)) => true,
        (b"idle" | b"seen-time", Integer(a), Integer(b)) => a.abs_diff(*b) < DRIFT_MS,
        (b"pending", Array(a), Array(b)) => a.len() == b.len() && a.iter().zip(b).all(entry_agrees),
        _ => labelled(ours).zip(labelled(theirs)).is_some_and(|(a, b)| {
            std::mem::discriminant(ours) == std::mem::discriminant(theirs)
                && a.len() == b.len()
                && a.iter().zip(b).all(|(a, b)| agree(a.0, a.1, b.1))
        }),
    }
}
