//! The same commands go to a cluster and to redis-server. `SEED=n` repeats or varies a run.
//!
//! Replies must match byte for byte, except for the order of unordered ones, what is drawn at
//! random, the ends of a few errors, the time that passed before a TTL was read, and a server's
//! account of itself.

mod draws;
mod sentinel;
mod twins;
mod waiting;

use std::collections::BTreeSet;
use std::mem::discriminant;

use fastrand::Rng;
use larsm::internals::config::Secret;
use larsm::internals::tools::client::{Options, Reply};
use larsm::internals::tools::harness::ClusterSpec;

use self::twins::{Twins, name_of, show, unordered};
use crate::forms::{Command, FAMILIES, Family, Generator, floats};
use crate::{call, items, launch, reference, spec, words};

const PIPELINES: usize = 3000;

fn command(line: &str) -> Command {
    words(line).into_iter().map(Vec::from).collect()
}

fn first_seed() -> u64 {
    std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap())
}

#[test]
#[ignore = "needs redis-server"]
fn every_supported_command_replies_as_redis_does() {
    let first = first_seed();
    let mut exercised = BTreeSet::new();
    for (seed, shards) in (first..).zip([1, 4, 7]) {
        let mut twins = Twins::start(ClusterSpec { shards, ..spec() }, &[]);
        println!("seed {seed}, {shards} shards");
        let mut generator = Generator(Rng::with_seed(seed), None);
        random_commands(&mut twins, &mut generator);
        watches(&mut twins, &mut generator);
        counters(&mut twins, &mut generator);
        waiting::pops(&mut twins, &mut generator);
        waiting::subscriptions(&mut twins, &mut generator);
        known_scripts(&mut twins);
        draws::of_a_sorted_set(&mut twins);
        descriptions(&mut twins);
        println!("{} replies agree", twins.compared);
        exercised.append(&mut twins.succeeded);
    }
    exercised.append(&mut cluster_commands(&mut Generator(Rng::with_seed(first), None)));
    exercised.append(&mut passwords());
    exercised.insert(sentinel::compare());
    exercised.extend(FAMILIES.iter().flat_map(|it| compare_family(it, first)));
    // Redis has nothing like it, so the backup tests judge what it returns.
    let export = call(&mut launch().client(1).unwrap(), "LARSM.EXPORT 0 1 0");
    exercised.extend(export.as_bytes().map(|_| "LARSM.EXPORT".to_owned()));

    let mut missed = reference::supported();
    missed.retain(|name| !exercised.contains(name));
    assert!(missed.is_empty(), "never compared with Redis: {missed:?}");
}

/// `FAMILY=name` picks one.
#[test]
#[ignore = "needs redis-server"]
fn each_family_replies_as_redis_does_with_other_seeds() {
    let is_wanted = |it: &&&Family| std::env::var("FAMILY").ok().is_none_or(|name| name == it.name);
    for family in FAMILIES.iter().filter(is_wanted) {
        assert!(!compare_family(family, first_seed() + 100).is_empty());
    }
}

/// Returns the names of the commands that both servers carried out.
fn compare_family(family: &'static Family, seed: u64) -> BTreeSet<String> {
    let mut succeeded = BTreeSet::new();
    for (seed, shards) in (seed..).zip([1, 4]) {
        let mut twins = Twins::start(ClusterSpec { shards, ..spec() }, &[]);
        let mut generator = Generator(Rng::with_seed(seed), Some(family));
        twins.compare(0, &[command("HELLO 3")]);
        for _ in 0..PIPELINES / 2 {
            twins.compare(generator.0.usize(..3), &generator.pipeline());
        }
        println!("{}, seed {seed}, {shards} shards: {} replies agree", family.name, twins.compared);
        succeeded.append(&mut twins.succeeded);
    }
    succeeded
}

