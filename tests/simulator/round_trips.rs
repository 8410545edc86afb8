//! How many round trips operations take over slow links, with writers on every replica.

use crate::clocks::{MS, Micros};
use crate::connection::words;
use crate::plan::Plan;
use crate::scenarios::serving;
use crate::verdict::story;

const ROUND_TRIP: Micros = 20 * MS;

/// The median GET and SET. Each replica has a reader, and writers who pause up to `pause` between
/// commands.
fn medians(replicas: usize, writers: usize, pause: Micros) -> [f64; 2] {
    let one_way = ROUND_TRIP / 2;
    let mut world =
        serving(Plan { latency: one_way..=one_way + 200, ..Plan::healthy(replicas, false) });
    let roles = (0..replicas).flat_map(|node| (0..=writers).map(move |index| (node, index > 0)));
    let mut clients: Vec<_> = roles
        .map(|role| {
            (world.add_client(false), role, world.now + world.random.u64(..ROUND_TRIP), false)
        })
        .collect();
    let (end, mut waits) = (world.now + 100 * ROUND_TRIP, [Vec::new(), Vec::new()]);
    while world.now < end {
        for (client, (node, writes), due, is_waiting) in &mut clients {
            if *due <= world.now && !std::mem::replace(is_waiting, true) {
                let command = if *writes { "SET written value" } else { "GET untouched" };
                world.request(*client, *node, [words(command)].iter());
                *due = world.now;
            }
        }
        world.run_until(100, |world| !world.finished.is_empty());
        while let Some((id, exchange)) = world.finished.pop_front() {
            assert_eq!(exchange.replies[0].error_code(), None);
            let (_, (_, writes), due, is_waiting) =
                clients.iter_mut().find(|(it, ..)| *it == id).unwrap();
            waits[usize::from(*writes)].push(world.now - *due);
            let pause = world.random.u64(..=if *writes { pause } else { ROUND_TRIP });
            (*due, *is_waiting) = (world.now + pause, false);
        }
    }
    waits.map(|mut waits| {
        waits.sort_unstable();
        waits[waits.len() / 2] as f64 / ROUND_TRIP as f64
    })
}

#[test]
fn writers_on_every_replica_add_little_to_the_round_trips() {
    story(|| {
        // Writers who never pause fall into step with the sequences. Others wait half of one.
        for (replicas, pause, most) in [
            (3, 0, [1.3, 2.5]),
            (5, 0, [1.4, 2.7]),
            (3, ROUND_TRIP, [1.35, 2.75]),
            (5, ROUND_TRIP, [1.4, 2.85]),
        ] {
            let [get, set] = medians(replicas, 8, pause);
            println!("{replicas} replicas, pausing up to {pause} µs: GET {get:.2}, SET {set:.2}");
            assert!((1.0..=most[0]).contains(&get) && (2.0..=most[1]).contains(&set));
        }
    });
}
