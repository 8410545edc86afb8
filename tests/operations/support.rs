use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use larsm::internals::config::Secret;
use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Durability, PATIENCE, Process};

pub const BINARY: &str = env!("CARGO_BIN_EXE_larsm");
pub const PASSWORD: &str = "correct-horse-battery";
pub const MIB: usize = 1 << 20;

/// In memory, with metrics, and with a request timeout that a loaded machine does not reach.
pub fn spec(replicas: u32, extra_config: &str) -> ClusterSpec {
    ClusterSpec {
        durability: Durability::Memory,
        request_timeout: Duration::from_secs(25),
        extra_config: extra_config.to_owned(),
        metrics: true,
        ..ClusterSpec::new(BINARY, replicas)
    }
}

pub fn on_disk(spec: ClusterSpec) -> ClusterSpec {
    ClusterSpec { durability: Durability::Fsync, ..spec }
}

pub fn with_password(mut spec: ClusterSpec) -> ClusterSpec {
    spec.extra_config.insert_str(0, &format!("password = '{PASSWORD}'\n"));
    spec.client.password = Some(Secret::new(PASSWORD));
    spec
}

pub fn launch(spec: ClusterSpec) -> Cluster {
    Cluster::launch(spec).unwrap()
}

#[track_caller]
pub fn edit_config(cluster: &Cluster, id: u32, from: &str, to: &str) {
    let text = fs::read_to_string(cluster.config_path(id)).unwrap();
    assert_contains(&text, from);
    fs::write(cluster.config_path(id), text.replace(from, to)).unwrap();
}

pub fn larsm(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).env_remove("LARSM_PASSWORD");
    command
}

/// `serve` or `check`, for replica 1.
pub fn for_first_replica(subcommand: &str, cluster: &Cluster) -> Command {
    let mut command = larsm(&[subcommand, "--id", "1"]);
    command.arg("--config").arg(cluster.config_path(1)).arg("--data-dir").arg(cluster.data_dir(1));
    command
}

/// Starts replica 1 with a command of the test's own, and waits until it serves.
pub fn start_first_replica(command: Command, cluster: &Cluster) -> Process {
    let mut process = Process::spawn(command, &cluster.log_path(1)).unwrap();
    eventually("the replica serves", || {
        assert_eq!(process.exit_status(), None, "{}", cluster.log(1));
        cluster.is_serving(1, PATIENCE)
    });
    process
}

/// The exit status, and stdout followed by stderr.
pub fn run(command: &mut Command) -> (i32, String) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let text = String::from_utf8([stdout, stderr].concat()).unwrap();
    (status.code().unwrap_or_else(|| panic!("{status}: {text}")), text)
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

#[track_caller]
pub fn error_of(reply: Reply) -> String {
    match reply {
        Reply::Error(message) => message,
        other => panic!("expected an error, not {other:?}"),
    }
}

#[track_caller]
pub fn assert_writes_and_reads(client: &mut Client) {
    let value = fastrand::u64(..).to_string();
    assert_eq!(client.call(&["SET", "probe", &value]).unwrap(), Reply::ok());
    assert_eq!(client.call(&["GET", "probe"]).unwrap(), Reply::bulk(value));
}

pub fn info_field(cluster: &Cluster, id: u32, name: &str) -> String {
    cluster.client(id).unwrap().info().unwrap().get(name).unwrap().to_owned()
}

pub fn connect(address: &str) -> TcpStream {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Everything that the server sends before it closes the connection.
#[track_caller]
pub fn read_until_closed(mut socket: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = socket.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

#[track_caller]
pub fn exchange(address: &str, request: impl AsRef<[u8]>) -> String {
    let mut socket = connect(address);
    socket.write_all(request.as_ref()).unwrap();
    read_until_closed(socket)
}

pub fn http_get(cluster: &Cluster, id: u32, path: &str) -> (u16, String) {
    let response = exchange(&cluster.metrics_address(id), format!("GET {path} HTTP/1.1\r\n\r\n"));
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert_contains(head, &format!("Content-Length: {}\r\n", body.len()));
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

/// The sum of the samples with this name, or with this name and these labels.
#[track_caller]
pub fn metric(cluster: &Cluster, id: u32, series: &str) -> f64 {
    let (_, page) = http_get(cluster, id, "/metrics");
    let samples = page.lines().filter_map(|line| line.strip_prefix(series));
    let values = samples.filter(|rest| rest.starts_with([' ', '{']));
    let values = values.map(|rest| rest.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
    values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {series} in:\n{page}"))
}

/// The most memory that the replica has held, in bytes.
pub fn peak_memory(cluster: &Cluster, id: u32) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", cluster.pid(id).unwrap())).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
}
