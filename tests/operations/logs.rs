//! Whoever reads stderr cannot hold a replica up.

use std::io::{BufRead, BufReader, PipeReader, Write};
use std::process::Command;
use std::sync::mpsc;
use std::thread;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec, PATIENCE, Process};
use rustix::fs::{OFlags, fcntl_setfl};
use serde_json::Value;

use crate::support::*;

/// Runs a command whose stderr is a pipe full of empty lines.
fn with_full_stderr(mut command: Command, flags: OFlags) -> (Process, PipeReader) {
    let (reader, mut writer) = std::io::pipe().unwrap();
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    while writer.write(&[b'\n'; 4096]).is_ok() {}
    fcntl_setfl(&writer, flags).unwrap();
    command.stderr(writer);
    (Process::start(command).unwrap(), reader)
}

#[test]
fn lines_that_stderr_does_not_take_are_dropped_and_counted() {
    for flags in [OFlags::empty(), OFlags::NONBLOCK] {
        // Each shard logs each attempt to reach the peers, which never start.
        let chatty = spec(3, "log_level = 'debug'\nlog_format = 'json'");
        let cluster = Cluster::prepare(ClusterSpec { shards: 64, ..chatty }).unwrap();
        let (_replica, stderr) = with_full_stderr(for_first_replica("serve", &cluster), flags);
        eventually("it listens", || cluster.client(1).is_ok());
        eventually("lines are dropped", || {
            info_field(&cluster, 1, "larsm_log_lines_dropped") != "0"
        });
        let pong = cluster.client(1).unwrap().call(&["PING"]).unwrap();
        assert_eq!(pong.as_str(), Some("PONG"));
        let counted = metric(&cluster, 1, "larsm_log_lines_dropped_total");
        assert!(counted > 0.0);

        let (found, notice) = mpsc::channel();
        thread::spawn(move || {
            let lines = BufReader::new(stderr).lines().map(Result::unwrap);
            let mut events = lines.skip_while(String::is_empty).map(|line| line.parse::<Value>());
            let first = events.next().unwrap().unwrap();
            found.send((first, events.find_map(|event| event.unwrap()["lines"].as_f64())))
        });
        let (first, reported) = notice.recv_timeout(PATIENCE).unwrap();
        assert!(first["lines"].is_null(), "the lines that were queued are lost");
        assert!(reported.unwrap() >= counted);
    }
}

#[test]
fn a_full_pipe_holds_up_neither_requests_nor_an_exit() {
    let cluster = Cluster::prepare(spec(1, "")).unwrap();
    let serve = || with_full_stderr(for_first_replica("serve", &cluster), OFlags::empty());
    let (mut replica, _unread) = serve();
    eventually("it serves", || cluster.is_serving(1, PATIENCE));
    assert_eq!(cluster.client(1).unwrap().call(&["SET", "a", "1"]).unwrap(), Reply::ok());

    let (mut ports_taken, _unread) = serve();
    assert_eq!(ports_taken.wait_for_exit(PATIENCE).unwrap().code(), Some(1));
    replica.signal(libc::SIGTERM).unwrap();
    assert_eq!(replica.wait_for_exit(PATIENCE).unwrap().code(), Some(0));
}

#[test]
fn an_exit_waits_for_a_reader_that_is_only_late() {
    let cluster = Cluster::prepare(spec(1, "")).unwrap();
    let (mut replica, stderr) =
        with_full_stderr(for_first_replica("serve", &cluster), OFlags::empty());
    eventually("it serves", || cluster.is_serving(1, PATIENCE));
    replica.signal(libc::SIGTERM).unwrap();
    thread::sleep(std::time::Duration::from_millis(400));
    assert!(std::io::read_to_string(stderr).unwrap().ends_with("stopped\n"));
}
