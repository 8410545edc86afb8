//! The systems under comparison, as processes on loopback.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use larsm::internals::tools::client::{Client, Options};
use larsm::internals::tools::harness::{
    Cluster, ClusterSpec, Durability, PATIENCE, Port, Process, Shape,
};
use tempfile::TempDir;

use crate::Args;

/// /proc counts CPU time in these on every Linux architecture that larsm runs on.
const CLOCK_TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum System {
    Larsm(Durability),
    /// The binary of `--baseline`, in memory.
    Baseline,
    Etcd,
    /// Always one unreplicated server.
    Redis(Durability),
}

impl System {
    pub const LARSM_MEMORY: Self = Self::Larsm(Durability::Memory);
    pub const LARSM_FSYNC: Self = Self::Larsm(Durability::Fsync);
    pub const REDIS_MEMORY: Self = Self::Redis(Durability::Memory);
    pub const REDIS_FSYNC: Self = Self::Redis(Durability::Fsync);

    pub fn name(self) -> &'static str {
        match self {
            Self::LARSM_MEMORY => "larsm, memory",
            Self::LARSM_FSYNC => "larsm, fsync",
            Self::Baseline => "baseline, memory",
            Self::Etcd => "etcd",
            Self::REDIS_MEMORY => "one Redis, memory",
            Self::REDIS_FSYNC => "one Redis, fsync",
        }
    }
}

pub struct Servers {
    pub system: System,
    pub nodes: Vec<String>,
    processes: Processes,
}

enum Processes {
    Larsm(Box<Cluster>),
    Other { running: Vec<Process>, _ports: Vec<Port>, _dir: TempDir },
}

pub fn spec(durability: Durability, replicas: u32, args: &Args) -> ClusterSpec {
    ClusterSpec {
        shards: args.shards,
        durability,
        cpus: args.cpus.iter().map(|&cpu| vec![cpu]).collect(),
        extra_config: args.io.iter().map(|io| format!("io = \"{io}\"")).collect(),
        parent_dir: args.dir.clone(),
        ..ClusterSpec::new(&args.larsm, replicas)
    }
}

impl Servers {
    /// larsm in memory, with this delay each way between replicas.
    pub fn far_apart(replicas: u32, delay: Duration, args: &Args) -> Result<Self> {
        let spec = ClusterSpec { proxied: true, ..spec(Durability::Memory, replicas, args) };
        let cluster = Box::new(Cluster::launch(spec)?);
        cluster.links().shape(Shape { delay, bytes_per_second: None });
        let (system, nodes) = (System::LARSM_MEMORY, cluster.client_addresses());
        Ok(Self { system, nodes, processes: Processes::Larsm(cluster) })
    }

    pub fn start(system: System, replicas: u32, args: &Args) -> Result<Self> {
        let (nodes, processes) = match system {
            System::Larsm(durability) => start_larsm(spec(durability, replicas, args))?,
            System::Baseline => {
                let binary = args.baseline.clone().context("this needs --baseline FILE")?;
                start_larsm(ClusterSpec { binary, ..spec(Durability::Memory, replicas, args) })?
            }
            System::Etcd => start_etcd(replicas, TempDir::new_in(&args.dir)?)?,
            System::Redis(durability) => start_redis(durability, args)?,
        };
        Ok(Self { system, nodes, processes })
    }

    fn pids(&self) -> Vec<u32> {
        match &self.processes {
            Processes::Larsm(cluster) => cluster.ids().filter_map(|id| cluster.pid(id)).collect(),
            Processes::Other { running, .. } => running.iter().map(Process::pid).collect(),
        }
    }

    /// A number from the INFO of each node.
    pub fn figures(&self, name: &str) -> Result<Vec<u64>> {
        let figure = |node: &String| {
            let info = Client::connect(node, &Options::default())?.info()?;
            info.number(name).with_context(|| format!("the INFO of {node} has no {name}"))
        };
        self.nodes.iter().map(figure).collect()
    }

    /// Of each process.
    pub fn resident_bytes(&self) -> Result<Vec<u64>> {
        let resident = |pid| {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            let line = status.lines().find_map(|it| it.strip_prefix("VmRSS:")?.strip_suffix("kB"));
            Ok(line.context("a server has stopped")?.trim().parse::<u64>()? << 10)
        };
        self.pids().into_iter().map(resident).collect()
    }

