//! Disks that fill, freeze or fail, on every replica at once.

use larsm::internals::lattice::{ReplicaIndex, ReplicaSet};
use larsm::internals::replica::Hindrance;
use larsm::internals::storage::Disk;
use larsm::internals::tools::client::Reply;

use crate::clocks::{MS, Micros};
use crate::node::Death;
use crate::plan::Plan;
use crate::scenarios::{replica, serving};
use crate::traffic::{Traffic, drive};
use crate::verdict::story;
use crate::world::World;

const KIB: usize = 1 << 10;

fn disk_bytes(world: &World, node: usize) -> usize {
    world.nodes[node].shards[0].disk.0.borrow().bytes()
}

fn restart_all(world: &mut World) {
    (0..3).for_each(|node| world.stop(node, Death::PowerCut));
    world.await_service();
}

#[test]
fn data_that_takes_over_a_third_of_the_disk_can_be_overwritten_for_ever() {
    story(|| {
        let mut world = serving(Plan { min_log_bytes: 256 << 10, ..Plan::healthy(3, true) });
        (0..3).for_each(|node| world.fill_disk(node, Micros::MAX, 1900 * KIB, 0));
        let mut writes = Traffic::writes(&mut world, &[0, 1, 2], 10 * MS, 86, 8 * KIB);
        drive(&mut world, &mut [&mut writes], 10_000 * MS, |_| false);
        assert!(writes.answers.len() > 2500 && writes.count(None) == writes.answers.len());
        restart_all(&mut world);
        assert_eq!(world.insist(0, "DBSIZE"), Reply::Integer(86));
    });
}

#[test]
fn a_disk_that_something_else_fills_stops_nothing_and_recovers_by_itself() {
    story(|| {
        for reserve in [0, 64 * KIB] {
            let mut world = serving(Plan::healthy(3, true));
            world.call(0, "MSET kept 1 deleted 1");
            world.await_rest();
            let until = world.now + 3000 * MS;
            (0..3).for_each(|node| world.fill_disk(node, until, 0, reserve));
            assert_eq!(world.call(1, "GET kept"), Reply::bulk("1"));
            let deleted = world.call(1, &format!("DEL deleted {}", "k".repeat(2000)));
            let written = world.call(1, &format!("SET late {}", "v".repeat(2000)));
            assert_eq!([deleted, written].iter().all(|it| it.error_code().is_none()), reserve > 0);
            assert_eq!(world.insist(2, "SET later 1"), Reply::ok());
            assert!(world.nodes.iter().all(|it| it.run == 0));
            restart_all(&mut world);
            assert_eq!(world.insist(0, "EXISTS kept deleted later"), Reply::Integer(2));
        }
    });
}

#[test]
fn a_copy_that_does_not_fit_leaves_no_files_behind() {
    story(|| {
        let mut world = serving(Plan { history_bytes: 16 * KIB, ..Plan::healthy(3, true) });
        world.cut(Micros::MAX, |from, to| from == 2 || to == 2);
        (0..2).for_each(|peer| world.hang_up(2, peer));
        (0..100).for_each(|key| drop(world.call(0, &format!("SET {key} {}", "v".repeat(8 * KIB)))));
        world.heal();
        world.fill_disk(2, world.now + 20_000 * MS, 400 * KIB, 0);
        world.run_for(19_000 * MS);
        assert_eq!(replica(&world, 2).counters().transfers_received, 1);
        let files = world.nodes[2].shards[0].disk.list().unwrap();
        assert!(files.len() <= 5, "{files:?}");
        world.run_for(3000 * MS);
        restart_all(&mut world);
        assert_eq!(world.insist(2, "DBSIZE"), Reply::Integer(100));
    });
}

#[test]
fn deleted_data_leaves_the_disk_without_another_write() {
    story(|| {
        let mut world = serving(Plan { min_log_bytes: 4 << 20, ..Plan::healthy(3, true) });
        (0..100).for_each(|key| drop(world.call(0, &format!("SET {key} {}", "v".repeat(8 * KIB)))));
        world.await_rest();
        assert!((0..3).all(|node| disk_bytes(&world, node) > 800 * KIB));
        world.call(1, "FLUSHALL");
        world.await_rest();
        assert!((0..3).all(|node| disk_bytes(&world, node) < 80 * KIB));
    });
}

#[test]
fn a_replica_whose_disk_is_frozen_is_healthy_to_nobody_until_it_thaws() {
    story(|| {
        let mut world = serving(Plan::healthy(3, true));
        let healthy = |world: &World| [0, 1, 2].map(|node| replica(world, node).healthy());
        let (all, third) = (ReplicaSet::all(3), ReplicaSet::of(ReplicaIndex(2)));
        world.nodes[2].disk_stalled_until = world.now + 4000 * MS;
        assert_eq!(world.call(0, "SET key 1"), Reply::ok());
        world.run_for(1500 * MS);
        assert_eq!(replica(&world, 2).hindrance(), Some(Hindrance::Disk));
        assert_eq!(healthy(&world), [all.without(third); 3]);

        world.nodes[1].disk_stalled_until = world.now + 2500 * MS;
        assert_eq!(world.call(0, "SET key 2").error_code(), Some("TIMEOUT"));
        assert_eq!(replica(&world, 0).hindrance(), Some(Hindrance::Agreement));
        world.run_for(1200 * MS);
        assert_eq!(healthy(&world), [all; 3]);
    });
}
