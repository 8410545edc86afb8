//! Who marks, and how long ordered commands take.

use larsm::internals::tools::client::Reply;

use crate::clocks::{MS, Micros};
use crate::connection::words;
use crate::node::Death;
use crate::plan::Plan;
use crate::scenarios::{replica, serving, write_flat_out};
use crate::traffic::{Traffic, drive, shape};
use crate::verdict::story;
use crate::world::World;

fn marker(world: &World, node: usize) -> usize {
    replica(world, node)
        .cuts()
        .highest_mark()
        .expect("something was ordered")
        .id
        .origin
        .replica()
        .get()
}

fn claims(world: &World) -> u64 {
    (0..world.plan.replicas).map(|node| replica(world, node).counters().claims).sum()
}

fn increments(world: &mut World, nodes: &[usize]) -> Traffic {
    Traffic::new(world, nodes, 0, |_| words("INCR number"))
}

fn slowest(traffic: &Traffic) -> Micros {
    assert_eq!(traffic.count(None), traffic.answers.len());
    traffic.answers.iter().map(|it| it.took).max().expect("some were answered")
}

#[test]
fn gets_and_plain_sets_make_no_mark() {
    story(|| {
        let mut world = serving(Plan::healthy(3, true));
        write_flat_out(&mut world, &[0, 1, 2], 100 * MS);
        let pipeline =
            ["SET a 1", "GET b", "SET b 2", "MGET a b", "SET c 3 EX 100", "GET c"].map(words);
        assert_eq!(world.exchange(1, pipeline.iter()).replies[5], Reply::bulk("3"));
        world.await_rest();
        assert!((0..3).all(|node| replica(&world, node).counters().marks == 0));
    });
}

#[test]
fn an_ordered_command_takes_one_round_trip_or_two() {
    story(|| {
        for replicas in [3, 5] {
            let latency = 10 * MS..=10 * MS;
            let mut world = serving(Plan { latency, max_lag: 0, ..Plan::healthy(replicas, false) });
            for node in (0..replicas).cycle().take(4 * replicas) {
                world.call(node, "INCR number");
            }
            for node in 0..replicas {
                world.await_rest();
                let (sent, before) = (world.now, claims(&world));
                world.call(node, "INCR number");
                let most = if replicas == 3 && node != marker(&world, node) { 1 } else { 2 };
                assert!(
                    world.now - sent <= most * 20 * MS,
                    "{} µs at {node} of {replicas}",
                    world.now - sent
                );
                assert_eq!(claims(&world), before);
            }
        }
    });
}

#[test]
fn a_dead_frozen_or_deaf_replica_stalls_the_others_commands_for_under_150_ms() {
    story(|| {
        for seed in 0..48 {
            let replicas = [3, 5][seed as usize / 24];
            let mut world = serving(Plan { seed, ..Plan::healthy(replicas, seed % 2 == 0) });
            world.call(0, "INCR number");
            let victim = (marker(&world, 0) + seed as usize / 8 % 3 / 2) % replicas;
            let others: Vec<_> = (0..replicas).filter(|&it| it != victim).collect();
            let (mut traffic, warm_up) =
                (increments(&mut world, &others), 30 * MS + world.spread(5 * MS));
            drive(&mut world, &mut [&mut traffic], warm_up, |_| false);
            match seed / 2 % 4 {
                0 => world.stop(victim, Death::Kill),
                1 => world.stop(victim, Death::PowerCut),
                2 => world.cut(Micros::MAX, |_, to| to == victim),
                _ => world.nodes[victim].paused_until = Micros::MAX / 2,
            }
            let before = traffic.answers.len();
            drive(&mut world, &mut [&mut traffic], 400 * MS, |_| false);
            assert!(traffic.answers.len() > before + 20 && marker(&world, others[0]) != victim);
            assert!(slowest(&traffic) < 150 * MS, "seed {seed} waited {} µs", slowest(&traffic));
        }
    });
}

