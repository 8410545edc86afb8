//! Clocks that are wrong, and clocks that are put right.

use larsm::StateMachine;
use larsm::internals::base::rules::Rule;
use larsm::internals::replica::Phase;
use larsm::internals::tools::client::Reply;

use crate::clocks::{MS, Micros};
use crate::node::Death;
use crate::plan::Plan;
use crate::scenarios::{replica, serving};
use crate::verdict::{Check, judge, story};
use crate::world::{Place, World};

const HOUR_MS: i64 = 3_600_000;
const YEAR_MS: i64 = 365 * 24 * HOUR_MS;

#[test]
fn a_minority_of_wrong_clocks_moves_no_deadline() {
    story(|| {
        let offsets = [[-HOUR_MS; 2], [HOUR_MS; 2], [-HOUR_MS, HOUR_MS], [-90, -90]];
        for (replicas, offsets) in [3, 5].into_iter().flat_map(|it| offsets.map(|by| (it, by))) {
            let mut world = serving(Plan::healthy(replicas, false));
            (0..replicas / 2).for_each(|node| world.set_clock(node, offsets[node]));
            world.run_for(300 * MS);
            for (writer, reader) in
                (0..replicas * replicas).map(|it| (it / replicas, it % replicas))
            {
                world.call(writer, "SET key value PX 500");
                world.run_for(490 * MS);
                let left = world.call(reader, "PTTL key").as_integer().unwrap();
                assert!((1..=15).contains(&left), "{left} ms from {writer} to {reader}");
                world.run_for(15 * MS);
                assert_eq!(world.call(reader, "GET key"), Reply::Null);
            }
        }
    });
}

#[test]
fn clocks_that_were_all_a_year_fast_leave_nothing_broken() {
    story(|| {
        for restarts in [false, true] {
            // With no room for a log, what a restart reads is mostly a snapshot.
            let mut world = serving(Plan { min_log_bytes: 0, ..Plan::healthy(3, true) });
            world.call(0, "SET casualty value EX 60");
            world.call(0, &format!("SET lasting value PX {}", 2 * YEAR_MS));
            (0..3).for_each(|node| world.set_clock(node, YEAR_MS));
            assert_eq!(world.call(2, "GET casualty"), Reply::Null);
            world.run_for(1000 * MS);
            (0..3).for_each(|node| world.set_clock(node, 0));
            if restarts {
                (0..20).for_each(|_| drop(world.call(0, "SET filler value")));
                (0..3).for_each(|node| world.stop(node, Death::PowerCut));
                world.await_service();
            }

            let tomorrow = world.clocks.read(0, world.now) / 1000 + 24 * 3600;
            world.insist(1, &format!("SET later value EXAT {tomorrow}"));
            world.insist(1, "MSET filler value");
            for key in ["read", "unread"] {
                world.insist(1, &format!("SET {key} value PX 200"));
            }
            assert_eq!(world.insist(0, "EXISTS read unread later"), Reply::Integer(3));
            world.run_for(210 * MS);
            assert_eq!(world.call(2, "GET read"), Reply::Null);
            world.await_rest();
            assert_eq!(replica(&world, 0).machine().query(&()).keys, 3);
            assert_eq!(world.call(0, "EXISTS later lasting filler"), Reply::Integer(3));
            assert_eq!(world.call(0, "GET casualty"), Reply::Null);
            let left_ms = world.call(0, "PTTL lasting").as_integer().unwrap();
            assert!((0..60_000).contains(&(2 * YEAR_MS - left_ms)));
        }
    });
}

/// Replica 4 of five starts to recover again and again, and only replica 0 hears its new
/// incarnation each time. Then it recovers without replica 0, which comes back.
fn recover_after_aborted_attempts() {
    let mut world = serving(Plan { latency: MS..=MS, ..Plan::healthy(5, true) });
    world.call(0, "SET key value");
    let incarnation = |world: &World| {
        let replica = world.replica(Place { node: 4, shard: 0 });
        replica.map_or(0, |it| it.next_command_id().origin.incarnation().bits())
    };
    let mut highest = incarnation(&world);
    for hours in [2, 1] {
        world.wipe(4);
        world.heal();
        // Replica 0 must be among those who answer the roll, and must not tell the others.
        world.cut(Micros::MAX, |from, to| from == 0 && to < 4 || (from, to) == (3, 4));
        world.set_clock(4, hours * HOUR_MS);
        world.start(4);
        assert!(world.run_until(1000 * MS, |world| incarnation(world) > highest));
        highest = incarnation(&world);
        (1..4).for_each(|peer| world.route(4, peer).connection += 1);
        world.stop(4, Death::PowerCut);
        world.run_for(10 * MS);
    }
    world.heal();
    world.cut(Micros::MAX, |from, to| from == 0 || to == 0);
    world.set_clock(4, 0);
    world.start(4);
    assert!(world.run_until(2000 * MS, |world| world.nodes[4].is_in(Phase::Serving)));
    world.insist(4, "SET other value");
    world.heal();
    world.await_rest();
    assert_eq!(world.call(4, "EXISTS key other"), Reply::Integer(2));
}

#[test]
fn no_aborted_recovery_outranks_a_later_one_whatever_the_clock_does() {
    story(recover_after_aborted_attempts);
}

#[test]
fn without_the_relay_an_aborted_recovery_halts_a_later_one() {
    Rule::remove(Some(Rule::RelayBeforeNewLife));
    let outcome = judge(recover_after_aborted_attempts);
    Rule::remove(None);
    assert_eq!(outcome.err().map(|it| it.check), Some(Check::Halted));
}
