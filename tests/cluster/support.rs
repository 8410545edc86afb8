//! Short ways to drive a cluster and to say what it must answer.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Durability, PATIENCE, Process};

pub const LARSM: &str = env!("CARGO_BIN_EXE_larsm");
/// For tests that wait for requests to time out.
pub const SHORT_TIMEOUT: Duration = Duration::from_millis(300);

/// Two shards with fsync. Nothing times out here, however loaded the machine is.
pub fn spec(replicas: u32) -> ClusterSpec {
    ClusterSpec { request_timeout: Duration::from_secs(20), ..ClusterSpec::new(LARSM, replicas) }
}

pub fn in_memory(replicas: u32) -> ClusterSpec {
    ClusterSpec { durability: Durability::Memory, ..spec(replicas) }
}

pub fn launch(spec: ClusterSpec) -> Cluster {
    Cluster::launch(spec).unwrap()
}

pub fn prepare(spec: ClusterSpec) -> Cluster {
    Cluster::prepare(spec).unwrap()
}

/// Starts these replicas, and waits until they serve.
#[track_caller]
pub fn start(cluster: &mut Cluster, ids: &[u32]) {
    ids.iter().for_each(|&id| cluster.start(id).unwrap());
    ids.iter().for_each(|&id| cluster.wait_until_serving(id).unwrap());
}

#[track_caller]
pub fn stop(cluster: &mut Cluster, id: u32) {
    assert_eq!(cluster.terminate(id).unwrap().code(), Some(0));
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
pub fn wait_for_log(cluster: &Cluster, id: u32, text: &str) {
    wait_until(&format!("replica {id} logs {text:?}"), || cluster.log(id).contains(text));
}

#[track_caller]
pub fn wait_for_state(cluster: &Cluster, id: u32, state: &str) {
    wait_until(&format!("replica {id} is {state}"), || {
        info(cluster, id, "larsm_state").is_some_and(|it| it == state)
    });
}

pub fn info(cluster: &Cluster, id: u32, name: &str) -> Option<String> {
    Some(cluster.client(id).ok()?.info().ok()?.get(name)?.to_owned())
}

#[track_caller]
pub fn figure(cluster: &Cluster, id: u32, name: &str) -> u64 {
    cluster.client(id).unwrap().info().unwrap().number(name).unwrap()
}

#[track_caller]
pub fn call(client: &mut Client, line: &str) -> Reply {
    client.call(&line.split(' ').collect::<Vec<_>>()).unwrap()
}

#[track_caller]
pub fn ask(cluster: &Cluster, id: u32, line: &str) -> Reply {
    call(&mut cluster.client(id).unwrap(), line)
}

/// Asks again for as long as the answer is that the cluster is not ready.
#[track_caller]
pub fn insist(cluster: &Cluster, id: u32, line: &str) -> Reply {
    let mut reply = Reply::Null;
    wait_until(&format!("replica {id} answers {line}"), || {
        reply = ask(cluster, id, line);
        !matches!(reply.error_code(), Some("LOADING" | "CLUSTERDOWN" | "TIMEOUT"))
    });
    reply
}

#[track_caller]
pub fn assert_error(reply: &Reply, code: &str, mentions: &str) {
    let fits = matches!(reply, Reply::Error(message) if message.contains(mentions));
    assert!(fits && reply.error_code() == Some(code), "not {code} with {mentions:?}: {reply:?}");
}

#[track_caller]
pub fn edit_config(cluster: &Cluster, id: u32, from: &str, to: &str) {
    let config = fs::read_to_string(cluster.config_path(id)).unwrap();
    assert!(config.contains(from), "no {from:?} in {config}");
    fs::write(cluster.config_path(id), config.replace(from, to)).unwrap();
}

/// `larsm serve` or `larsm restore`, with one replica's config and id and this data directory.
pub fn as_replica(subcommand: &str, cluster: &Cluster, id: u32, data_dir: &Path) -> Command {
    let mut command = Command::new(LARSM);
    command.arg(subcommand).arg("--config").arg(cluster.config_path(id));
    command.args(["--id", &id.to_string(), "--data-dir"]).arg(data_dir);
    command
}

/// Starts a replica with more flags. It runs until the result is dropped.
pub fn serve_with(cluster: &Cluster, id: u32, flags: &[&str]) -> Process {
    let mut command = as_replica("serve", cluster, id, &cluster.data_dir(id));
    command.args(flags);
    Process::spawn(command, &cluster.log_path(id)).unwrap()
}

/// Runs a command to its end, and checks its exit status and something that it prints.
#[track_caller]
pub fn expect_exit(command: Command, status: i32, mentions: &str) {
    let log = tempfile::NamedTempFile::new().unwrap();
    let ended = Process::spawn(command, log.path()).unwrap().wait_for_exit(PATIENCE);
    let printed = fs::read_to_string(log.path()).unwrap();
    assert!(
        ended.and_then(|it| it.code()) == Some(status) && printed.contains(mentions),
        "expected status {status} and {mentions:?}, but got {ended:?} and:\n{printed}"
    );
}

pub fn copy_dir(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let copy = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_dir(&entry.path(), &copy);
        } else {
            fs::copy(entry.path(), copy).unwrap();
        }
    }
}

/// The files in a directory whose names start so, in order.
pub fn files(dir: &Path, prefix: &str) -> Vec<std::path::PathBuf> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    let named = entries.filter(|it| it.file_name().to_string_lossy().starts_with(prefix));
    let mut paths: Vec<_> = named.map(|it| it.path()).collect();
    paths.sort();
    paths
}

/// A log without the zeros that were written ahead of it.
pub fn read_trimmed(log: &Path) -> Vec<u8> {
    let mut bytes = fs::read(log).unwrap();
    let used = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    bytes.truncate(used.next_multiple_of(512));
    bytes
}