#[test]
fn replicas_that_hear_only_a_third_do_not_duel_even_over_slow_links() {
    story(|| {
        for (apart, delay) in
            [(0, 1), (0, 2), (1, 2)].into_iter().flat_map(|it| [(it, 0), (it, 40 * MS)])
        {
            let mut world = serving(Plan::healthy(3, false));
            [(0, 1), (0, 2), (1, 2)]
                .into_iter()
                .for_each(|(a, b)| shape(&mut world, a, b, 1 << 20, delay));
            world.call(0, "INCR number");
            world.cut(Micros::MAX, |from, to| [(from, to), (to, from)].contains(&apart));
            let mut traffic = increments(&mut world, &[0, 1, 2]);
            drive(&mut world, &mut [&mut traffic], 10_000 * MS, |_| false);
            assert!(claims(&world) <= 10, "{} claims with {apart:?} apart", claims(&world));
            assert!(slowest(&traffic) < 150 * MS + 30 * delay, "{} µs", slowest(&traffic));
        }
    });
}

#[test]
fn an_isolated_replica_stores_up_no_command() {
    story(|| {
        let mut world = serving(Plan::healthy(3, false));
        world.cut(Micros::MAX, |from, to| from == 0 || to == 0);
        world.run_for(1000 * MS);
        assert_eq!(world.call(0, "INCR number").error_code(), Some("CLUSTERDOWN"));
        world.heal();
        world.await_rest();
        assert_eq!(world.call(0, "GET number"), Reply::Null);
    });
}

#[test]
fn commands_that_wait_for_a_cut_do_not_hold_up_other_keys() {
    story(|| {
        let latency = 10 * MS..=10 * MS + 200;
        let mut world = serving(Plan { latency, ..Plan::healthy(3, false) });
        world.call(0, "INCR number");
        let mut ordered =
            Traffic::new(&mut world, &[0, 1, 2].repeat(4), 23 * MS, |_| words("INCR number"));
        let mut reads = Traffic::new(&mut world, &[0, 1, 2], 61 * MS, |_| words("GET other"));
        let mut writes = Traffic::new(&mut world, &[0, 1, 2], 97 * MS, |_| words("SET third 1"));
        drive(&mut world, &mut [&mut ordered, &mut reads, &mut writes], 4000 * MS, |_| false);
        let [get, set, incr] = [reads, writes, ordered].map(|mut it| {
            it.answers.sort_by_key(|it| it.took);
            it.answers[it.answers.len() / 2].took as f64 / (20 * MS) as f64
        });
        println!("GET {get:.2}, SET {set:.2}, INCR {incr:.2}");
        assert!(get < 1.5 && set < 2.9 && incr < 3.0);
    });
}

#[test]
fn a_busy_replica_takes_over_the_marking_only_if_no_other_orders_and_its_links_are_short() {
    let (short, long) = (MS / 10, 10 * MS);
    for (clients, has_rival, delay, takes_over) in [
        (12, false, short, true),
        (2, false, short, false),
        (12, true, short, false),
        (12, false, long, false),
    ] {
        story(|| {
            let mut world = serving(Plan { latency: delay..=delay, ..Plan::healthy(3, true) });
            let mut warming = increments(&mut world, &[0, 1, 2]);
            drive(&mut world, &mut [&mut warming], 2000 * MS, |_| false);
            let (first, before) = (marker(&world, 0), claims(&world));
            let busy = (first + 1) % 3;
            let nodes = [vec![busy; clients], vec![first; has_rival.into()]].concat();
            let mut traffic = increments(&mut world, &nodes);
            drive(&mut world, &mut [&mut traffic], 1000 * MS, |_| false);
            let expected = if takes_over { (busy, 1) } else { (first, 0) };
            assert_eq!((marker(&world, 0), claims(&world) - before), expected, "{nodes:?} {delay}");
        });
    }
}

/// Replica 0 marks at first, and replica 1 is a little nearer to it than replica 2.
fn trio(has_disk: bool) -> World {
    let mut world = serving(Plan { latency: 100..=100, max_lag: 0, ..Plan::healthy(3, has_disk) });
    (0..2).for_each(|near| shape(&mut world, near, 2, 1 << 20, 100));
    world.call(0, "INCR number");
    world.run_for(1500 * MS);
    assert_eq!(marker(&world, 0), 0);
    world
}

