//! What ordered commands do under the first level of their meaning must never change.
//!
//! Replicas of two releases compare digests, and a log is replayed by a later one. The size that a
//! value is accounted at counts too: it is in the digest, and decides limits and what scripts are charged.

use larsm::internals::tools::client::Reply;

use crate::plan::Plan;
use crate::scenarios::{replica, serving};
use crate::verdict::story;

const LARGE: usize = 200;

#[test]
fn a_fixed_history_has_a_fixed_digest_and_fixed_sizes() {
    story(|| {
        let world = &mut serving(Plan::healthy(3, false));
        for (name, size) in [("small", 3), ("large", LARGE)] {
            let each =
                |item: fn(usize) -> String| (0..size).map(item).collect::<Vec<_>>().join(" ");
            let (names, pairs) = (each(|it| format!("n{it}")), each(|it| format!("{it}.5 n{it}")));
            for command in [
                format!("APPEND text:{name} {}", "x".repeat(size)),
                format!("HSET hash:{name} {pairs}"),
                format!("SADD set:{name} {names}"),
                format!("RPUSH list:{name} {names}"),
                format!("ZADD ranks:{name} {pairs}"),
                format!("XADD stream:{name} 1-1 {pairs}"),
                format!("ZINCRBY ranks:{name} 7 n1"),
                format!("SUNIONSTORE union:{name} set:{name}"),
                format!("ZUNIONSTORE sum:{name} 2 ranks:{name} set:{name}"),
                format!("SORT list:{name} ALPHA STORE sorted:{name}"),
                format!("COPY hash:{name} copy:{name}"),
                format!("EVAL return(redis.call('INCR',KEYS[1])) 1 count:{name}"),
            ] {
                assert_eq!(world.call(0, &command).error_code(), None, "{command}");
            }
        }
        let sizes = ["hash", "set", "list", "ranks", "stream"]
            .map(|kind| world.call(0, &format!("MEMORY USAGE {kind}:large")));
        let digest = replica(world, 0).standing().digest.value;
        assert_eq!(
            (digest, sizes),
            (837380199604617396, [5462, 4571, 1372, 8247, 2537].map(Reply::Integer))
        );
    });
}
