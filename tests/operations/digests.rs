//! A difference that is planted in one replica's data shows in the metrics and the logs.

use std::fs;

use larsm::internals::storage::formats::{BlockWriter, SNAPSHOT_MAGIC};
use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::support::*;

const TRUE: &str = "1000000000";
const PLANTED: &str = "7000000000";

/// Changes the number in a replica's snapshot and mends the checksums, as bad memory would have.
fn plant(cluster: &Cluster, id: u32) {
    let files = fs::read_dir(cluster.data_dir(id).join("shard-0")).unwrap();
    let paths = files.map(|entry| entry.unwrap().path());
    let path = paths.filter(|it| it.to_str().unwrap().contains("/snapshot-")).max().unwrap();
    let mut bytes = fs::read(&path).unwrap();
    let at = bytes.windows(TRUE.len()).position(|it| it == TRUE.as_bytes()).unwrap();
    bytes[at..][..TRUE.len()].copy_from_slice(PLANTED.as_bytes());

    let mut rest = &bytes[..];
    let mut blocks = std::iter::from_fn(|| {
        let length = u32::from_le_bytes(*rest.first_chunk()?) as usize;
        let block;
        (block, rest) = rest[8..].split_at_checked(length)?;
        Some(block)
    });
    let generation = u64::from_le_bytes(*blocks.next().unwrap().last_chunk().unwrap());
    let mut mended = Vec::new();
    let mut writer = BlockWriter::start(SNAPSHOT_MAGIC, generation, &mut mended);
    blocks.for_each(|block| writer.block(block, &mut mended));
    writer.end(&mut mended);
    fs::write(path, mended).unwrap();
}

/// The last replica has the wrong number, and all have then incremented theirs.
fn with_a_difference(replicas: u32) -> Cluster {
    let mut cluster = launch(ClusterSpec { shards: 1, ..on_disk(spec(replicas, "")) });
    let start = |cluster: &mut Cluster| {
        cluster.start(replicas).unwrap();
        cluster.wait_until_serving(replicas).unwrap();
    };
    assert_eq!(cluster.client(1).unwrap().call(&["SET", "number", TRUE]).unwrap(), Reply::ok());
    // It stores its copy of the data as a snapshot.
    cluster.wipe(replicas).unwrap();
    start(&mut cluster);
    assert_eq!(number(&cluster, replicas), Reply::bulk(TRUE));
    cluster.terminate(replicas).unwrap();
    plant(&cluster, replicas);
    start(&mut cluster);
    assert_eq!(number(&cluster, replicas), Reply::bulk(PLANTED));
    assert_eq!(metric(&cluster, 1, "larsm_peer_digest_differs"), 0.0);
    cluster.client(1).unwrap().call(&["INCR", "number"]).unwrap().into_result().unwrap();
    cluster
}

fn number(cluster: &Cluster, id: u32) -> Reply {
    cluster.client(id).unwrap().call(&["GET", "number"]).unwrap()
}

#[test]
fn a_replica_that_differs_from_a_majority_says_so_and_takes_their_data() {
    let mut cluster = with_a_difference(3);
    eventually("it finds out", || metric(&cluster, 3, "larsm_divergences_total") == 1.0);
    eventually("it says so", || cluster.log(3).contains("other results than a majority's"));
    for id in cluster.ids() {
        eventually("it has the number", || number(&cluster, id) == Reply::bulk("1000000001"));
        eventually("all agree", || metric(&cluster, id, "larsm_peer_digest_differs") == 0.0);
        assert_eq!(metric(&cluster, id, "larsm_divergences_total"), f64::from(id == 3));
    }
    cluster.terminate(3).unwrap();
    cluster.start(3).unwrap();
    eventually("it keeps the number", || {
        cluster.is_serving(3, cluster.spec().request_timeout)
            && number(&cluster, 3) == Reply::bulk("1000000001")
    });
}

#[test]
fn without_a_majority_for_either_result_both_report_the_other_and_keep_their_data() {
    let cluster = with_a_difference(2);
    for (id, peer, kept) in [(1, 2, "1000000001"), (2, 1, "7000000001")] {
        let series = format!("larsm_peer_digest_differs{{peer=\"{peer}\"}}");
        eventually("it shows", || metric(&cluster, id, &series) == 1.0);
        eventually("it says so", || cluster.log(id).contains("gave other results"));
        assert_eq!(metric(&cluster, id, "larsm_divergences_total"), 0.0);
        assert_eq!(number(&cluster, id), Reply::bulk(kept));
    }
}
