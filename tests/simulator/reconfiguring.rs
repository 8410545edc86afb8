//! Promises about changes of members and shards that a random run does not state.

use std::collections::BTreeSet;

use larsm::internals::base::rules::Rule;
use larsm::internals::membership::{Patience, Role};
use larsm::internals::replica::{Condition, Version};
use larsm::internals::tools::client::Reply;

use crate::blocking::{block, pass, reply_to};
use crate::calm::PATIENCE;
use crate::clocks::{MS, Micros};
use crate::connection::words;
use crate::node::Death;
use crate::plan::Plan;
use crate::scenarios::{replica, serving};
use crate::stewards::shape;
use crate::traffic::{self, Traffic, drive};
use crate::verdict::{Check, judge, story};
use crate::world::{Place, World};

/// Three members and three spare machines.
fn changeable(shards: usize) -> World {
    serving(Plan {
        spares: 3,
        shards,
        patience: Some(Patience::default()),
        ..Plan::healthy(6, true)
    })
}

fn ask_for(world: &mut World, nodes: &[usize], shards: usize) -> impl Fn(&World) -> bool + use<> {
    let goal = shape(nodes.iter().copied(), shards);
    world.reconfigure(goal.clone(), Micros::MAX);
    move |world| world.operator.roster.shape == goal
}

fn change(world: &mut World, nodes: &[usize], shards: usize) {
    let is_made = ask_for(world, nodes, shards);
    assert!(world.run_until(PATIENCE, is_made), "{}", world.summary());
    pass(world, 1000 * MS);
}

#[test]
fn clients_hardly_wait_while_newcomers_copy_a_large_state_over_narrow_links() {
    story(|| {
        let world = &mut changeable(1);
        let value = "v".repeat(1 << 18);
        (0..40).for_each(|key| drop(world.insist(0, &format!("SET large{key} {value}"))));
        for (member, newcomer) in (0..3).flat_map(|it| [(it, 3), (it, 4)]) {
            traffic::shape(world, member, newcomer, 2000, MS);
        }
        let (started, is_made) = (world.now, ask_for(world, &[0, 3, 4], 1));
        let mut counting = Traffic::new(world, &[0, 0], 2 * MS, |_| words("INCR count"));
        assert!(drive(world, &mut [&mut counting], PATIENCE, |it| is_made(it) && it.is_settled()));
        assert!(world.now > started + 5000 * MS);
        drive(world, &mut [&mut counting], 500 * MS, |_| false);

        assert!(counting.answers.iter().all(|it| it.took < 100 * MS));
        let counts = counting.answers.iter().filter_map(|it| it.reply.as_integer());
        assert!(BTreeSet::from_iter(counts).into_iter().eq(1..=counting.answers.len() as i64));
        assert_eq!(replica(world, 3).counters().transfers_received, 1);
    });
}

#[test]
fn a_newcomer_keeps_its_copy_however_long_one_chunk_takes() {
    story(|| {
        let world = &mut changeable(1);
        let value = "v".repeat(1 << 18);
        (0..4).for_each(|key| drop(world.insist(0, &format!("SET large{key} {value}"))));
        (0..3).for_each(|member| traffic::shape(world, member, 3, 30, MS));
        let is_made = ask_for(world, &[0, 1, 2, 3], 1);
        assert!(world.run_until(60_000 * MS, is_made));
        assert_eq!(replica(world, 3).counters().transfers_received, 1);
    });
}

#[test]
fn a_newcomer_whose_copy_fills_its_disk_holds_up_the_change_and_not_the_clients() {
    for shards in [1u16, 2] {
        story(|| {
            let world = &mut changeable(1);
            let is_made = ask_for(world, &[0, 1, 3], shards.into());
            let has_goal = |it: &World| replica(it, 0).docket().version > Version::default();
            assert!(world.run_until(PATIENCE, has_goal));
            let set_room = |world: &mut World, room: u16| {
                world.nodes[3].office.as_mut().unwrap().steward.means.shards_on_disk = room;
            };
            set_room(world, shards - 1);
            world.run_for(10_000 * MS);
            assert!(!is_made(world) && world.call(0, "SET key value") == Reply::ok());
            set_room(world, shards);
            assert!(world.run_until(PATIENCE, is_made));
        });
    }
}

