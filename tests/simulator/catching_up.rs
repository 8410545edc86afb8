//! A replica that can keep up with the writes rejoins, whatever the link does.

use larsm::StateMachine;
use larsm::internals::replica::Phase;
use larsm::internals::tools::client::Reply;

use crate::clocks::{MS, Micros};
use crate::node::Death;
use crate::plan::Plan;
use crate::scenarios::{replica, serving};
use crate::traffic::{Traffic, drive, shape};
use crate::verdict::story;
use crate::world::{Place, World};

const MIB: usize = 1 << 20;
const SECOND: Micros = 1000 * MS;

/// Replica 2 is cut off while this many values are written.
fn missing(values: usize, bytes: usize) -> World {
    let mut world = serving(Plan::healthy(3, false));
    world.cut(Micros::MAX, |from, to| from == 2 || to == 2);
    (0..2).for_each(|peer| world.hang_up(2, peer));
    write(&mut world, values, bytes);
    world.heal();
    world
}

fn write(world: &mut World, values: usize, bytes: usize) {
    let value = "v".repeat(bytes);
    (0..values)
        .for_each(|key| assert_eq!(world.call(0, &format!("SET key{key} {value}")), Reply::ok()));
}

fn is_level(world: &World) -> bool {
    replica(world, 2).gla().seq() == replica(world, 0).gla().seq()
}

fn bytes_received(world: &mut World) -> usize {
    (0..2).map(|from| world.route(from, 2).bytes as usize).sum()
}

#[test]
fn large_values_cross_a_narrow_link_once_whether_fetched_or_copied() {
    story(|| {
        for (values, transfers) in [(3, 0), (6, 1)] {
            let mut world = missing(values, 8 * MIB);
            (0..2).for_each(|peer| shape(&mut world, peer, 2, 4000, MS));
            assert!(world.run_until((values as u64 * 2100 + 500) * MS, is_level));
            assert_eq!(replica(&world, 2).counters().transfers_received, transfers);
            assert!(bytes_received(&mut world) < (values * 8 + 1) * MIB);
        }
    });
}

#[test]
fn a_copy_goes_on_from_where_it_was_when_its_link_is_reset_or_stalls() {
    story(|| {
        let mut world = missing(160, MIB / 4);
        (0..2).for_each(|peer| shape(&mut world, peer, 2, 4000, MS));
        for second in 0..15 {
            world.run_for(SECOND);
            (0..2).for_each(|peer| world.hang_up(2, peer));
            if second == 5 {
                world.cut(world.now + 20 * SECOND, |from, to| from == 2 || to == 2);
                world.run_for(20 * SECOND);
            }
        }
        assert!(is_level(&world));
        assert!(bytes_received(&mut world) < 50 * MIB);
    });
}

#[test]
fn a_link_that_never_lasts_for_one_value_still_brings_them_all() {
    story(|| {
        for values in [2, 6] {
            let mut world = missing(values, 8 * MIB);
            (0..2).for_each(|peer| shape(&mut world, peer, 2, 4000, MS));
            for _ in 0..8 + 2 * values {
                world.run_for(1800 * MS);
                (0..2).for_each(|peer| world.hang_up(2, peer));
            }
            assert!(is_level(&world), "{values} values");
        }
    });
}

#[test]
fn a_copy_fills_a_long_link_and_overtakes_writes_that_take_most_of_it() {
    story(|| {
        let mut world = missing(400, MIB / 4);
        (0..2).for_each(|peer| shape(&mut world, peer, 2, 28_000, 50 * MS));
        let mut writes = Traffic::writes(&mut world, &[0, 0], 25 * MS, 400, 250_000);
        let is_close =
            |world: &World| replica(world, 2).gla().seq().0 + 30 > replica(world, 0).gla().seq().0;
        assert!(drive(&mut world, &mut [&mut writes], 25 * SECOND, is_close));
        assert_eq!(replica(&world, 2).counters().transfers_received, 1);
        assert_eq!(writes.count(None), writes.answers.len());

        world.stop(1, Death::Kill);
        assert_eq!(world.call(2, "SET key value"), Reply::ok());
    });
}

#[test]
fn a_copy_takes_the_place_of_a_large_state_instead_of_growing_beside_it() {
    story(|| {
        let history_bytes = MIB;
        let mut world = serving(Plan { history_bytes, ..Plan::healthy(3, false) });
        write(&mut world, 80, MIB / 4);
        world.await_rest();
        world.cut(Micros::MAX, |from, to| from == 2 || to == 2);
        (0..2).for_each(|peer| world.hang_up(2, peer));
        write(&mut world, 80, MIB / 4 + 1);
        world.heal();
        (0..2).for_each(|peer| shape(&mut world, peer, 2, 10_000, MS));
        let before = bytes_received(&mut world);
        assert!(world.run_until(SECOND, |world| replica(world, 2).machine().query(&()).bytes == 0));
        assert!(bytes_received(&mut world) - before < 3 * history_bytes);
        assert_eq!(world.call(2, "GET key0").error_code(), Some("LOADING"));

        // Either peer's state is enough.
        let donor = usize::from(world.route(1, 2).bytes > world.route(0, 2).bytes);
        world.stop(donor, Death::Kill);
        let place = Place { node: 2, shard: 0 };
        assert!(
            world.run_until(5 * SECOND, |it| it.replica(place).unwrap().phase() == Phase::Serving)
        );
        assert_eq!(world.call(2, "STRLEN key79"), Reply::Integer(MIB as i64 / 4 + 1));
    });
}

#[test]
fn a_peer_that_answers_a_fetch_late_does_not_cause_a_copy() {
    story(|| {
        for seed in 0..10 {
            let mut world = serving(Plan { seed, ..Plan::healthy(5, false) });
            world.cut(Micros::MAX, |from, to| from + to == 1);
            world.hang_up(0, 1);
            let mut writes = Traffic::writes(&mut world, &[0, 0, 1, 3], MS, 10, 100);
            for paused in [2, 4, 2, 4] {
                world.nodes[paused].paused_until = world.now + 200 * MS;
                drive(&mut world, &mut [&mut writes], 350 * MS, |_| false);
            }
            assert!((0..5).all(|node| replica(&world, node).counters().transfers_received == 0));
            assert!(writes.answers.iter().all(|it| it.reply == Reply::ok() && it.took < 150 * MS));
        }
    });
}
