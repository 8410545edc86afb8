//! What an operation costs three replicas in this process, together, once they are warm.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use larsm::Config;
use larsm::internals::redis::server::RedisServer;
use larsm::internals::runtime::ShardStats;
use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::Port;

use crate::{ALLOCATIONS, request};

const KEYS: usize = 1000;
const RUN: Duration = Duration::from_secs(2);
/// Long enough for every replica to have published its figures.
const SETTLE: Duration = Duration::from_millis(600);

struct Load {
    clients: usize,
    depth: usize,
    command: &'static str,
}

pub fn run() -> Result<()> {
    println!(
        "| Durability | Load | Allocations per op | Payloads per batch and link | Agreements | Disk writes |"
    );
    println!("|---|---|---|---|---|---|");
    for durability in ["memory", "fsync"] {
        let dir = tempfile::tempdir()?;
        let ports = (0..6).map(|_| Port::reserve()).collect::<Result<Vec<_>, _>>()?;
        let members = ports.chunks(2).zip(1..).map(|(pair, id)| {
            format!(
                "[[replica]]\nid = {id}\nclient = \"{}\"\npeer = \"{}\"\n",
                pair[0].address(),
                pair[1].address()
            )
        });
        let members: String = members.collect();
        let start = |id| {
            let head = format!(
                "durability = \"{durability}\"\ndata_dir = {:?}\n",
                dir.path().join(format!("{id}"))
            );
            RedisServer::start(Config::parse(&(head + &members))?, id, false, None)
        };
        let servers = (1..=3).map(start).collect::<Result<Vec<_>>>()?;
        let deadline = Instant::now() + Duration::from_secs(30);
        while !servers.iter().all(|it| it.server().stats().is_ready()) {
            ensure!(Instant::now() < deadline, "the cluster did not form");
            sleep(Duration::from_millis(10));
        }
        start_sums(&ports[0])?;
        for (clients, depth, command) in [
            (1, 1, "SET"),
            (501, 1, "SET"),
            (51, 64, "SET"),
            (1, 1, "GET"),
            (1, 1, "INCR"),
            (51, 64, "INCR"),
        ] {
            let connect = |client: usize| TcpStream::connect(ports[client % 3 * 2].address());
            let mut sockets = (0..clients).map(connect).collect::<Result<Vec<_>, _>>()?;
            print!("| {durability} ");
            measure(&servers, &mut sockets, &Load { clients, depth, command })?;
        }
    }
    println!();
    Ok(())
}

/// Starts the sums so high that every reply to INCR has the same length.
fn start_sums(port: &Port) -> Result<()> {
    let mut client = Client::connect(&port.address().to_string(), &Options::default())?;
    let set = |key| ["SET".to_owned(), format!("sum:{key:012}"), "1000000000000".to_owned()];
    let replies = client.pipeline((0..KEYS).map(set))?;
    ensure!(replies.iter().all(|reply| *reply == Reply::ok()), "cannot set the sums");
    Ok(())
}

fn measure(servers: &[RedisServer], sockets: &mut [TcpStream], load: &Load) -> Result<()> {
    let pipeline = |first: usize| {
        let mut bytes = Vec::new();
        (first..first + load.depth).for_each(|key| request(load.command, key % KEYS, &mut bytes));
        bytes
    };
    let pipelines: Vec<_> = (0..KEYS).map(pipeline).collect();
    let reply: &[u8] = match load.command {
        "SET" => b"+OK\r\n",
        "GET" => b"$20\r\ntwenty bytes of data\r\n",
        _ => b":1000000000000\r\n",
    };
    let expected = reply.repeat(load.depth);
    let (mut received, mut pipelines) = (expected.clone(), pipelines.iter().cycle());
    let mut drive = || -> Result<usize> {
        let (started, mut operations) = (Instant::now(), 0);
        while started.elapsed() < RUN {
            for (socket, pipeline) in sockets.iter_mut().zip(&mut pipelines) {
                socket.write_all(pipeline)?;
            }
            for socket in sockets.iter_mut() {
                socket.read_exact(&mut received)?;
                let is_alike =
                    |(a, b): (&u8, &u8)| a == b || a.is_ascii_digit() && b.is_ascii_digit();
                let is_expected = received.iter().zip(&expected).all(is_alike);
                ensure!(is_expected, "unexpected reply: {}", received.escape_ascii());
            }
            operations += load.clients * load.depth;
        }
        Ok(operations)
    };
    let totals = || {
        sleep(SETTLE);
        let shards: Vec<_> =
            servers.iter().flat_map(|it| it.server().stats().seating().shards()).collect();
        let figures: [fn(&ShardStats) -> u64; 4] = [
            |it| it.counters.payloads_sent,
            |it| it.counters.batch_effects.count(),
            |it| it.counters.agreement_rounds.count(),
            |it| it.fsync_us.count(),
        ];
        figures.map(|figure| shards.iter().map(figure).sum::<u64>())
    };
    drive()?;
    let (before, allocated) = (totals(), ALLOCATIONS.load(Relaxed));
    let operations = drive()?;
    let allocations = (ALLOCATIONS.load(Relaxed) - allocated) as f64 / operations as f64;
    let after = totals();
    let [payloads, batches, agreements, syncs] =
        std::array::from_fn(|figure| after[figure] - before[figure]);
    let per_link = if batches == 0 {
        "-".to_owned()
    } else {
        format!("{:.3}", payloads as f64 / (2 * batches) as f64)
    };
    let Load { clients, depth, command } = load;
    println!(
        "| {operations} {command}s, {clients} clients, depth {depth} | {allocations:.3} | {per_link} | {agreements} | {syncs} |"
    );
    Ok(())
}
