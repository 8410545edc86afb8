//! Commands that block, and those that subscribe.

use super::twins::Twins;
use super::{command, select_everywhere};
use crate::forms::Generator;

#[rustfmt::skip]
const POPS: &[&str] = &[
    "BLPOP any+ 0.001", "BRPOP any+ 0.001", "BLMPOP 0.001 2 any any LEFT COUNT small",
    "BLMOVE any any LEFT RIGHT 0.001", "BRPOPLPUSH any any 0.001", "BZPOPMIN any+ 0.001",
    "BZPOPMAX any+ 0.001", "BZMPOP 0.001 2 any any MAX COUNT small", "BLPOP any -1", "BLPOP any x",
    "BZPOPMIN any 1e300", "BLMOVE any any UP DOWN x", "BLMPOP x 0 any LEFT", "XREAD BLOCK 1 STREAMS any $",
];

#[rustfmt::skip]
const SUBSCRIPTIONS: &[&str] = &[
    "SUBSCRIBE name", "PSUBSCRIBE name", "SSUBSCRIBE name", "UNSUBSCRIBE name", "UNSUBSCRIBE name",
    "PUNSUBSCRIBE name", "PUNSUBSCRIBE name", "SUNSUBSCRIBE name", "SUNSUBSCRIBE name", "PING", "PING name",
    "GET key", "HELLO 3", "HELLO 2", "RESET", "PUBSUB NUMSUB name+", "PUBSUB SHARDNUMSUB name", "PUBSUB NUMPAT",
];

/// Redis looks at timeouts only ten times a second, so most of these are given something to find.
pub fn pops(twins: &mut Twins, generator: &mut Generator) {
    select_everywhere(twins, generator);
    for turn in 0..6 * POPS.len() {
        let pop = generator.well_formed(POPS[turn % POPS.len()]);
        let key = pop[if pop[0].ends_with(b"MPOP") { 3 } else { 1 }].clone();
        let fill = if pop[0][1].eq_ignore_ascii_case(&b'z') {
            "ZADD KEY 1 a 2 b"
        } else {
            "RPUSH KEY a b"
        };
        let mut commands = vec![command("DEL KEY"), command(fill)];
        commands.iter_mut().for_each(|it| it[1].clone_from(&key));
        commands.truncate(if generator.0.u8(..5) == 0 { generator.0.usize(..2) } else { 2 });
        twins.compare(generator.0.usize(..3), &[commands, vec![pop]].concat());
    }
}

pub fn subscriptions(twins: &mut Twins, generator: &mut Generator) {
    for _ in 0..300 {
        let mut next = || {
            let form = SUBSCRIPTIONS[generator.0.usize(..SUBSCRIPTIONS.len())];
            generator.well_formed(form)
        };
        twins.compare(0, &[next(), next(), next()]);
    }
    twins.compare(0, &[command("RESET")]);
    select_everywhere(twins, generator);
}
