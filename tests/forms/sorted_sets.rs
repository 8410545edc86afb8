//! Sorted sets.

use fastrand::Rng;

use super::family::Family;
use super::floats;

/// With mixed scores, the order of a scan and a range of names are foreseeable only in a small set,
/// so those forms have a key of their own, `short`. `level` is large, and its scores are all 1.
#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "sorted_sets",
    forms: &[
        "ZADD key score,name+", "ZADD key score,name+ score,word+ score,word+", "ZADD key score,word+",
        "ZADD key float name", "ZADD key condition score,name+", "ZADD key condition+ score name",
        "ZADD key CH condition score,word+", "ZADD key INCR score name", "ZADD key condition INCR score word",
        "ZADD key INCR score,name+", "ZINCRBY key score name", "ZINCRBY key float word", "ZREM key name+",
        "ZREM key word+", "ZREMRANGEBYRANK key offset small", "ZREMRANGEBYSCORE key bound bound",
        "ZPOPMIN key", "ZPOPMAX key", "ZPOPMIN key small", "ZPOPMAX key small", "ZMPOP 1 key end",
        "ZMPOP 2 key key end COUNT small", "ZMPOP small key+ end COUNT,small+",
        "ZCARD key", "ZSCORE key name", "ZMSCORE key word+ name+", "ZRANK key name", "ZRANK key word",
        "ZREVRANK key word", "ZCOUNT key bound bound", "ZCOUNT key float float",
        "ZRANGE key 0 -1 WITHSCORES", "ZRANGE key offset offset", "ZRANGE key integer integer REV",
        "ZRANGE key near near range_option+", "ZRANGE key near near LIMIT near near",
        "ZRANGE key bound bound BYSCORE WITHSCORES", "ZRANGE key bound bound REV BYSCORE LIMIT near near",
        "ZREVRANGE key near near", "ZREVRANGE key small offset range_option",
        "ZRANGEBYSCORE key bound bound", "ZRANGEBYSCORE key -inf bound WITHSCORES LIMIT near near",
        "ZRANGEBYSCORE key -inf +inf LIMIT integer integer", "ZREVRANGEBYSCORE key bound bound range_option",
        "ZREVRANGEBYSCORE key +inf bound LIMIT near near", "ZRANGESTORE key key small offset",
        "ZRANGESTORE key key near near range_option", "ZRANGESTORE key key bound -inf BYSCORE REV LIMIT near near",
        "ZADD short 0,word+ 0,word+", "ZADD short 0,word+ 0,word+", "ZADD short score word", "ZSCAN short 0",
        "ZSCAN short 0 MATCH pattern COUNT count", "ZLEXCOUNT short edge edge", "ZREMRANGEBYLEX short edge edge",
        "ZRANGEBYLEX short edge edge", "ZRANGEBYLEX short edge edge LIMIT near near",
        "ZREVRANGEBYLEX short edge edge", "ZREVRANGEBYLEX short edge edge LIMIT near near",
        "ZRANGE short edge edge BYLEX range_option", "ZRANGESTORE key short edge edge BYLEX LIMIT small near",
        "SADD plain long word+ word+", "ZUNIONSTORE level 1 plain", "ZLEXCOUNT level edge edge",
        "ZRANGEBYLEX level edge edge LIMIT near near", "ZRANGE level edge edge BYLEX REV LIMIT small near",
        "ZREMRANGEBYLEX level edge edge",
        "ZUNION small key+", "ZUNION 3 key key plain WITHSCORES", "ZUNION 2 key key WEIGHTS score score WITHSCORES",
        "ZUNION 3 key key key AGGREGATE aggregate WITHSCORES WEIGHTS score score score", "ZINTER small key+ WITHSCORES",
        "ZINTER 2 key plain WEIGHTS score+", "ZINTER 2 key key WEIGHTS score score AGGREGATE aggregate WITHSCORES",
        "ZDIFF 2 key key WITHSCORES", "ZDIFF 3 plain key key", "ZDIFF small key+", "ZDIFF 1 key WEIGHTS 1",
        "ZINTERCARD small key+", "ZINTERCARD 2 key plain LIMIT,near+", "ZUNIONSTORE key 3 key key key",
        "ZUNIONSTORE key 2 key plain WEIGHTS score score AGGREGATE aggregate", "ZUNIONSTORE key small key+",
        "ZINTERSTORE key 2 key key AGGREGATE aggregate", "ZINTERSTORE key 1 key WEIGHTS float",
        "ZINTERSTORE key 1 key WITHSCORES", "ZDIFFSTORE key 2 key key", "ZDIFFSTORE key small key+",
        "COMMAND GETKEYS BZPOPMIN key+ 0", "COMMAND GETKEYS ZRANGESTORE key key 0 -1",
    ],
    unforeseeable: &[
        "ZRANDMEMBER key", "ZRANDMEMBER key offset", "ZRANDMEMBER key offset WITHSCORES",
        "ZSCAN key 0 COUNT small", "ZRANGEBYLEX key edge edge", "ZREMRANGEBYLEX key edge edge",
        "ZRANGESTORE key key edge edge BYLEX REV",
    ],
    keys: &[b"z", b"za", b"z{b}", b"za{b}"],
    argument: |rng, word| {
        let text = match word {
            "score" => score(rng),
            "bound" => rng.choice(["", "", "("])?.to_owned() + &score(rng),
            "word" => short_name(rng),
            "long" => "c".repeat(65),
            "edge" if rng.u8(..3) == 0 => rng.choice(["-", "+"])?.to_owned(),
            "edge" => rng.choice(["[", "("])?.to_owned() + &short_name(rng),
            "short" | "level" | "plain" => format!("{word}{{b}}"),
            "condition" => rng.choice(["NX", "xx", "GT", "lt", "CH"])?.to_owned(),
            "range_option" => rng.choice(["REV", "rev", "BYSCORE", "WITHSCORES"])?.to_owned(),
            "aggregate" => rng.choice(["SUM", "min", "MAX"])?.to_owned(),
            "end" => rng.choice(["MIN", "max"])?.to_owned(),
            "near" => rng.i8(-2..5).to_string(),
            _ => return None,
        };
        Some(text.into_bytes())
    },
    ..Family::PLAIN
};

fn score(rng: &mut Rng) -> String {
    const ODD: &[&str] =
        &["inf", "+inf", "-inf", "0", "-0", "1e17", "-4e18", "1e19", "1e308", "5e-324"];
    match rng.u8(..16) {
        0..3 => ODD[rng.usize(..ODD.len())].to_owned(),
        3 => floats::random_text(rng),
        4..8 => (f64::from(rng.i8(..)) / 10.0).to_string(),
        _ => rng.i8(-3..6).to_string(),
    }
}

fn short_name(rng: &mut Rng) -> String {
    (0..rng.u8(..3)).map(|_| rng.char('a'..='d')).collect()
}
