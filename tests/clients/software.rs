//! A real job queue and a real lock, while replicas fail. `tests/clients/run` installs them.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use larsm::internals::tools::harness::{Cluster, ClusterSpec, PATIENCE, Process};

use crate::programs::{SCRIPTS, installed};
use crate::{launch_with, wait_until};

const SPELL: Duration = Duration::from_millis(1200);

/// The program gets the name of a file and the addresses. It works until that file exists, and then
/// judges what it has seen.
fn run_under(mut program: Command, fault: impl Fn(&mut Cluster, u32)) {
    let durable = ClusterSpec::new(env!("CARGO_BIN_EXE_larsm"), 3);
    let mut cluster = launch_with(ClusterSpec { proxied: true, ..durable });
    let (stop, log) = (cluster.dir().join("stop"), cluster.dir().join("program.log"));
    program.arg(&stop).args(cluster.client_addresses());
    let mut program = Process::spawn(program, &log).unwrap();
    let printed = || fs::read_to_string(&log).unwrap();
    wait_until("the program works", || {
        printed().contains("working") || program.exit_status().is_some()
    });
    for id in [1, 2, 3, 1, 2, 3] {
        sleep(SPELL / 2);
        fault(&mut cluster, id);
    }
    fs::write(stop, "").unwrap();
    let status = program.wait_for_exit(2 * PATIENCE);
    assert!(
        status.is_some_and(|it| it.success()) && printed().ends_with("passed\n"),
        "{}",
        printed()
    );
    print!("{}", printed());
    cluster.check_for_crashes().unwrap();
}

fn kill_for_a_spell(cluster: &mut Cluster, id: u32) {
    cluster.kill(id);
    sleep(SPELL);
    cluster.start(id).unwrap();
    cluster.wait_until_serving(id).unwrap();
}

#[test]
#[ignore = "needs BullMQ"]
fn bullmq_loses_no_accepted_job_while_replicas_are_killed_in_turn() {
    let mut node = Command::new("node");
    node.arg(Path::new(SCRIPTS).join("job_queue.js"))
        .env("NODE_PATH", installed("node/node_modules"));
    run_under(node, kill_for_a_spell);
}

#[test]
#[ignore = "needs redis-py"]
fn no_two_clients_hold_a_redis_py_lock_under_kills_pauses_and_partitions() {
    let mut python = Command::new(installed("python/bin/python"));
    python.arg(Path::new(SCRIPTS).join("lock.py"));
    run_under(python, |cluster, id| {
        cluster.pause(id).unwrap();
        sleep(SPELL / 2);
        cluster.resume(id).unwrap();
        cluster.links().isolate(id % 3 + 1);
        sleep(SPELL / 2);
        cluster.links().heal();
        kill_for_a_spell(cluster, id);
    });
}
