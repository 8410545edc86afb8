//! The replica that marks is no leader: the others go on without it, and count exactly.

use std::sync::{Mutex, OnceLock};
use std::thread;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::support::*;

const CLIENTS_EACH: usize = 3;
const INCREMENTS_EACH: usize = 150;

/// Returns the replica that alone made the marks for some increments.
fn find_marker(cluster: &Cluster) -> u32 {
    let marks = || Vec::from_iter(cluster.ids().map(|id| figure(cluster, id, "larsm_marks")));
    let mut markers = Vec::new();
    wait_until("one replica marks", || {
        let before = marks();
        (0..20).for_each(|_| _ = ask(cluster, 1, "INCR probe").into_result().unwrap());
        let changes = cluster.ids().zip(before.into_iter().zip(marks()));
        markers = changes.filter(|(_, (before, after))| after > before).map(|it| it.0).collect();
        markers.len() == 1
    });
    markers[0]
}

/// Each increment must get a number of its own, with none left out.
fn count_through(cluster: &mut Cluster, key: &str, fault: impl FnOnce(&mut Cluster, u32)) {
    let (marker, numbers) = (find_marker(cluster), Mutex::new(Vec::new()));
    let others = Vec::from_iter(cluster.ids().filter(|&id| id != marker));
    let claims = |cluster: &Cluster| -> u64 {
        others.iter().map(|&id| figure(cluster, id, "larsm_claims")).sum()
    };
    let (claims_before, struck) = (claims(cluster), OnceLock::new());
    thread::scope(|scope| {
        for id in others.repeat(CLIENTS_EACH) {
            let (mut client, numbers, struck) = (cluster.client(id).unwrap(), &numbers, &struck);
            scope.spawn(move || {
                let mut since_fault = 0;
                while since_fault < INCREMENTS_EACH {
                    since_fault += usize::from(struck.get().is_some());
                    let reply = client.call(&["INCR", key]).unwrap().into_result().unwrap();
                    numbers.lock().unwrap().push(reply.as_integer().unwrap());
                }
            });
        }
        wait_until("they are under way", || numbers.lock().unwrap().len() >= 100);
        fault(cluster, marker);
        struck.set(()).unwrap();
    });
    let mut numbers = numbers.into_inner().unwrap();
    numbers.sort_unstable();
    assert!(numbers.iter().copied().eq(1..=numbers.len() as i64), "{numbers:?}");
    assert!(claims(cluster) > claims_before);

    if cluster.is_running(marker) {
        cluster.resume(marker).unwrap()
    } else {
        start(cluster, &[marker])
    }
    for (id, more) in cluster.ids().zip(1..) {
        let reply = ask(cluster, id, &format!("INCR {key}"));
        assert_eq!(reply, Reply::Integer(numbers.len() as i64 + more));
    }
}

#[test]
fn increments_stay_exact_when_the_replica_that_marks_is_killed_or_frozen() {
    for spec in [spec(3), in_memory(3)] {
        let mut cluster = launch(ClusterSpec { shards: 1, ..spec });
        count_through(&mut cluster, "killed", Cluster::kill);
        count_through(&mut cluster, "frozen", |cluster, id| cluster.pause(id).unwrap());
        assert!(cluster.ids().all(|id| !cluster.log(id).contains("other results")));
    }
}