#[test]
fn a_newcomer_is_not_ready_before_it_has_claimed_room_for_its_next_snapshot() {
    story(|| {
        let world = &mut changeable(1);
        let value = "v".repeat(1 << 16);
        (0..4).for_each(|key| drop(world.insist(0, &format!("SET large{key} {value}"))));
        drop(ask_for(world, &[0, 1, 3], 1));
        let is_ready =
            |it: &World| it.nodes[3].is_running() && replica(it, 3).condition() >= Condition::Ready;
        assert!(world.run_until(PATIENCE, is_ready));
        let claimed = world.nodes[3].shards[0].disk.0.borrow().claimed;
        assert!(claimed >= 4 << 16, "{claimed} bytes");
    });
}

#[test]
fn newcomers_that_have_only_each_other_never_serve() {
    story(|| {
        let world = &mut changeable(1);
        world.cut(Micros::MAX, |from, to| (from < 3) != (to < 3));
        let is_made = ask_for(world, &[2, 3, 4, 5], 1);
        world.run_for(PATIENCE);
        assert!((3..6).all(|node| world.call(node, "GET key").error_code() == Some("LOADING")));
        assert_eq!(world.call(0, "SET key value"), Reply::ok());
        world.heal();
        assert!(world.run_until(PATIENCE, is_made));
        assert_eq!(world.insist(5, "GET key"), Reply::bulk("value"));
    });
}

#[test]
fn a_member_that_sleeps_through_several_changes_catches_up() {
    story(|| {
        let world = &mut changeable(1);
        world.stop(2, Death::PowerCut);
        change(world, &[0, 1, 2, 3], 1);
        change(world, &[0, 2, 3], 3);
        world.insist(0, "SET key value");
        world.start(2);
        assert!(world.run_until(PATIENCE, World::is_settled));
        world.stop(0, Death::Kill);
        assert_eq!(world.insist(2, "GET key"), Reply::bulk("value"));
    });
}

#[test]
fn a_founder_that_was_removed_before_it_had_stored_anything_comes_back_as_a_newcomer() {
    story(|| {
        let patience = Some(Patience::default());
        let world = &mut World::new(Plan { spares: 1, patience, ..Plan::healthy(4, false) });
        world.nodes[2].disk_stalled_until = Micros::MAX;
        world.await_service();
        world.insist(0, "SET key value");
        change(world, &[0, 1, 3], 1);
        assert!(world.nodes[2].stored.is_none());

        let is_made = ask_for(world, &[0, 1, 2], 1);
        world.heal();
        assert!(world.run_until(PATIENCE, |it| is_made(it) && it.is_settled()));
        assert_eq!(world.insist(2, "GET key"), Reply::bulk("value"));
    });
}

#[test]
fn members_removed_while_cut_off_never_read_again_even_together() {
    story(|| {
        let world = &mut changeable(1);
        world.insist(0, "SET key old");
        world.cut(Micros::MAX, |from, to| (from == 2) != (to == 2));
        change(world, &[0, 1, 3], 1);
        world.cut(Micros::MAX, |from, to| matches!(from, 1 | 2) != matches!(to, 1 | 2));
        for (from, to) in [(1, 2), (2, 1)] {
            world.route(from, to).cut_until = 0;
        }
        change(world, &[0, 3, 4], 1);
        world.insist(0, "SET key new");
        for node in [1, 2] {
            assert!(
                world.nodes[node].is_stopped()
                    || world.call(node, "GET key").error_code().is_some()
            );
        }
        world.heal();
        let is_removed = |it: &World| it.nodes[1].stored.as_ref().unwrap().role == Role::Removed;
        assert!(world.run_until(PATIENCE, is_removed));
    });
}

#[test]
fn a_blocked_client_carries_on_through_both_kinds_of_change() {
    story(|| {
        let world = &mut changeable(1);
        let waiters = ["a", "b", "c"].map(|key| block(world, 0, &format!("BLPOP {key} 0")));
        change(world, &[0, 1, 3], 1);
        change(world, &[0, 1, 3], 3);
        for (key, waiter) in ["a", "b", "c"].into_iter().zip(waiters) {
            world.insist(3, &format!("RPUSH {key} element"));
            pass(world, 100 * MS);
            assert_eq!(reply_to(world, waiter), Some("element".into()));
        }
    });
}

#[test]
fn a_replica_that_dies_while_it_builds_fewer_shards_still_has_the_files_of_the_old_ones() {
    story(|| {
        let world = &mut changeable(3);
        (0..20).for_each(|key| drop(world.insist(0, &format!("INCR key{key}"))));
        drop(ask_for(world, &[0, 1, 2], 2));
        assert!(world.run_until(PATIENCE, |it| !it.nodes[0].old_disks.is_empty()));
        world.stop(0, Death::PowerCut);
        assert!(!world.needed_files(Place { node: 0, shard: 2 }).is_empty());
    });
}

