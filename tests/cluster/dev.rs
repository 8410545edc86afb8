//! `larsm dev`.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::path::Path;
use std::process::Command;

use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::{PATIENCE, Port, Process};

use crate::support::{LARSM, call, expect_exit, files, wait_until};

/// The six ports of three replicas, locked in the way that [`Port`] locks one.
struct Ports {
    first: Port,
    _locks: Vec<UdpSocket>,
}

impl Ports {
    fn reserve() -> Self {
        let attempt = || {
            let first = Port::reserve().unwrap();
            let lock = |offset| {
                let address = (first.address().ip(), first.address().port().checked_add(offset)?);
                UdpSocket::bind(address).ok().filter(|_| TcpListener::bind(address).is_ok())
            };
            let _locks = [1, 2, 100, 101, 102].into_iter().map(lock).collect::<Option<_>>()?;
            Some(Self { first, _locks })
        };
        (0..100).find_map(|_| attempt()).expect("no free run of ports")
    }

    fn dev(&self, dir: &Path) -> Command {
        let mut command = Command::new(LARSM);
        command.args(["dev", "--port", &self.first.address().port().to_string()]);
        command.current_dir(dir).env("TMPDIR", dir);
        command
    }

    fn ask(&self, id: u16, line: &str) -> Reply {
        let address = format!("127.0.0.1:{}", self.first.address().port() + id - 1);
        call(&mut Client::connect(&address, &Options::default()).unwrap(), line)
    }
}

/// Also returns the pids that it announces.
fn start(ports: &Ports, dir: &Path, flags: &[&str]) -> (Process, Vec<String>) {
    let (log, mut command) = (tempfile::NamedTempFile::new().unwrap(), ports.dev(dir));
    command.args(flags);
    let mut dev = Process::spawn(command, log.path()).unwrap();
    let printed = || fs::read_to_string(log.path()).unwrap();
    wait_until("it serves", || dev.exit_status().is_some() || printed().contains("Ctrl-C"));
    let printed = printed();
    assert!(
        printed.contains(&format!("redis-cli -p {}", ports.first.address().port())),
        "{printed}"
    );
    let pids = printed.split("(pid ").skip(1).map(|rest| rest.split(')').next().unwrap().into());
    let pids: Vec<String> = pids.collect();
    assert_eq!(pids.iter().filter(|pid| is_running(pid)).count(), 3);
    (dev, pids)
}

fn is_running(pid: &str) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn dev_runs_three_replicas_and_leaves_nothing_after_ctrl_c() {
    let (ports, dir) = (Ports::reserve(), tempfile::tempdir().unwrap());
    let (mut dev, pids) = start(&ports, dir.path(), &[]);
    assert_eq!(ports.ask(1, "SET key value"), Reply::ok());
    assert_eq!(ports.ask(3, "GET key"), Reply::bulk("value"));
    expect_exit(ports.dev(dir.path()), 1, "in use");

    dev.signal(libc::SIGINT).unwrap();
    assert_eq!(dev.wait_for_exit(PATIENCE).unwrap().code(), Some(0));
    assert!(!pids.iter().any(|pid| is_running(pid)));
    assert_eq!(files(dir.path(), ""), [] as [&Path; 0]);
}

#[test]
fn a_killed_dev_takes_its_replicas_along_and_a_data_dir_keeps_the_data() {
    let (ports, dir) = (Ports::reserve(), tempfile::tempdir().unwrap());
    let flags = ["--shards", "2", "--data-dir", "data"];
    let (dev, pids) = start(&ports, dir.path(), &flags);
    assert_eq!(ports.ask(2, "SET key value"), Reply::ok());
    drop(dev);
    wait_until("the replicas are gone", || {
        let threads = |pid| fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
        pids.iter().all(|pid| !is_running(pid) && threads(pid) <= 1)
    });
    let _dev = start(&ports, dir.path(), &flags);
    assert_eq!(ports.ask(1, "GET key"), Reply::bulk("value"));
}
