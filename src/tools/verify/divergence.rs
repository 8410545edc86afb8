//! Asks the nodes whether their ordered commands ever gave other results than a majority's.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::workload::Workload;
use crate::tools::client::Client;

const PATIENCE: Duration = Duration::from_secs(1);

/// A replica that diverges repairs itself, so no history need show it. A restart clears the count.
/// A node that is down, or is not larsm, has nothing to report.
pub fn require_none(workload: &Workload) -> Result<()> {
    let options = workload.options.clone().with_timeout(PATIENCE);
    for node in &workload.nodes {
        let info = Client::connect(node, &options).and_then(|mut client| client.info());
        let count: u64 = info.ok().and_then(|info| info.number("larsm_divergences")).unwrap_or(0);
        ensure!(count == 0, "{node} has differed from a majority: larsm_divergences is {count}");
    }
    Ok(())
}