#[test]
fn a_scan_that_spans_a_resharding_misses_no_key() {
    story(|| {
        for (from, to) in [(1, 3), (3, 2)] {
            let world = &mut changeable(from);
            (0..200).for_each(|key| drop(world.insist(0, &format!("SET {key} value"))));
            let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
            for page in 0.. {
                if page == 5 {
                    change(world, &[0, 1, 2], to);
                }
                let reply = world.insist(0, &format!("SCAN {cursor} COUNT 10"));
                let [next, keys] = reply.as_array().unwrap() else { panic!("{reply:?}") };
                seen.extend(
                    keys.as_array().unwrap().iter().map(|it| it.as_str().unwrap().to_owned()),
                );
                cursor = next.as_str().unwrap().to_owned();
                if cursor == "0" {
                    break;
                }
            }
            assert_eq!((seen.len(), world.shards()), (200, to));
        }
    });
}

/// Only replica 0 and the one that is then wiped have the write.
fn read_beside_a_wiped_replica() -> Reply {
    let world = &mut changeable(1);
    world.plan.checks_early = false;
    change(world, &[0, 1, 3], 1);
    world.cut(Micros::MAX, |from, to| from == 1 || to == 1);
    world.insist(0, "SET key value");
    world.stop(0, Death::Kill);
    world.wipe(3);
    world.heal();
    world.start(3);
    world.run_for(3000 * MS);
    world.call(1, "GET key")
}

#[test]
fn a_wiped_replica_that_takes_itself_for_an_heir_forgets_its_votes() {
    story(|| {
        assert_eq!(read_beside_a_wiped_replica().error_code(), Some("CLUSTERDOWN"));
        Rule::remove(Some(Rule::HeirIsNamed));
        assert_eq!(read_beside_a_wiped_replica(), Reply::Null);
    });
}

#[test]
fn an_empty_member_rejoins_a_peer_that_is_stuck_without_it() {
    story(|| {
        let world = &mut changeable(1);
        change(world, &[0, 3], 1);
        let client = world.add_client(false);
        world.request(client, 0, [words("SET key value")].iter());
        assert!(world.run_until(PATIENCE, |it| replica(it, 0).gla().is_proposing()));
        world.wipe(3);
        world.run_for(3000 * MS);
        assert!(replica(world, 0).hindrance().is_some());
        world.await_service();
        assert_eq!(world.insist(3, "GET key"), Reply::bulk("value"));
    });
}

#[test]
fn a_disk_that_stopped_while_idle_holds_up_the_change_and_not_the_clients() {
    story(|| {
        let world = &mut changeable(1);
        world.nodes[2].disk_stalled_until = world.now + 5000 * MS;
        let is_made = ask_for(world, &[0, 2], 1);
        world.run_for(2000 * MS);
        assert_eq!(world.call(0, "SET key value"), Reply::ok());
        assert!(!is_made(world) && world.run_until(PATIENCE, is_made));
    });
}

/// A guest misses a write, and then the retirement of its origin.
fn read_at_a_guest_that_slept() -> Reply {
    let world = &mut changeable(1);
    let patience = Patience { newcomer_ms: 60_000, ..Patience::default() };
    world.plan.patience = Some(patience);
    world
        .nodes
        .iter_mut()
        .flat_map(|it| &mut it.office)
        .for_each(|it| it.steward.patience = patience);
    let is_made = ask_for(world, &[0, 1, 2, 3, 4], 1);
    assert!(world.run_until(PATIENCE, |it| replica(it, 0).docket().version > Version::default()));
    world.cut(Micros::MAX, |from, to| from == 4 || to == 4);
    assert!(world.run_until(PATIENCE, |it| replica(it, 3).condition() == Condition::Ready));
    world.cut(Micros::MAX, |from, to| from >= 3 || to >= 3);
    world.insist(1, "SET key value");
    world.stop(1, Death::Kill);
    world.await_service();
    world.run_for(3000 * MS);
    world.heal();
    assert!(world.run_until(PATIENCE, is_made));
    world.insist(3, "GET key")
}

#[test]
fn a_guest_that_skips_a_retirement_misses_its_writes() {
    let outcome = || judge(read_at_a_guest_that_slept).map_err(|it| it.check);
    assert_eq!(outcome(), Ok(Reply::bulk("value")));
    Rule::remove(Some(Rule::GuestMindsRetirement));
    assert_eq!(outcome(), Err(Check::Validity));
}
