//! A pipeline of which only some jobs had run when the shard count changed.
//!
//! The keys are deleted at the change, so each reply shows on which side of it the command ran.

use larsm::Failure;
use larsm::internals::redis::session::Session;
use larsm::internals::tools::client::Reply;

use crate::targets::cluster::Node;
use crate::targets::resp::{LATER, Server, converse, drain, lone_replica, run_job, unordered};

/// `a` and `b` lie apart among these.
const OLD_SHARDS: u16 = 2;

#[derive(Clone, Copy, Debug)]
struct Probe {
    /// The reply to its last line tells.
    lines: &'static str,
    keys: &'static str,
    is_plain_read: bool,
}

const fn read(lines: &'static str, keys: &'static str) -> Probe {
    Probe { lines, keys, is_plain_read: true }
}

const fn other(lines: &'static str, keys: &'static str) -> Probe {
    Probe { lines, keys, is_plain_read: false }
}

const PROBES: [Probe; 9] = [
    read("MGET a b\n", "ab"),
    read("EXISTS a b\n", "ab"),
    read("DBSIZE\n", "ab"),
    read("KEYS *\n", "ab"),
    read("GET a\n", "a"),
    read("PTTL b\n", "b"),
    other("MULTI\nGET a\nEXEC\n", "a"),
    other("SET b 1 XX\n", "b"),
    read("XREAD STREAMS a 0\n", "a"),
];

fn empty(shards: u16) -> Vec<Node> {
    (0..shards).map(|_| lone_replica()).collect()
}

fn filled() -> Vec<Node> {
    let mut shards = empty(OLD_SHARDS);
    converse(&mut shards, None, b"MSET a 1 b 1\n", usize::MAX);
    shards
}

/// The telling reply of each probe, when only the job for the old shard `early` has run.
fn across_a_change(pipeline: &[Probe], early: usize, new_shards: u16) -> Vec<Reply> {
    let (host, mut old, mut now) = (Server::new(OLD_SHARDS, None), filled(), LATER);
    let mut session = Session::new(1, &host);
    pipeline.iter().for_each(|it| session.feed(it.lines.as_bytes()));
    session.advance(&host);
    while let Some((shard, job)) = session.take_job() {
        let (job, failure) = match shard.get() == early {
            true => run_job(&mut old[early], job, &mut now),
            false => (job, Some(Failure::Resharded)),
        };
        session.job_done(shard, job, failure);
    }
    let host = host.resharded(new_shards);
    let mut replies = drain(&mut session, &host, &mut empty(new_shards), &mut now).into_iter();
    let telling = pipeline.iter().map(|it| replies.nth(it.lines.lines().count() - 1).unwrap());
    let telling = Vec::from_iter(telling);
    assert_eq!(replies.next(), None, "{pipeline:?}");
    telling
}

#[test]
fn no_reply_is_older_than_one_before_it_and_plain_reads_are_all_answered() {
    let alone = |mut shards: Vec<Node>, probe: Probe| {
        unordered(converse(&mut shards, None, probe.lines.as_bytes(), usize::MAX).last().unwrap())
    };
    let known = PROBES.map(|it| (it, alone(filled(), it), alone(empty(1), it)));
    assert!(known.iter().all(|(_, before, after)| before != after));
    let count = known.len();
    let mut seen = [false; 3];
    for number in 0..count.pow(3) {
        let picks = [1, count, count * count].map(|it| &known[number / it % count]);
        let pipeline = picks.map(|it| it.0);
        for (early, new_shards) in [(0, 1), (1, 1), (0, 3), (1, 3)] {
            let replies = across_a_change(&pipeline, early, new_shards);
            let context = format!("{pipeline:?} got {replies:?}");
            let mut known_gone = String::new();
            for (place, ((probe, before, after), reply)) in picks.iter().zip(&replies).enumerate() {
                if unordered(reply) == *after {
                    known_gone += probe.keys;
                    seen[0] = true;
                } else if unordered(reply) == *before {
                    assert!(!probe.keys.chars().any(|it| known_gone.contains(it)), "{context}");
                    seen[1] = true;
                } else {
                    assert!(unordered(reply).contains("shard count changed"), "{context}");
                    assert!(pipeline[place + 1..].iter().any(|it| !it.is_plain_read), "{context}");
                    seen[2] = true;
                }
            }
        }
    }
    assert_eq!(seen, [true; 3]);
}

#[test]
fn a_command_that_reaches_unnamed_keys_never_runs_behind_one_that_followed_it() {
    let far_reaching = [
        "EVAL \"return redis.call('set', 'b', 2)\" 1 a\n",
        "EVAL_RO \"return redis.call('get', 'b')\" 1 a\n",
        "SORT_RO a GET b*\n",
        "MULTI\nSORT a GET b*\nEXEC\n",
        "SCAN 0\n",
    ];
    for lines in far_reaching {
        // SCAN begins with the first shard.
        let (key, early) = if lines.starts_with("SCAN") { ("a", 1) } else { ("b", 0) };
        let follow_with = |later: String| {
            let pipeline = [other(lines, ""), other(later.leak(), "")];
            <[Reply; 2]>::try_from(across_a_change(&pipeline, early, 1)).unwrap()
        };
        let [first, read] = follow_with(format!("GET {key}\n"));
        let written = lines.contains("'set'").then(|| Reply::bulk("2"));
        assert_eq!((first.error_code(), read), (None, written.unwrap_or(Reply::Null)), "{lines}");

        let [first, write] = follow_with(format!("INCR {key}\n"));
        assert!(unordered(&first).contains("shard count changed"), "{lines} got {first:?}");
        assert_eq!(write, Reply::Integer(2), "{lines}");
    }
}
