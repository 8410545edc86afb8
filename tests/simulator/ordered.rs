//! Promises of ordered commands that a random run does not state.

use larsm::StateMachine;
use larsm::internals::redis::commands::find_operation;
use larsm::internals::tools::client::Reply;

use crate::clocks::{MS, Micros};
use crate::connection::{ClientId, words};
use crate::node::Death;
use crate::plan::Plan;
use crate::scenarios::{replica, serving};
use crate::traffic::{Traffic, drive};
use crate::verdict::story;
use crate::world::World;

fn ask(world: &mut World, client: ClientId, node: usize, commands: &[&str]) -> Reply {
    world.request(client, node, Vec::from_iter(commands.iter().map(|it| words(it))).iter());
    assert!(world.run_until(5000 * MS, |world| !world.finished.is_empty()));
    world.finished.pop_front().unwrap().1.replies.pop().unwrap()
}

#[test]
fn a_replica_whose_results_differ_is_found_and_copies_the_majoritys_state() {
    story(|| {
        for (replicas, culprit) in [(3, 0), (3, 2), (5, 1)] {
            let mut world =
                World::new(Plan { checks_digests: false, ..Plan::healthy(replicas, true) });
            world.nodes[culprit].lookup = Some(|name, count| {
                find_operation(if name == b"incr" { b"decr" } else { name }, count)
            });
            world.await_rest();
            let sound = (culprit + 1) % replicas;
            world.call(sound, "SADD set member");
            world.await_rest();
            assert_eq!(replica(&world, culprit).counters().divergences, 0);
            world.call(sound, "INCR number");
            world.await_rest();
            for node in 0..replicas {
                let it = replica(&world, node);
                assert_eq!(it.counters().divergences, u64::from(node == culprit));
                assert!(it.differing().is_empty());
                assert_eq!(world.call(node, "GET number"), Reply::bulk("1"));
            }
        }
    });
}

#[test]
fn where_no_majority_agrees_nobody_drops_its_state() {
    story(|| {
        let mut world = World::new(Plan { checks_digests: false, ..Plan::healthy(3, false) });
        world.nodes[1].lookup = Some(|_, count| find_operation(b"decrby", count));
        world.nodes[2].lookup = Some(|_, count| find_operation(b"append", count));
        world.await_rest();
        world.call(0, "INCRBY number 5");
        world.run_for(3000 * MS);
        for it in (0..3).map(|node| replica(&world, node)) {
            assert_eq!((it.counters().divergences, it.differing().len()), (0, 2));
        }
    });
}

/// The ledger compares the digests, which hold every member that was popped.
#[test]
fn a_large_set_pops_alike_after_replays_snapshots_and_copies() {
    story(|| {
        let mut world =
            serving(Plan { min_log_bytes: 3000, history_bytes: 500, ..Plan::healthy(3, true) });
        let names: String = (0..3000).map(|it| format!(" {it:0100}")).collect();
        world.call(0, &format!("SADD set{names}"));
        let mut popped = std::collections::BTreeSet::new();
        for round in 0..24 {
            let victim = round % 3;
            if round % 4 == 3 {
                world.wipe(victim)
            } else {
                world.stop(victim, Death::PowerCut)
            }
            for _ in 0..round % 5 * 3 {
                let Reply::Array(names) = world.insist((victim + 1) % 3, "SPOP set 7") else {
                    panic!()
                };
                assert!(names.iter().all(|name| popped.insert(name.as_str().unwrap().to_owned())));
            }
            world.insist((victim + 1) % 3, "SUNIONSTORE set set");
            world.await_rest();
        }
        let left = world.call(0, "SMEMBERS set");
        assert_eq!(left.as_array().unwrap().len() + popped.len(), 3000);
        assert!((1..3).all(|node| world.call(node, "SMEMBERS set") == left));
    });
}

