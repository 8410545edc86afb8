//! Concurrent clients on every type, whose histories `larsm verify` records and checks.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use larsm::internals::tools::harness::{Cluster, PATIENCE, Process};

use crate::support::{LARSM, info, wait_until};

pub struct Load {
    verify: Process,
    log: PathBuf,
}

impl Load {
    /// Returns once every replica is taking writes.
    pub fn start(cluster: &Cluster) -> Self {
        let (mut command, replicas) = (Command::new(LARSM), cluster.spec().replicas);
        command.args(["verify", "--duration", "10m", "--timeout", "30s", "--nodes"]);
        command.arg(cluster.client_addresses().join(",")).env_remove("LARSM_PASSWORD");
        command.args(["--clients", &(2 * replicas).to_string(), "--rate", "2000"]);
        // The evidence of a failure must outlive the cluster's directory.
        command.current_dir(env!("CARGO_TARGET_TMPDIR"));
        let log = cluster.dir().join("verify.log");
        let mut load = Self { verify: Process::spawn(command, &log).unwrap(), log };
        load.await_writes(cluster, &Vec::from_iter(cluster.ids()));
        load
    }

    /// Waits until each of these replicas has taken some more writes from its clients.
    #[track_caller]
    pub fn await_writes(&mut self, cluster: &Cluster, ids: &[u32]) {
        const BATCHES: u64 = 25;
        let batches = |id| info(cluster, id, "larsm_batches").unwrap().parse::<u64>().unwrap();
        for (id, before) in ids.iter().map(|&id| (id, batches(id))).collect::<Vec<_>>() {
            wait_until(&format!("replica {id} takes writes"), || {
                assert!(self.verify.exit_status().is_none(), "{}", self.report());
                batches(id) >= before + BATCHES
            });
        }
    }

    /// Every replica must be serving again.
    #[track_caller]
    pub fn assert_linearizable(mut self, cluster: &mut Cluster) {
        self.await_writes(cluster, &Vec::from_iter(cluster.ids()));
        self.verify.signal(libc::SIGINT).unwrap();
        let (ended, report) = (self.verify.wait_for_exit(PATIENCE), self.report());
        // It checks every key before it stops, but does not call a run that was cut short a pass.
        let is_clean = report.contains("PASS") || report.contains("interrupted, with no violation");
        let is_decided = report.contains(" linearizable, 0 not, 0 undecided");
        assert!(ended.is_some() && is_clean && is_decided, "{report}");
        cluster.check_for_crashes().unwrap();
    }

    fn report(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }
}
