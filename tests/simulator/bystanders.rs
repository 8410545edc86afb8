//! A busy replica spares a peer that has no clients, and nobody else.

use crate::clocks::MS;
use crate::plan::Plan;
use crate::scenarios::{serving, write_flat_out};
use crate::traffic::{Traffic, drive, shape};
use crate::verdict::story;
use crate::world::World;

/// Replica 2 is a little further away, so that it is never among the quickest.
fn lopsided() -> World {
    let mut world = serving(Plan { latency: 30..=40, ..Plan::healthy(3, false) });
    (0..2).for_each(|near| shape(&mut world, near, 2, 1 << 20, 100));
    world.run_for(1500 * MS);
    world
}

/// How many writes replica 2 gets from replica 0 for each that replica 1 gets.
fn share_of_writes(world: &mut World, clients: &[usize]) -> f64 {
    (world.route(0, 1).writes, world.route(0, 2).writes) = (0, 0);
    write_flat_out(world, clients, 200 * MS);
    world.route(0, 2).writes as f64 / world.route(0, 1).writes as f64
}

#[test]
fn only_a_peer_without_clients_is_spared_and_only_under_load() {
    story(|| {
        let spared = share_of_writes(&mut lopsided(), &[0; 30]);
        let by_a_lone_client = share_of_writes(&mut lopsided(), &[0]);
        let mut world = lopsided();
        world.call(2, "GET key");
        let after_a_read = share_of_writes(&mut world, &[0; 30]);
        println!("{spared:.2}, {by_a_lone_client:.2}, {after_a_read:.2}");
        assert!(spared < 0.2 && by_a_lone_client > 0.4 && after_a_read > 0.4);
    });
}

#[test]
fn a_bystander_answers_its_first_client_within_a_tick() {
    story(|| {
        let mut world = lopsided();
        let count = |_| vec!["INCR".into(), "count".into()];
        let mut load = Traffic::new(&mut world, &[0; 30], 0, count);
        let mut reader =
            Traffic::new(&mut world, &[2], 1207 * MS, |_| vec!["GET".into(), "count".into()]);
        drive(&mut world, &mut [&mut load, &mut reader], 5000 * MS, |_| false);
        assert!(reader.count(None) >= 4);
        let longest = reader.answers.iter().map(|it| it.took).max();
        assert!(longest <= Some(7 * MS), "{longest:?}");
    });
}