/// COPY shares memory with its source, and a snapshot does not.
#[test]
fn what_shares_memory_on_one_replica_only_pops_alike() {
    story(|| {
        let mut world = serving(Plan::healthy(3, true));
        world.call(0, &(0..10).fold("SADD one".to_owned(), |all, it| format!("{all} {it:0100}")));
        world.call(0, "COPY one other");
        world.wipe(2);
        world.await_rest();
        let listed = world.call(2, "SMEMBERS one");
        world.call(0, &format!("SADD one {:0100}", 3));
        assert_eq!(world.call(2, "SMEMBERS one"), listed);
        for store in ["SUNIONSTORE", "SINTERSTORE"] {
            world.call(0, &format!("{store} both one other one"));
            world.call(0, "SPOP both 5");
            assert_eq!(world.call(0, "SMEMBERS both"), world.call(2, "SMEMBERS both"));
        }
    });
}

#[test]
fn one_job_may_copy_only_so_much() {
    story(|| {
        let mut world = serving(Plan::healthy(3, false));
        world.call(0, &format!("HSET hash field {}", "v".repeat(4 << 20)));
        let renames = (0..200).map(|it| words(["RENAME hash away", "RENAME away hash"][it % 2]));
        let copies = (0..200).map(|it| words(&format!("COPY hash copy{it}")));
        let replies = world.exchange(1, Vec::from_iter(renames.chain(copies)).iter()).replies;
        let refused = replies.iter().filter(|it| it.error_code() == Some("OOM")).count();
        assert_eq!((refused, world.call(2, "DBSIZE")), (200 - 128, Reply::Integer(129)));

        // A string is copied to its new name.
        world.call(0, "SETRANGE hash2 4194303 v");
        let renames = (0..200).map(|it| words(["RENAME hash2 away", "RENAME away hash2"][it % 2]));
        let replies =
            world.exchange(1, Vec::from_iter(renames.chain([words("SET small 1")])).iter()).replies;
        assert_eq!(replies.iter().filter(|it| **it == Reply::ok()).count(), 129 + 1);
    });
}

/// So it cannot use up the reserve of a full disk.
#[test]
fn a_transaction_that_only_reads_takes_no_agreement_and_no_disk() {
    story(|| {
        let mut world = serving(Plan::healthy(3, true));
        let client = world.add_client(false);
        world.call(1, "SET key 1");
        world.await_rest();
        let (activity, read) =
            (world.activity(), ["MULTI", "GET key", "SELECT 1", "GET key", "EXEC"]);
        ask(&mut world, client, 0, &["WATCH key"]);
        let replies = vec![Reply::bulk("1"), Reply::ok(), Reply::Null];
        assert_eq!(ask(&mut world, client, 0, &read), Reply::Array(replies));
        assert_eq!(ask(&mut world, client, 0, &["GET key"]), Reply::Null);
        assert_eq!(world.activity(), activity);

        ask(&mut world, client, 0, &["SELECT 0", "WATCH key"]);
        world.call(1, "SET key 2");
        assert_eq!(ask(&mut world, client, 0, &read), Reply::Null);
        assert_eq!(ask(&mut world, client, 0, &["GET key"]), Reply::bulk("2"));
    });
}

#[test]
fn a_watch_fails_exactly_if_its_key_was_written_even_across_a_copy_of_the_state() {
    story(|| {
        let cases = [
            ("SET key 1", "SET key 1", true),
            ("SET key 1", "SETNX key 2", false),
            ("SET key 1", "SWAPDB 1 2", false),
            ("INCR key", "INCRBY key 0", true),
            ("INCR key", "INCR other", false),
            ("SADD key a", "SADD key a", false),
            ("SADD key a", "EXPIRE key 100", true),
            ("COUNTER.ADD key 1", "COUNTER.ADD key 0", true),
            ("COUNTER.ADD key 1", "COUNTER.GET key", false),
            ("SET key 1 PX 1", "DEL other", false),
            ("SET key 1 PX 100", "GET other", true),
        ];
        for (before, between, fails) in cases {
            let mut world = serving(Plan { history_bytes: 0, ..Plan::healthy(3, false) });
            world.call(1, before);
            world.run_for(10 * MS);
            let client = world.add_client(false);
            assert_eq!(ask(&mut world, client, 0, &["WATCH key"]), Reply::ok());
            world.cut(Micros::MAX, |from, to| from == 0 || to == 0);
            ["MSET filler 1", between, "MSET filler 2"]
                .iter()
                .for_each(|it| drop(world.insist(1, it)));
            world.heal();
            world.await_rest();
            assert_eq!(replica(&world, 0).counters().transfers_received, 1);
            let reply = ask(&mut world, client, 0, &["MULTI", "INCR done", "EXEC"]);
            assert_eq!(reply == Reply::Null, fails, "{before}, then {between}");
            assert_eq!(world.call(2, "EXISTS done"), Reply::Integer((!fails).into()));
        }
    });
}