fn random_commands(twins: &mut Twins, generator: &mut Generator) {
    (0..2).for_each(|replica| drop(twins.compare(replica, &[command("HELLO 3")])));
    for _ in 0..PIPELINES {
        let (replica, commands) = (generator.0.usize(..3), generator.pipeline());
        let at_once = if generator.0.u8(..8) == 0 { 1 } else { commands.len() };
        commands.chunks(at_once).for_each(|part| drop(twins.compare(replica, part)));
        match generator.0.u8(..4) {
            0 => {
                select_everywhere(twins, generator);
                scan(twins, replica, generator.scan());
            }
            1 | 2 => draws::compare(twins, replica, &generator.draw()),
            _ => {}
        }
    }
}

fn select_everywhere(twins: &mut Twins, generator: &mut Generator) {
    let select = [generator.well_formed("SELECT db")];
    (0..3).for_each(|replica| drop(twins.compare(replica, &select)));
}

/// One command, from any connection, comes between WATCH and MULTI. Two could make a key and
/// delete it again, which only Redis notices.
fn watches(twins: &mut Twins, generator: &mut Generator) {
    let (mut ran, mut aborted) = (0, 0);
    for _ in 0..PIPELINES {
        let (watcher, other) = (generator.0.usize(..3), generator.0.usize(..3));
        select_everywhere(twins, generator);
        twins.compare(other, &generator.pipeline());
        let step = generator.step();
        let mut watch =
            generator.well_formed(if twins.shards == 1 { "WATCH any+" } else { "WATCH any" });
        if let Some(key) = step[0].get(generator.0.usize(1..=2)) {
            watch[1].clone_from(key);
        }
        // A key that is born expired is made and deleted by one command.
        let between = if step.len() == 1 { step } else { Vec::new() };
        let unwatch = (generator.0.u8(..10) == 0).then(|| generator.command("UNWATCH"));
        let rest: Vec<_> = unwatch.into_iter().chain(generator.transaction()).collect();
        let replies = if watcher == other {
            twins.compare(watcher, &[vec![watch], between, rest].concat())
        } else {
            twins.compare(watcher, &[watch]);
            twins.compare(other, &between);
            twins.compare(watcher, &rest)
        };
        match replies[replies.len() - 2] {
            Reply::Array(_) => ran += 1,
            Reply::Null => aborted += 1,
            _ => {}
        }
    }
    println!("{ran} watched transactions ran, and {aborted} were aborted");
    assert!(ran.min(aborted) > PIPELINES / 100);
}

#[test]
#[ignore = "needs redis-server"]
fn floats_add_up_as_in_redis() {
    let mut rng = Rng::with_seed(first_seed());
    let mut twins = Twins::start(ClusterSpec { replicas: 1, shards: 1, ..spec() }, &[]);
    let odd =
        floats::odd_texts().into_iter().flat_map(|it| [("0".into(), it.clone()), (it, "1".into())]);
    let random =
        (0..20_000).map(|_| (floats::random_text(&mut rng), floats::random_text(&mut rng)));
    for (value, increment) in odd.chain(random) {
        let (value, increment) = (&*value, &*increment);
        let commands = [
            &["SET", "n", value][..],
            &["INCRBYFLOAT", "n", increment],
            &["HSET", "h", "n", value],
            &["HINCRBYFLOAT", "h", "n", increment],
        ];
        twins.compare(0, &commands.map(|it| it.iter().copied().map(Vec::from).collect()));
    }
}

