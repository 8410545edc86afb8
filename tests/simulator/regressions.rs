//! Bugs that seeds found, each told so that it does not depend on a seed's number.

use crate::clocks::{MS, Micros};
use crate::connection::words;
use crate::network::Weather;
use crate::node::Death;
use crate::plan::Plan;
use crate::scenarios::{replica, serving};
use crate::verdict::story;
use crate::world::World;

#[test]
fn a_retirement_frees_a_payload_of_an_origin_that_had_nothing_learned() {
    story(|| {
        let mut stranded = 0;
        for seed in 0..30 {
            let mut world = serving(Plan { seed, history_bytes: 0, ..Plan::healthy(3, false) });
            world.cut(Micros::MAX, |from, to| (from, to) == (2, 1));
            let client = world.add_client(false);
            world.request(client, 2, [words("SET key lost")].iter());
            // The barrier is answered, and then the payload or the proposal may be lost.
            world.run_for(50);
            (world.weather, world.stormy_until) =
                (Weather { loss: 40, ..Weather::default() }, Micros::MAX);
            world.run_until(1000 * MS, |world| replica(world, 2).next_command_id().counter > 0);
            world.stop(2, Death::Kill);
            world.heal();
            world.run_for(2 * MS);
            let holder = replica(&world, 0);
            stranded += u32::from(holder.payload_bytes() > 0 && holder.gla().accepted().is_empty());
            world.await_service();
            world.insist(2, "SET key kept");
            world.await_rest();
            assert_eq!(replica(&world, 0).payload_bytes(), 0);
        }
        assert!(stranded > 0);
    });
}

#[test]
fn a_first_manifest_that_a_power_cut_left_short_is_not_damage() {
    story(|| {
        for seed in 0..1000 {
            let mut world =
                World::new(Plan { seed, disk_latency: MS..=MS, ..Plan::healthy(1, true) });
            world.start(0);
            world.run_for(seed % 8 * MS + MS / 2);
            world.stop(0, Death::PowerCut);
            world.await_service();
        }
    });
}

#[test]
fn a_read_of_several_keys_never_mixes_its_pipelines_writes_with_older_state() {
    story(|| {
        let mut world = serving(Plan::healthy(3, false));
        let batches = |world: &World| replica(world, 0).counters().batch_effects.count();
        let several =
            ["MGET a b", "EXISTS b a", "TOUCH a b", "LCS a b", "PFCOUNT a b", "SUNION a b"];
        let others = ["GET a", "EXISTS a", "MGET b c"];
        for read in several.iter().chain(&others) {
            let (client, before) = (world.add_client(false), batches(&world));
            world.request(client, 0, ["SET a 1", read, "SET z 1"].map(words).iter());
            assert!(world.run_until(100 * MS, |world| !world.finished.is_empty()));
            world.finished.clear();
            assert_eq!(batches(&world) - before, 1 + u64::from(several.contains(read)), "{read}");
        }
    });
}

#[test]
fn a_replica_that_comes_back_far_behind_gives_its_first_ordered_command_a_reply() {
    story(|| {
        for seed in 0..20 {
            let mut world = serving(Plan { seed, history_bytes: 0, ..Plan::healthy(3, true) });
            world.stop(2, Death::Kill);
            (0..20).for_each(|_| drop(world.insist(0, "INCR count")));
            world.start(2);
            // LOADING changes nothing. After a TIMEOUT the count would be one too high.
            assert_eq!(world.insist(2, "INCR count").as_integer(), Some(21), "seed {seed}");
            assert_eq!(replica(&world, 2).counters().transfers_received, 1);
        }
    });
}
