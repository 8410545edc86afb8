//! Promises that a random run does not state, each told as one story.

use larsm::StateMachine;
use larsm::internals::replica::Phase;
use larsm::internals::tools::client::Reply;

use crate::clocks::{MS, Micros};
use crate::connection::words;
use crate::node::{Death, SimReplica};
use crate::plan::Plan;
use crate::verdict::story;
use crate::world::{Place, World};

pub fn serving(plan: Plan) -> World {
    let mut world = World::new(plan);
    world.await_rest();
    world
}

pub fn replica(world: &World, node: usize) -> &SimReplica {
    world.replica(Place { node, shard: 0 }).expect("it is running")
}

/// Has a client on each of `nodes` write without a break, and returns the longest wait.
pub fn write_flat_out(world: &mut World, nodes: &[usize], duration: Micros) -> Micros {
    let (end, mut longest, mut writes) = (world.now + duration, 0, 0);
    let mut clients: Vec<_> = nodes.iter().map(|&it| (world.add_client(false), it, None)).collect();
    while world.now < end || clients.iter().any(|(.., sent)| sent.is_some()) {
        for (client, node, sent) in clients.iter_mut().filter(|(.., sent)| sent.is_none()) {
            if world.now < end {
                writes += 1;
                let command = words(&format!("SET key{} {writes:0100}", writes % 10));
                world.request(*client, *node, [command].iter());
                *sent = Some(world.now);
            }
        }
        assert!(world.run_until(5000 * MS, |world| !world.finished.is_empty()));
        while let Some((id, exchange)) = world.finished.pop_front() {
            assert_eq!(exchange.replies, [Reply::ok()]);
            let (.., sent) = clients.iter_mut().find(|(it, ..)| *it == id).unwrap();
            longest = longest.max(world.now - sent.take().unwrap());
        }
    }
    longest
}

#[test]
fn a_thousand_restarts_leave_sets_small() {
    story(|| {
        let mut world = serving(Plan::healthy(3, true));
        let origins = |world: &World| replica(world, 0).gla().accepted().view().origins().count();
        for restart in 0..1000 {
            let node = restart % 3;
            world.stop(node, if restart % 2 == 0 { Death::Kill } else { Death::PowerCut });
            world.await_service();
            world.insist(node, "COUNTER.ADD restarts 1");
            // Retiring takes two surveys without a restart between them.
            if restart % 10 == 9 {
                world.run_for(1000 * MS);
                assert_eq!(origins(&world), 3, "after {restart} restarts");
            }
        }
        assert_eq!(world.call(0, "COUNTER.GET restarts"), Reply::Integer(1000));
        assert!(replica(&world, 0).gla().accepted().view().words().len() <= 3 * 4);
    });
}

#[test]
fn a_read_with_no_write_in_flight_takes_one_round_trip_and_no_disk_write() {
    story(|| {
        for replicas in [3, 5] {
            let mut world =
                serving(Plan { latency: MS..=MS, max_lag: 0, ..Plan::healthy(replicas, true) });
            world.call(0, "SET key value");
            world.await_rest();
            let activity = world.activity();
            for node in (0..replicas).cycle().take(20) {
                let sent = world.now;
                assert_eq!(world.call(node, "GET key"), Reply::bulk("value"));
                assert_eq!(world.now - sent, 2 * MS);
            }
            world.run_for(2000 * MS);
            assert_eq!(world.activity(), activity);
        }
    });
}

#[test]
fn a_payload_crosses_each_link_about_once() {
    story(|| {
        for (replicas, has_disk) in [(3, false), (3, true), (5, false), (5, true)] {
            let mut world =
                serving(Plan { counts_payloads: true, ..Plan::healthy(replicas, has_disk) });
            let nodes: Vec<_> = (0..replicas).collect();
            write_flat_out(&mut world, &nodes.repeat(2), 300 * MS);
            for from in 0..replicas {
                let issued = replica(&world, from).next_command_id().counter;
                assert!(issued > 20);
                for to in 0..replicas {
                    let sent = world.route(from, to).payloads;
                    assert!(
                        10 * sent <= 11 * issued,
                        "{from} issued {issued} and sent {to} {sent}"
                    );
                }
            }
        }
    });
}