fn run_increments(world: &mut World, nodes: &[usize], time: Micros) -> Traffic {
    let mut traffic = increments(world, nodes);
    drive(world, &mut [&mut traffic], time, |_| false);
    traffic
}

fn last_wait(traffic: &Traffic) -> Micros {
    traffic.answers.last().expect("some were answered").took
}

#[test]
fn the_voter_of_a_lone_origin_takes_the_marking_where_that_saves_a_round_trip() {
    for (has_disk, nodes, expected) in
        [(false, &[0][..], 1), (false, &[0; 12], 1), (false, &[0, 0, 2], 0), (true, &[0; 12], 0)]
    {
        story(|| {
            let mut world = trio(has_disk);
            let before = claims(&world);
            // Neither a steady load nor a pause in it makes the marking move again.
            for _ in 0..2 {
                run_increments(&mut world, nodes, 600 * MS);
                let moves = claims(&world) - before;
                assert_eq!((marker(&world, 0), moves), (expected, expected as u64), "{nodes:?}");
                world.run_for(2500 * MS);
                let sent = world.now;
                world.call(0, "INCR number");
                assert!(
                    has_disk || world.now - sent == [400, 200][expected],
                    "{}",
                    world.now - sent
                );
            }
        });
    }
}

#[test]
fn an_origin_of_large_batches_marks_for_itself() {
    story(|| {
        let mut world = trio(false);
        run_increments(&mut world, &[0; 12], 2200 * MS);
        assert_eq!(marker(&world, 0), 1);
        let before = claims(&world);
        let large = |_| vec!["HSET".into(), "hash".into(), "field".into(), "v".repeat(2000)];
        let mut traffic = Traffic::new(&mut world, &[0; 12], 0, large);
        drive(&mut world, &mut [&mut traffic], 400 * MS, |_| false);
        assert_eq!((marker(&world, 0), claims(&world) - before), (0, 1));
    });
}

#[test]
fn batches_near_the_size_that_ends_a_partnership_do_not_move_the_marking_to_and_fro() {
    story(|| {
        let mut world = trio(false);
        let hset = |bytes| vec!["HSET".into(), "hash".into(), "field".into(), "v".repeat(bytes)];
        let mut settled = None;
        for bytes in [800, 500].repeat(4) {
            let mut traffic = Traffic::new(&mut world, &[0; 12], 0, move |_| hset(bytes));
            drive(&mut world, &mut [&mut traffic], 1200 * MS, |_| false);
            assert_eq!(claims(&world), *settled.get_or_insert(claims(&world)));
        }
    });
}

#[test]
fn a_brief_change_in_the_size_of_batches_does_not_move_the_marking() {
    for (usual, brief, expected) in [(1500, 10, 0), (10, 1500, 1)] {
        story(|| {
            let mut world = trio(false);
            let before = claims(&world);
            let hset = move |number: usize| {
                let bytes = if number % 4800 < 4320 { usual } else { brief };
                vec!["HSET".into(), "hash".into(), "field".into(), "v".repeat(bytes)]
            };
            let mut traffic = Traffic::new(&mut world, &[0; 12], 0, hset);
            drive(&mut world, &mut [&mut traffic], 3000 * MS, |_| false);
            assert_eq!((marker(&world, 0), claims(&world) - before), (expected, expected as u64));
        });
    }
}

#[test]
fn partners_spare_the_third_replica() {
    story(|| {
        let mut world = trio(false);
        run_increments(&mut world, &[0; 12], 1200 * MS);
        let routes = [(1, 0), (0, 2), (1, 2)];
        routes.into_iter().for_each(|(from, to)| world.route(from, to).writes = 0);
        run_increments(&mut world, &[0; 12], 200 * MS);
        let [between, others @ ..] = routes.map(|(from, to)| world.route(from, to).writes);
        // In each of the 40 ticks it may get the news, and one chance to answer first.
        assert!(between >= 200 && others.iter().all(|&it| it <= 80), "{others:?} and {between}");
    });
}

