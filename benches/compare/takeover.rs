//! How long INCRs stall at two replicas when the third is killed or frozen, even if it marks.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use larsm::internals::tools::client::Client;
use larsm::internals::tools::harness::{Cluster, Durability, PATIENCE};

use crate::Args;
use crate::lab::{Lab, rounded};
use crate::load::median;
use crate::servers::spec;

const TARGET_MS: f64 = 150.0;
const CLIENTS_PER_REPLICA: usize = 4;
const WARMUP: Duration = Duration::from_millis(500);
/// Long enough for every replica to publish its figures again.
const OBSERVATION: Duration = Duration::from_millis(600);
const ATTEMPTS: usize = 5;
const KEY: &str = "takeover";

#[derive(Clone, Copy)]
enum Fault {
    None,
    Kill,
    Freeze,
}

/// Each victim is named by how far its id is after the marker's.
const CASES: [(&str, Fault, u32); 7] = [
    ("none", Fault::None, 0),
    ("kill the one that marks", Fault::Kill, 0),
    ("kill the next", Fault::Kill, 1),
    ("kill the third", Fault::Kill, 2),
    ("freeze the one that marks", Fault::Freeze, 0),
    ("freeze the next", Fault::Freeze, 1),
    ("freeze the third", Fault::Freeze, 2),
];

/// What the clients of the unharmed replicas saw.
#[derive(Default)]
struct Stall {
    longest: Duration,
    errors: u64,
}

pub fn run(lab: &mut Lab) -> Result<()> {
    let mut rows = Vec::new();
    for (name, fault, offset) in CASES {
        let runs = (0..lab.args.rounds).map(|_| measure(fault, offset, lab.args));
        let runs = runs.collect::<Result<Vec<_>>>()?;
        let millis = || runs.iter().map(|run| run.longest.as_secs_f64() * 1e3);
        let worst = millis().fold(0.0, f64::max);
        let errors: u64 = runs.iter().map(|run| run.errors).sum();
        eprintln!("{name}: {worst:.1} ms");
        let verdict = match fault {
            Fault::None => "",
            _ if worst < TARGET_MS && errors == 0 => "met",
            _ => "missed",
        };
        let figures = [rounded(median(millis())), rounded(worst), errors.to_string()];
        rows.push([&[name.to_owned()][..], &figures, &[verdict.to_owned()]].concat());
    }
    let target = format!("target: under {TARGET_MS} ms");
    let headings = ["fault", "median run, ms", "worst run, ms", "errors", &target];
    lab.table("The longest stall of an INCR at the other replicas, of three", &headings, &rows)
}

/// On a new cluster, so that no run inherits the patience of an earlier takeover.
fn measure(fault: Fault, offset: u32, args: &Args) -> Result<Stall> {
    let mut cluster = Cluster::launch(spec(Durability::Memory, 3, args))?;
    let (timing, stopping) = (&AtomicBool::new(false), &AtomicBool::new(false));
    let ids = cluster.ids().cycle().take(3 * CLIENTS_PER_REPLICA);
    let clients = ids.map(|id| Ok((id, cluster.client(id)?))).collect::<Result<Vec<_>>>()?;
    thread::scope(|scope| {
        let start = |(id, client)| (id, scope.spawn(move || increment(client, timing, stopping)));
        let clients: Vec<_> = clients.into_iter().map(start).collect();
        let victim = harm(&mut cluster, fault, offset, timing, args);
        stopping.store(true, Relaxed);
        let (victim, mut stall) = (victim?, Stall::default());
        // A frozen replica must stay so until the others have answered.
        for (_, client) in clients.into_iter().filter(|&(id, _)| Some(id) != victim) {
            let one = client.join().expect("a client panicked")?;
            stall.longest = stall.longest.max(one.longest);
            stall.errors += one.errors;
        }
        victim.into_iter().for_each(|id| cluster.kill(id));
        cluster.check_for_crashes().map(|()| stall)
    })
}

/// Returns the victim, a while after the fault.
fn harm(
    cluster: &mut Cluster,
    fault: Fault,
    offset: u32,
    timing: &AtomicBool,
    args: &Args,
) -> Result<Option<u32>> {
    thread::sleep(WARMUP);
    let victim = (marker(cluster)? - 1 + offset) % 3 + 1;
    timing.store(true, Relaxed);
    match fault {
        Fault::None => {}
        Fault::Kill => cluster.kill(victim),
        Fault::Freeze => cluster.pause(victim)?,
    }
    thread::sleep(Duration::from_secs_f64(args.seconds));
    Ok((!matches!(fault, Fault::None)).then_some(victim))
}

/// The one replica whose count of marks is growing.
fn marker(cluster: &Cluster) -> Result<u32> {
    let marks = |id| -> Result<u64> {
        cluster.client(id)?.info()?.number("larsm_marks").context("INFO has no larsm_marks")
    };
    let counts = || cluster.ids().map(marks).collect::<Result<Vec<_>>>();
    for _ in 0..ATTEMPTS {
        let before = counts()?;
        thread::sleep(OBSERVATION);
        let changes = cluster.ids().zip(before.into_iter().zip(counts()?));
        if let [(id, _)] = changes.filter(|(_, (was, is))| is > was).collect::<Vec<_>>()[..] {
            return Ok(id);
        }
    }
    bail!("no one replica kept marking, so there is none to take over from")
}

/// A stall lasts from one success to the next, through any errors between.
fn increment(mut client: Client, timing: &AtomicBool, stopping: &AtomicBool) -> Result<Stall> {
    let (mut stall, mut last_success) = (Stall::default(), Instant::now());
    loop {
        let (reply, is_timed) = (client.call(&["INCR", KEY])?, timing.load(Relaxed));
        if reply.as_integer().is_none() {
            ensure!(last_success.elapsed() < PATIENCE, "INCR still answers {reply:?}");
            stall.errors += u64::from(is_timed);
            continue;
        }
        let waited = std::mem::replace(&mut last_success, Instant::now()).elapsed();
        if is_timed {
            stall.longest = stall.longest.max(waited);
        }
        if stopping.load(Relaxed) {
            return Ok(stall);
        }
    }
}