    /// The user and system time of all the processes so far.
    pub fn cpu_time(&self) -> Duration {
        let ticks = |pid: u32| {
            let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
            let times = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
            times.map(|field| field.parse::<u32>().ok()).sum::<Option<u32>>()
        };
        CLOCK_TICK * self.pids().into_iter().filter_map(ticks).sum()
    }

    /// The node whose loss hurts most: etcd's leader, or any replica of larsm.
    pub fn victim(&self) -> Result<usize> {
        if self.system != System::Etcd {
            return Ok(fastrand::usize(..self.nodes.len()));
        }
        let leads = |node: &String| http_has(node, "/metrics", "\netcd_server_is_leader 1");
        self.nodes.iter().position(leads).context("etcd has no leader")
    }

    pub fn kill(&mut self, node: usize) {
        match &mut self.processes {
            Processes::Larsm(cluster) => cluster.kill(node as u32 + 1),
            Processes::Other { running, .. } => drop(running.remove(node)),
        }
    }

    /// Figures from a cluster that has lost a process by accident would mislead.
    pub fn check_for_crashes(&mut self) -> Result<()> {
        match &mut self.processes {
            Processes::Larsm(cluster) => cluster.check_for_crashes(),
            Processes::Other { running, .. } => {
                match running.iter_mut().find_map(Process::exit_status) {
                    Some(status) => bail!("{} stopped by itself ({status})", self.system.name()),
                    None => Ok(()),
                }
            }
        }
    }
}

fn start_larsm(spec: ClusterSpec) -> Result<(Vec<String>, Processes)> {
    let cluster = Cluster::launch(spec)?;
    Ok((cluster.client_addresses(), Processes::Larsm(Box::new(cluster))))
}

fn start_redis(durability: Durability, args: &Args) -> Result<(Vec<String>, Processes)> {
    let dir = TempDir::new_in(&args.dir)?;
    let (port, log) = (Port::reserve()?, dir.path().join("redis.log"));
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--save", "", "--port"]);
    command.arg(port.address().port().to_string()).current_dir(dir.path());
    if durability == Durability::Fsync {
        command.args(["--appendonly", "yes", "--appendfsync", "always"]);
    }
    if let Some(cpu) = args.cpus.first() {
        command.args(["--server_cpulist", &cpu.to_string()]);
    }
    let running = vec![Process::spawn(command, &log)?];
    let node = port.address().to_string();
    wait_until(&log, || Client::connect(&node, &Options::default()).is_ok())?;
    Ok((vec![node], Processes::Other { running, _ports: vec![port], _dir: dir }))
}

fn start_etcd(members: u32, dir: TempDir) -> Result<(Vec<String>, Processes)> {
    let ports = (0..2 * members).map(|_| Port::reserve()).collect::<Result<Vec<_>, _>>()?;
    let (clients, peers) = ports.split_at(members as usize);
    let url = |port: &Port| format!("http://{}", port.address());
    let roster: Vec<_> = (0..).zip(peers).map(|(n, peer)| format!("m{n}={}", url(peer))).collect();
    let log = dir.path().join("etcd.log");
    let mut running = Vec::new();
    for (n, (client, peer)) in clients.iter().zip(peers).enumerate() {
        let mut command = Command::new("etcd");
        command.current_dir(dir.path()).args(["--name", &format!("m{n}")]);
        command.args(["--initial-cluster", &roster.join(",")]);
        command.args([
            "--listen-client-urls",
            &url(client),
            "--advertise-client-urls",
            &url(client),
        ]);
        command.args([
            "--listen-peer-urls",
            &url(peer),
            "--initial-advertise-peer-urls",
            &url(peer),
        ]);
        command.args(["--logger", "zap", "--log-level", "error"]);
        running.push(Process::spawn(command, &log)?);
    }
    let nodes: Vec<_> = clients.iter().map(|port| port.address().to_string()).collect();
    wait_until(&log, || nodes.iter().all(|node| http_has(node, "/health", r#""health":"true""#)))?;
    Ok((nodes, Processes::Other { running, _ports: ports, _dir: dir }))
}

fn http_has(node: &str, path: &str, text: &str) -> bool {
    let get = || -> std::io::Result<String> {
        let (mut socket, mut response) = (TcpStream::connect(node)?, String::new());
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        socket.read_to_string(&mut response)?;
        Ok(response)
    };
    get().is_ok_and(|response| response.contains(text))
}

fn wait_until(log: &Path, is_ready: impl Fn() -> bool) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while !is_ready() {
        if Instant::now() > deadline {
            bail!("a server did not start; it logged:\n{}", fs::read_to_string(log)?);
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
