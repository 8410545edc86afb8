//! What `larsm reconfigure` costs the clients of the replicas that stay.

use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use larsm::internals::tools::harness::Cluster;

use crate::SETTLING;
use crate::load::{Writes, write};
use crate::watch::{Usage, longest_wait_during, peak_usage_during};

pub const HEADER: &str = "| Keys | Change | Takes | Longest wait | Peak memory over that before |\n|---|---|---|---|---|";
const STAYERS: [u32; 2] = [1, 2];

pub fn measure(mut cluster: Cluster, keys: u64) -> Result<()> {
    write(&cluster, &[1, 2, 3], Writes::SetAmong(keys), 0..keys)?;
    let (shards, addresses) = (cluster.spec().shards, STAYERS.map(|id| cluster.client_address(id)));
    let changes: [(_, &[u32], _); 5] = [
        ("add two replicas".to_owned(), &[1, 2, 3, 4, 5], shards),
        ("remove two".to_owned(), &[1, 2, 4], shards),
        ("replace one".to_owned(), &[1, 2, 3], shards),
        (format!("{shards} to {} shards", shards + 2), &[1, 2, 3], shards + 2),
        (format!("{} to {shards} shards", shards + 2), &[1, 2, 3], shards),
    ];
    for (name, members, shards) in changes {
        cluster.set_shape(members, shards)?;
        for &id in members {
            if !cluster.is_running(id) {
                cluster.wipe(id)?;
                cluster.start(id)?;
            }
        }
        thread::sleep(SETTLING);
        let (before, started) = (Usage::largest(&cluster, &STAYERS)?, Instant::now());
        let change = || cluster.reconfigure().map(drop);
        let (peak, wait) =
            longest_wait_during(&addresses, || peak_usage_during(&cluster, &STAYERS, change))?;
        let (took, growth) = (started.elapsed(), peak.memory as f64 / before.memory as f64);
        println!("| {keys} | {name} | {took:.2?} | {} ms | {growth:.2}x |", wait.as_millis());
        for &id in members {
            let count = cluster.client(id)?.call(&["DBSIZE"])?;
            ensure!(count.as_integer() >= Some(keys as i64), "replica {id} has {count:?} keys");
        }
    }
    Ok(())
}