/// Cursors are each server's own, so whole walks are compared. Each step is at another replica.
fn scan(twins: &mut Twins, replica: usize, first: Command) {
    let replies = twins.ask(replica, &first);
    let [ours, theirs] = replies.each_ref().map(Reply::error_code);
    assert_eq!(ours, theirs, "{}: {replies:?}", show(&first));
    let at = if name_of(&first) == "SCAN" { 1 } else { 2 };
    if ours.is_some() || first[at] != b"0" {
        return;
    }
    let [ours, theirs] = [0, 1].map(|side| {
        let (mut next, mut found) = (first.clone(), Vec::new());
        for replica in (0..3).cycle() {
            let (reply, _) = twins.send(replica, side, &[next.clone()]).remove(0);
            let Reply::Array(page) = reply else { panic!("{}: {reply:?}", show(&next)) };
            let [Reply::Bulk(cursor), Reply::Array(names)] = &*page else { panic!("{page:?}") };
            found.extend_from_slice(names);
            next[at].clone_from(cursor);
            if cursor == b"0" {
                break;
            }
        }
        unordered(&Reply::Array(found), if name_of(&first) == "HSCAN" { 2 } else { 1 })
    });
    assert_eq!(ours, theirs, "{}", show(&first));
}

/// Redis has no counters, but INCRBY does the same sums and takes the same arguments.
fn counters(twins: &mut Twins, generator: &mut Generator) {
    twins.compare(0, &[command("FLUSHALL")]);
    select_everywhere(twins, generator);
    for _ in 0..300 {
        let (replica, key) = (generator.0.usize(..3), format!("n{}", generator.0.u8(..3)));
        let delta = match generator.0.u8(..10) {
            0 => "1.5".to_owned(),
            1 => format!("+{}", generator.0.u8(..)),
            _ => generator.0.i32(..).to_string(),
        };
        let ours = [format!("COUNTER.ADD {key} {delta}"), format!("COUNTER.GET {key}")];
        let ours = ours.map(|line| command(&line));
        let theirs = [format!("INCRBY {key} {delta}"), format!("INCRBY {key} 0")];
        let got = twins.send(replica, 0, &ours);
        let expected = twins.send(replica, 1, &theirs.map(|line| command(&line)));
        assert_eq!(got[0].0.error_code(), expected[0].0.error_code(), "{delta}");
        assert_eq!(got[1], expected[1]);
        ours.iter().zip(&got).for_each(|(command, (reply, _))| twins.note(command, reply));
        if generator.0.u8(..10) == 0 {
            twins.send(replica, 0, &[command(&format!("DEL {key}"))]);
            twins.send(replica, 1, &[command(&format!("DEL {key}"))]);
        }
    }
}

fn known_scripts(twins: &mut Twins) {
    let script = "return{KEYS,ARGV}";
    let sha = items(&twins.compare(0, &[command(&format!("SCRIPT LOAD {script}"))])[0]).remove(0);
    for _ in 0..2 {
        for line in ["EVALSHA # 1 a b", "EVALSHA_RO # 0", "EVALSHA junk 0", "SCRIPT EXISTS junk #"]
        {
            twins.compare(
                1,
                &[sha.to_uppercase(), sha.clone()].map(|it| command(&line.replace('#', &it))),
            );
        }
        twins.compare(2, &["SCRIPT FLUSH junk", "SCRIPT FLUSH async"].map(command));
    }
}