#[test]
fn a_watcher_that_saw_a_passing_value_cannot_commit_on_it() {
    story(|| {
        let changes = [
            ("DEL key", "SET key 5", "DEL key", true),
            ("SET key 1", "SWAPDB 0 1", "SWAPDB 0 1", true),
            ("DEL key", "SET other 5", "DEL other", false),
        ];
        for (before, there, back, fails) in changes {
            for look in ["GET key", "MGET other key", "SETNX third 1,STRLEN key"] {
                let mut world = serving(Plan::healthy(3, false));
                let client = world.add_client(false);
                world.call(1, before);
                ask(&mut world, client, 0, &["WATCH key"]);
                world.call(1, there);
                ask(&mut world, client, 0, &Vec::from_iter(look.split(',')));
                world.call(1, back);
                let reply = ask(&mut world, client, 0, &["GET key", "MULTI", "SET key 6", "EXEC"]);
                assert_eq!(reply == Reply::Null, fails, "{there}, {look}, {back}");
                let afresh =
                    ["WATCH key", "SET key 7", "UNWATCH", "WATCH key", "MULTI", "GET key", "EXEC"];
                assert_eq!(
                    ask(&mut world, client, 0, &afresh),
                    Reply::Array(vec![Reply::bulk("7")])
                );
            }
        }
    });
}

#[test]
fn memory_stays_flat_with_a_replica_dead_or_a_link_cut() {
    story(|| {
        for is_dead in [true, false] {
            let mut world = serving(Plan::healthy(3, false));
            match is_dead {
                true => world.stop(2, Death::Kill),
                false => world.cut(Micros::MAX, |from, to| from + to == 2),
            }
            let command = |number| match number % 4 {
                0 => words(&format!("SET deleted{number} value")),
                1 => words(&format!("DEL deleted{}", number - 1)),
                _ => words(&format!("SET expiring{number} value PX 50")),
            };
            let (mut traffic, mut most) = (Traffic::new(&mut world, &[0], 0, command), 0);
            drive(&mut world, &mut [&mut traffic], 8000 * MS, |world| {
                most = most.max(replica(world, 1).machine().query(&()).tombstones);
                false
            });
            assert!(
                traffic.count(None) == traffic.answers.len() && most * 8 < traffic.answers.len()
            );
            world.run_for(2000 * MS);
            assert!((0..2).all(|node| replica(&world, node).machine().query(&()).tombstones == 0));
        }
    });
}

#[test]
fn fences_cannot_starve_the_sets_of_a_distant_replica() {
    story(|| {
        let mut world = serving(Plan::healthy(3, false));
        (1..3).for_each(|node| crate::traffic::shape(&mut world, 0, node, 1 << 20, 50 * MS));
        world.call(1, "INCR number");
        let mut fences = Traffic::new(&mut world, &[1], 0, |_| words("SWAPDB 1 2"));
        let mut sets = Traffic::new(&mut world, &[0], 0, |it| words(&format!("SET key {it}")));
        drive(&mut world, &mut [&mut fences, &mut sets], 5000 * MS, |_| false);
        assert!(sets.count(None) == sets.answers.len() && sets.answers.len() >= 5);
        assert!(replica(&world, 0).counters().voided >= 5);
    });
}
