//! Commands that draw at random. The servers draw differently, but as many and from the same things.

use larsm::internals::tools::client::Reply;

use super::outline;
use super::twins::{Twins, name_of, show, unordered};
use crate::forms::Command;

pub fn compare(twins: &mut Twins, replica: usize, command: &Command) {
    let (name, key) = (name_of(command), command.get(1).cloned().unwrap_or_default());
    let (listing, width) = match (&*name, command.len()) {
        ("RANDOMKEY", _) => (super::command("KEYS *"), 1),
        ("HRANDFIELD", 4) => (vec![b"HGETALL".to_vec(), key.clone()], 2),
        ("HRANDFIELD", _) => (vec![b"HKEYS".to_vec(), key.clone()], 1),
        ("ZRANDMEMBER", 4) => (super::command("ZRANGE drawn 0 -1 WITHSCORES"), 2),
        ("ZRANDMEMBER", _) => (super::command("ZRANGE drawn 0 -1"), 1),
        _ => (vec![b"SMEMBERS".to_vec(), key.clone()], 1),
    };
    let all = twins.compare(replica, std::slice::from_ref(&listing)).remove(0);
    let [ours, theirs] = twins.ask(replica, command);
    let context = format!("{}\nlarsm: {ours:?}\nRedis: {theirs:?}\nof: {all:?}", show(command));
    assert_eq!(outline(&ours), outline(&theirs), "{context}");
    if ours.error_code().is_some() {
        return assert_eq!(ours, theirs, "{context}");
    }
    let [ours, theirs] = [ours, theirs].map(|reply| strings(&reply));
    let (_, all) = unordered(&all, width);
    let (_, drawn) = unordered(&Reply::Array(ours.iter().map(Reply::bulk).collect()), width);
    assert!(drawn.iter().all(|it| all.contains(it)), "{context}");
    let may_repeat = command.get(2).is_some_and(|count| count.starts_with(b"-"));
    assert!(may_repeat || drawn.windows(2).all(|it| it[0] != it[1]), "{context}");

    if name == "SPOP" && (1..all.len()).contains(&ours.len()) {
        let undo = [vec![b"SADD".to_vec(), key.clone()], theirs].concat();
        twins.send(replica, 1, &[undo, [vec![b"SREM".to_vec(), key], ours].concat()]);
    }
    twins.compare(replica, &[listing]);
}

/// From a sorted set that is missing, then small, then large.
pub fn of_a_sorted_set(twins: &mut Twins) {
    twins.compare(0, &["RESET", "DEL drawn"].map(super::command));
    for size in [0, 5, 300] {
        let adds = (0..size).map(|it| super::command(&format!("ZADD drawn {}.5 m{it}", it % 7)));
        twins.compare(0, &adds.collect::<Vec<_>>());
        for options in ["", " 0", " 3", " 400", " -9", " 4 WITHSCORES", " -400 WITHSCORES", " x"] {
            compare(twins, 0, &super::command(&format!("ZRANDMEMBER drawn{options}")));
        }
    }
}

fn strings(reply: &Reply) -> Vec<Vec<u8>> {
    match reply {
        Reply::Array(all) | Reply::Set(all) => all.iter().flat_map(strings).collect(),
        _ => reply.as_bytes().map(Vec::from).into_iter().collect(),
    }
}