#[test]
fn killing_or_pausing_one_of_five_stalls_the_others_for_under_100_ms() {
    story(|| {
        for seed in 0..30 {
            let mut world = serving(Plan { seed, ..Plan::healthy(5, seed % 2 == 0) });
            let victim = seed as usize % 5;
            write_flat_out(&mut world, &[0, 1, 2, 3, 4], 20 * MS);
            // It goes at some point of a write of its own.
            let client = world.add_client(false);
            world.request(client, victim, [words("SET key0 last")].iter());
            let head_start = world.spread(4 * MS);
            world.run_for(head_start);
            match seed % 3 {
                0 => world.stop(victim, Death::Kill),
                1 => world.stop(victim, Death::PowerCut),
                _ => world.nodes[victim].paused_until = Micros::MAX / 2,
            }
            world.finished.clear();
            let others: Vec<_> = (0..5).filter(|&it| it != victim).collect();
            // Some runs go on until the others have given it up for dead.
            let duration = if seed < 3 { 900 } else { 120 } * MS;
            let longest = write_flat_out(&mut world, &others, duration);
            assert!(longest < 100 * MS, "seed {seed} waited {longest} µs");
        }
    });
}

#[test]
fn history_and_disk_stay_capped_with_one_replica_dead() {
    story(|| {
        let (history_bytes, min_log_bytes) = (10_000, 20_000);
        let mut world = serving(Plan { history_bytes, min_log_bytes, ..Plan::healthy(3, true) });
        world.stop(2, Death::Kill);
        for _ in 0..30 {
            write_flat_out(&mut world, &[0, 1], 50 * MS);
            assert!(replica(&world, 0).payload_bytes() <= history_bytes + 1000);
            assert!(world.nodes[0].shards[0].disk.0.borrow().bytes() <= 3 * min_log_bytes as usize);
        }
        assert!(replica(&world, 0).next_command_id().counter * 100 > history_bytes as u64);
        world.await_rest();
        assert_eq!(replica(&world, 2).counters().transfers_received, 1);
        assert_eq!(world.call(2, "GET key1"), world.call(0, "GET key1"));
    });
}

#[test]
fn a_cluster_refuses_to_serve_once_a_majority_has_lost_its_state() {
    story(|| {
        for (replicas, has_disk) in [(3, false), (3, true), (5, true)] {
            let mut world = serving(Plan::healthy(replicas, has_disk));
            world.call(0, "SET key value");
            let lost = replicas / 2..replicas;
            lost.clone().for_each(|node| world.wipe(node));
            lost.clone().for_each(|node| world.start(node));
            world.run_for(10_000 * MS);
            assert_eq!(world.call(0, "GET key").error_code(), Some("CLUSTERDOWN"));
            for node in lost {
                assert_eq!(replica(&world, node).phase(), Phase::MajorityLost);
                assert_eq!(world.call(node, "GET key").error_code(), Some("LOADING"));
            }
        }
    });
}

#[test]
fn empty_replicas_do_not_found_a_cluster_while_one_with_data_is_away() {
    story(|| {
        let mut world = serving(Plan::healthy(3, true));
        world.call(0, "SET key value");
        world.await_rest();
        world.stop(0, Death::PowerCut);
        (1..3).for_each(|node| world.wipe(node));
        (1..3).for_each(|node| world.start(node));
        world.run_for(10_000 * MS);
        assert_eq!(world.call(1, "SET key other").error_code(), Some("LOADING"));
        world.start(0);
        world.run_for(1000 * MS);
        assert_eq!(replica(&world, 1).phase(), Phase::MajorityLost);
        assert_eq!(replica(&world, 0).machine().query(&()).keys, 1);
    });
}

#[test]
fn a_failed_disk_write_stops_its_replica_and_acknowledges_nothing() {
    story(|| {
        let mut world = serving(Plan { longest_fault: 10_000 * MS, ..Plan::healthy(1, true) });
        world.nodes[0].disk_is_failing = true;
        assert_eq!(world.call(0, "SET key value").error_code(), Some("TIMEOUT"));
        assert!(world.nodes[0].is_stopped());
    });
}