#[test]
fn an_origin_leaves_a_partner_that_turns_slow_or_stops() {
    for (clients, fault) in [1, 12].into_iter().flat_map(|it| (0..4).map(move |fault| (it, fault)))
    {
        story(|| {
            let mut world = trio(false);
            run_increments(&mut world, &vec![0; clients], 2200 * MS);
            assert_eq!(marker(&world, 0), 1);
            match fault {
                0 => [0, 2].into_iter().for_each(|it| shape(&mut world, 1, it, 1 << 20, 8 * MS)),
                1 => [0, 2].into_iter().for_each(|it| shape(&mut world, 1, it, 1 << 20, 700)),
                2 => world.nodes[1].paused_until = Micros::MAX / 2,
                _ => world.stop(1, Death::Kill),
            }
            let traffic = run_increments(&mut world, &vec![0; clients], 900 * MS);
            assert!(slowest(&traffic) < 150 * MS, "{} µs with fault {fault}", slowest(&traffic));
            assert!(last_wait(&traffic) < 2 * MS, "{} µs with fault {fault}", last_wait(&traffic));
            assert_eq!(marker(&world, 0), 2);
        });
    }
}

#[test]
fn a_lone_origin_with_few_clients_claims_from_a_marker_that_is_far_from_it() {
    for (has_disk, clients) in [(false, 1), (false, 4), (true, 1)] {
        story(|| {
            let mut world = trio(has_disk);
            shape(&mut world, 0, 1, 1 << 20, 10 * MS);
            let traffic = run_increments(&mut world, &vec![1; clients], 900 * MS);
            assert_ne!(marker(&world, 1), 0, "{has_disk} {clients}");
            assert!(last_wait(&traffic) < 10 * MS, "{} µs", last_wait(&traffic));
        });
    }
}

#[test]
fn a_marker_that_slows_little_by_little_does_not_set_the_others_pace() {
    for has_disk in [false, true] {
        for origins in [&[1][..], &[1, 2], &[1, 2].repeat(12), &[0, 1, 2]] {
            story(|| {
                let mut world = trio(has_disk);
                let (own, others): (Vec<_>, Vec<_>) = origins.iter().partition(|&&it| it == 0);
                let [mut own, mut others] = [own, others].map(|it| increments(&mut world, &it));
                for delay in [4, 8, 12, 20, 32, 64, 128] {
                    (1..3).for_each(|peer| shape(&mut world, 0, peer, 1 << 20, delay * MS));
                    drive(&mut world, &mut [&mut own, &mut others], 1000 * MS, |_| false);
                }
                assert!(last_wait(&others) < 20 * MS, "{} µs at {origins:?}", last_wait(&others));
                world.nodes[0].paused_until = Micros::MAX / 2;
                drive(&mut world, &mut [&mut others], 500 * MS, |_| false);
                assert!(slowest(&others) < 150 * MS, "{} µs at {origins:?}", slowest(&others));
                assert!(claims(&world) <= 6, "{} claims at {origins:?}", claims(&world));
            });
        }
    }
}

#[test]
fn a_marker_that_slows_little_by_little_does_not_set_the_pace_of_readers() {
    for has_disk in [false, true] {
        story(|| {
            let mut world = trio(has_disk);
            let mut own = Traffic::new(&mut world, &[0], 10 * MS, |_| words("INCR number"));
            let mut reads = Traffic::new(&mut world, &[1, 2], 5 * MS, |_| words("GET number"));
            for delay in [4, 8, 12, 20, 32, 64, 128] {
                (1..3).for_each(|peer| shape(&mut world, 0, peer, 1 << 20, delay * MS));
                drive(&mut world, &mut [&mut own, &mut reads], 1000 * MS, |_| false);
            }
            world.nodes[0].paused_until = Micros::MAX / 2;
            drive(&mut world, &mut [&mut reads], 1000 * MS, |_| false);
            assert!(slowest(&reads) < 100 * MS, "{} µs", slowest(&reads));
            assert!(claims(&world) <= 4, "{} claims", claims(&world));
        });
    }
}

