//! Commands that draw at random must be fair, and SPOP the same on every replica.

use std::collections::{BTreeMap, BTreeSet};

use crate::{call, clients, items, launch, pipeline};

#[test]
fn every_member_is_drawn_about_as_often() {
    let cluster = launch();
    let [mut client, ..] = clients(&cluster);
    // A few members are stored in another way than many.
    for size in [5, 300] {
        call(&mut client, "FLUSHALL");
        for number in 0..size {
            call(&mut client, &format!("SADD set {number}"));
            call(&mut client, &format!("HSET hash {number} value"));
        }
        for draw in [
            "SRANDMEMBER set 3",
            "SRANDMEMBER set -3",
            "HRANDFIELD hash 3",
            "HRANDFIELD hash -3",
            "SPOP {set}copy 3",
        ] {
            let script = vec![format!("COPY set {{set}}copy REPLACE; {draw}"); 40].join("; ");
            let mut times = BTreeMap::<String, usize>::new();
            for _ in 0..size {
                let replies = pipeline(&mut client, &script);
                for name in replies.iter().skip(1).step_by(2).flat_map(items) {
                    *times.entry(name).or_default() += 1;
                }
            }
            assert_eq!(times.len(), size, "{draw}");
            // Each is expected 120 times, give or take 11.
            assert!(times.values().all(|it| (50..200).contains(it)), "{draw}: {times:?}");
        }
    }
}

#[test]
fn every_replica_loses_the_members_that_spop_gave() {
    let cluster = launch();
    let mut clients = clients(&cluster);
    let mut left: BTreeSet<_> = (0..600).map(|number| number.to_string()).collect();
    call(&mut clients[0], &format!("SADD set {}", Vec::from_iter(left.clone()).join(" ")));
    for turn in 0..30 {
        let popped = items(&call(&mut clients[turn % 3], "SPOP set 20"));
        assert_eq!(popped.iter().filter(|it| left.remove(*it)).count(), 20);
        for client in &mut clients {
            assert_eq!(BTreeSet::from_iter(items(&call(client, "SMEMBERS set"))), left);
        }
    }
}
