//! Links that are narrow, long or stalled.

use std::time::Duration;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Shape};

use crate::support::*;
use crate::writers::{MIB, Writers, set};

fn proxied(request_timeout: Duration) -> Cluster {
    launch(ClusterSpec { proxied: true, shards: 1, request_timeout, ..in_memory(3) })
}

fn narrow(bytes_per_second: u64) -> Shape {
    Shape { bytes_per_second: Some(bytes_per_second), ..Shape::default() }
}

#[test]
fn a_replica_that_missed_large_values_returns_over_a_narrow_link_with_one_copy() {
    let mut cluster = proxied(Duration::from_secs(2));
    cluster.links().isolate(3);
    for key in (0..3).cycle().take(6) {
        wait_until("it is written", || {
            set(&mut cluster.client(1).unwrap(), key, 8 * MIB) == Reply::ok()
        });
    }
    cluster.kill(2);
    cluster.links().shape(narrow(4_000_000));
    cluster.links().heal();
    assert_eq!(insist(&cluster, 3, "STRLEN 2"), Reply::Integer(8 << 20));
    assert_eq!(figure(&cluster, 3, "larsm_transfers_received"), 1);
}

#[test]
fn a_copy_over_a_long_link_outruns_the_writes() {
    let mut cluster = proxied(Duration::from_secs(20));
    let mut client = cluster.client(1).unwrap();
    (0..4096).for_each(|key| assert_eq!(set(&mut client, key, 16 << 10), Reply::ok()));
    cluster.kill(3);
    cluster.links().shape(Shape { delay: Duration::from_millis(50), ..Shape::default() });
    let writers = Writers::start(&cluster, 1, 10, MIB, Duration::from_millis(500));
    wait_until("the writes flow", || writers.count("OK") > 20);
    start(&mut cluster, &[3]);
    assert_eq!(insist(&cluster, 3, "STRLEN 63"), Reply::Integer(16 << 10));
    assert_eq!(figure(&cluster, 3, "larsm_transfers_received"), 1);
}

#[test]
fn writes_beyond_what_the_links_carry_are_refused_and_reads_go_on() {
    let cluster = proxied(Duration::from_secs(4));
    cluster.links().shape(narrow(10_000_000));
    let writers = Writers::start(&cluster, 1, 64, MIB, Duration::from_millis(200));
    wait_until("many are written, and some refused", || {
        cluster.ids().for_each(|id| assert_eq!(ask(&cluster, id, "GET other"), Reply::Null));
        writers.count("OK") >= 64 && writers.count("ERR") > 0
    });
    assert_eq!(writers.count("TIMEOUT") + writers.count("CLUSTERDOWN"), 0);
}

/// Stock clients send a pipeline again on `CLUSTERDOWN`, so its write must not have run.
#[test]
fn a_pipeline_that_is_turned_away_has_written_nothing() {
    let cluster =
        launch(ClusterSpec { proxied: true, request_timeout: SHORT_TIMEOUT, ..in_memory(3) });
    let mut client = cluster.client(1).unwrap();
    // Enough reads that the write comes in a later round, by when the links are back.
    (0..3000).for_each(|_| client.queue(&["GET", "key"]));
    client.queue(&["COUNTER.ADD", "count", "1"]);
    [2, 3].into_iter().for_each(|peer| cluster.links().stall(peer, 1));
    client.flush().unwrap();
    assert_error(&client.receive().unwrap(), "CLUSTERDOWN", "");
    cluster.links().heal();
    (0..3000).for_each(|_| assert_error(&client.receive().unwrap(), "CLUSTERDOWN", ""));
    assert_eq!(insist(&cluster, 1, "COUNTER.GET count"), Reply::Integer(0));
}