/// Where each server speaks of itself, the replies must have the form that clients rely on.
fn descriptions(twins: &mut Twins) {
    for protocol in ["HELLO 2", "HELLO 3"] {
        twins.compare(0, &[protocol, "COMMAND GETKEYS SINTERCARD 2 a b LIMIT 1"].map(command));
        for line in
            ["INFO", "INFO server", "CLIENT ID", "COMMAND COUNT", "COMMAND", "COMMAND DOCS get"]
        {
            let [ours, theirs] = twins.ask(0, &command(line));
            assert_eq!(discriminant(&ours), discriminant(&theirs), "{line}");
        }
        twins.compare(0, &[command("SET sized value")]);
        for line in [
            "TIME",
            "ROLE",
            "WAIT 0 0",
            "MEMORY USAGE sized",
            "SLOWLOG LEN",
            "LATENCY RESET",
            "CLIENT INFO",
            "CLIENT LIST",
        ] {
            let [ours, theirs] = twins.ask(0, &command(line));
            assert_eq!(outline(&ours), outline(&theirs), "{line}");
        }
        let [ours, theirs] = twins.ask(0, &command("CLIENT INFO")).map(|it| {
            let line = items(&it).concat();
            line.split(' ')
                .filter_map(|it| Some(it.split_once('=')?.0.to_owned()))
                .collect::<Vec<_>>()
        });
        assert!(ours.starts_with(&theirs), "{ours:?}");
        // Redis has SENTINEL only as a Sentinel, with which `sentinel` compares it.
        let is_in_redis = |name: &&String| !name.contains('.') && *name != "SENTINEL";
        for name in reference::supported().iter().filter(is_in_redis) {
            let [ours, theirs] =
                twins.ask(0, &command(&format!("COMMAND INFO {name}"))).map(|reply| {
                    let fields = reply.as_array().unwrap()[0].as_array().unwrap();
                    let access =
                        items(&fields[2]).into_iter().find(|it| it == "write" || it == "readonly");
                    (fields.len(), fields[..2].to_vec(), access, fields[3..6].to_vec())
                });
            assert_eq!(ours, theirs);
        }
    }
    twins.compare(0, &[command("QUIT")]);
    assert!(twins.are_both_closed(0));
}

fn cluster_commands(generator: &mut Generator) -> BTreeSet<String> {
    let mut twins =
        Twins::start(ClusterSpec { replicas: 1, ..spec() }, &["--cluster-enabled", "yes"]);
    twins.send(0, 1, &[command("CLUSTER ADDSLOTSRANGE 0 16383")]);
    for protocol in ["HELLO 2", "HELLO 3"] {
        twins.ask(0, &command(protocol));
        for _ in 0..500 {
            let key = (0..generator.0.u8(..8)).map(|_| b"{{}}ab\xff"[generator.0.usize(..7)]);
            let mut slot_of_key = command("CLUSTER KEYSLOT");
            slot_of_key.push(key.collect());
            let others =
                ["READONLY", "READWRITE", "CLUSTER KEYSLOT key"].map(|it| generator.command(it));
            twins.compare(0, &[&[slot_of_key][..], &others].concat());
        }
        for subcommand in ["SLOTS", "SHARDS", "NODES", "INFO", "MYID"] {
            let [ours, theirs] = twins.ask(0, &command(&format!("CLUSTER {subcommand}")));
            assert_eq!(outline(&ours), outline(&theirs), "{subcommand}");
        }
    }
    twins.succeeded
}

/// A reply's types, and the names in its maps.
fn outline(reply: &Reply) -> String {
    let inside: Vec<_> = match reply {
        Reply::Map(pairs) => {
            pairs.iter().map(|(name, it)| items(name).concat() + &outline(it)).collect()
        }
        _ => reply.as_array().unwrap_or_default().iter().map(outline).collect(),
    };
    format!("{:?}[{}]", discriminant(reply), inside.join(" "))
}

fn passwords() -> BTreeSet<String> {
    let client = Options { password: Some(Secret::new("sesame")), ..Options::default() };
    let spec = ClusterSpec { extra_config: "password = \"sesame\"".into(), client, ..spec() };
    let mut twins = Twins::start(spec, &["--requirepass", "sesame"]);
    let script = "GET k; GET; PING; NOPE; EXEC; HELLO 3; AUTH wrong; AUTH other sesame; AUTH a b c; \
                  HELLO 3 AUTH default wrong; GET k; AUTH sesame; GET k; AUTH wrong; GET k; RESET; \
                  GET k; HELLO 3 AUTH default sesame; GET k; RESET; AUTH default sesame; GET k";
    let script: Vec<_> = script.split("; ").map(command).collect();
    script.chunks(1).for_each(|one| drop(twins.compare(0, one)));
    twins.compare(1, &script);
    twins.succeeded
}