#[test]
fn readers_do_not_blame_the_marker_for_links_or_disks_that_are_slow_everywhere() {
    let clusters = [(3, 50 * MS, 300), (3, 100, 60 * MS), (5, 20 * MS, 40 * MS)];
    // Frequent reads wait for the disks themselves, and rare ones mostly miss the writes.
    let cases = [5 * MS, 400 * MS].into_iter().flat_map(|period| clusters.map(|it| (it, period)));
    for ((replicas, link, disk), period) in cases {
        story(|| {
            let (latency, disk_latency) = (link..=link, disk..=disk);
            let mut world =
                serving(Plan { latency, disk_latency, ..Plan::healthy(replicas, true) });
            let mut own = Traffic::new(&mut world, &[0], 400 * MS, |_| words("INCR number"));
            drive(&mut world, &mut [&mut own], 700 * MS, |_| false);
            let mut reads = Traffic::new(&mut world, &[1, 2], period, |_| words("GET number"));
            drive(&mut world, &mut [&mut own, &mut reads], 5000 * MS, |_| false);
            let settled = claims(&world);
            drive(&mut world, &mut [&mut own, &mut reads], 8000 * MS, |_| false);
            assert_eq!(claims(&world), settled, "links {link}, disks {disk}, reads {period} µs");
        });
    }
}

#[test]
fn links_that_were_slow_a_moment_ago_do_not_slow_a_takeover() {
    for period in [20, 70, 95, 190, 300] {
        story(|| {
            let mut world = trio(false);
            let mut traffic =
                Traffic::new(&mut world, &[0, 1, 2], period * MS, |_| words("INCR number"));
            for (delay, time) in [(100 * MS, 5000 * MS), (0, 300 * MS)] {
                for (a, b) in [(0, 1), (0, 2), (1, 2)] {
                    shape(&mut world, a, b, 1 << 20, delay);
                }
                drive(&mut world, &mut [&mut traffic], time, |_| false);
            }
            let took = takeover_time(&mut world, false);
            assert!(took < 150 * MS, "{took} µs with a command each {period} ms");
        });
    }
}

/// Kills or freezes the replica that marks, and says how long a command then takes at another.
fn takeover_time(world: &mut World, is_killed: bool) -> Micros {
    let (victim, sent) = (marker(world, 0), world.now);
    match is_killed {
        true => world.stop(victim, Death::Kill),
        false => world.nodes[victim].paused_until = Micros::MAX / 2,
    }
    assert!(world.call((victim + 1) % 3, "INCR number").as_integer().is_some());
    world.now - sent
}

#[test]
fn a_load_that_moves_between_replicas_does_not_slow_a_takeover() {
    for is_killed in [true, false] {
        story(|| {
            let mut world = serving(Plan { latency: 100..=100, ..Plan::healthy(3, true) });
            for busy in (0..3).cycle().take(24) {
                let mut traffic = increments(&mut world, &[busy; 12]);
                drive(&mut world, &mut [&mut traffic], 320 * MS, |_| false);
            }
            assert!(claims(&world) >= 6);
            let took = takeover_time(&mut world, is_killed);
            assert!(took < 150 * MS, "{took} µs");
        });
    }
}

#[test]
fn a_busy_replica_that_freezes_again_and_again_does_not_slow_a_takeover() {
    story(|| {
        let mut world = serving(Plan { latency: 100..=100, ..Plan::healthy(3, true) });
        let mut traffic = increments(&mut world, &[2; 12]);
        for hiccup in 0..12 {
            drive(&mut world, &mut [&mut traffic], 320 * MS, |_| false);
            let sent = world.now;
            // It sends once, and the pause lasts until it has its reply.
            let mut other = Traffic::new(&mut world, &[0], sent, |_| words("INCR number"));
            while other.answers.is_empty() {
                world.nodes[2].paused_until = world.now + 5 * MS;
                drive(&mut world, &mut [&mut other], MS, |_| false);
            }
            assert!(other.answers[0].took < 150 * MS, "{} µs in hiccup {hiccup}", world.now - sent);
        }
    });
}
