//! Running many seeds: the quick batch, the long run, and the replay of one.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use larsm::internals::redis::commands::{Action, TABLE};

use crate::commands::COMMANDS;
use crate::faults::Trap;
use crate::medley;
use crate::plan::Plan;
use crate::run::{Outcome, simulate};
use crate::verdict::{Coverage, Violation};

const QUICK_SEEDS: u64 = 1500;
const QUICK_MEDLEYS: u64 = 300;
const MAX_FAILURES: usize = 10;

#[rustfmt::skip]
const RARE_PATHS: &[&str] = &[
    "fetch", "transfer", "recovery", "torn tail", "damage found", "checkpoint", "collection",
    "retirement", "restore", "third round", "crash of all", "stop on a disk error",
    "service with a minority dead", "TIMEOUT", "CLUSTERDOWN", "LOADING", "WRONGTYPE", "ERR",
    "failed sync", "full log", "full snapshot", "unreadable file", "state dropped", "claim", "cut",
    "void write", "aborted", "change of members", "change of shards", "resharding",
    "resharding by copy", "rerouted job", "heir in place", "heir by copy", "latecomer", "removal",
    "cancellation",
];

type Simulate = fn(Plan) -> Result<Outcome, Violation>;

/// `LARSM_MEDLEY=1` picks the other kind of run.
fn chosen_run() -> Simulate {
    if setting("LARSM_MEDLEY") == Some(1) { medley::simulate } else { simulate }
}

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

/// Runs seeds from `first` on, until `count` have run or the time is up.
fn run_seeds(simulate: Simulate, first: u64, count: u64, time: Duration, threads: u64) -> Coverage {
    let (started, taken) = (Instant::now(), AtomicU64::new(0));
    let (total, failures) = (Mutex::new(Coverage::default()), Mutex::new(Vec::new()));
    let is_medley = std::ptr::fn_addr_eq(simulate, medley::simulate as Simulate);
    let kind = if is_medley { "LARSM_MEDLEY=1 " } else { "" };
    let work = || {
        while started.elapsed() < time && failures.lock().unwrap().len() < MAX_FAILURES {
            let index = taken.fetch_add(1, Relaxed);
            if index >= count {
                break;
            }
            if index > 0 && index.is_multiple_of(10_000) {
                println!("{index} seeds in {:.0?}", started.elapsed());
            }
            let seed = first.wrapping_add(index);
            total.lock().unwrap().hit("seeds");
            match simulate(Plan::draw(seed)) {
                Ok(outcome) => total.lock().unwrap().merge(&outcome.coverage),
                Err(violation) => failures.lock().unwrap().push(format!(
                    "{}\n  {kind}LARSM_SEED={seed} cargo test --test simulator replay -- --ignored",
                    violation.to_string().lines().next().unwrap_or_default()
                )),
            }
        }
    };
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let (total, failures) = (total.into_inner().unwrap(), failures.into_inner().unwrap());
    println!(
        "{} seeds from {first} in {:.1?}: {:?}",
        total.of("seeds"),
        started.elapsed(),
        total.0
    );
    assert!(failures.is_empty(), "seeds failed:\n{}", failures.join("\n"));
    total
}

#[test]
fn the_quick_batch_passes_and_takes_every_rare_path() {
    let coverage = run_seeds(simulate, 0, QUICK_SEEDS, Duration::MAX, 1);
    let paths = RARE_PATHS.iter().copied().chain(Trap::ALL.map(|(_, name)| name));
    let paths = paths.chain(COMMANDS.iter().map(|(name, _)| *name));
    let missed: Vec<_> = paths.filter(|path| coverage.of(path) == 0).collect();
    assert!(missed.is_empty(), "no seed reached {missed:?}");
}

#[test]
#[ignore = "runs for as long as LARSM_SEEDS or LARSM_SECONDS says"]
fn soak() {
    let (count, seconds) = (setting("LARSM_SEEDS"), setting("LARSM_SECONDS"));
    let time = seconds.or(count.is_none().then_some(60)).map_or(Duration::MAX, Duration::from_secs);
    let cores = std::thread::available_parallelism().map_or(1, |it| it.get() as u64);
    let first = setting("LARSM_SEED").unwrap_or_else(|| fastrand::u64(..1 << 40));
    run_seeds(
        chosen_run(),
        first,
        count.unwrap_or(u64::MAX),
        time,
        setting("LARSM_THREADS").unwrap_or(cores),
    );
}

#[test]
#[ignore = "runs the seed in LARSM_SEED"]
fn replay() {
    let plan = Plan::draw(setting("LARSM_SEED").unwrap_or(0));
    println!("{plan:?}");
    match chosen_run()(plan) {
        Ok(outcome) => println!("{outcome:?}"),
        Err(violation) => panic!("{violation}"),
    }
}

#[test]
fn a_seed_runs_the_same_way_every_time() {
    for seed in 0..40 {
        let run = || simulate(Plan::draw(seed)).map_err(|it| it.to_string());
        let elsewhere = std::thread::scope(|scope| scope.spawn(run).join().unwrap());
        assert_eq!(run(), elsewhere, "seed {seed}");
    }
}

/// Whatever the storms' model does not know, the medleys must run.
#[test]
fn the_quick_medleys_pass_and_every_data_command_is_in_some_run() {
    let coverage = run_seeds(medley::simulate, 0, QUICK_MEDLEYS, Duration::MAX, 1);
    let is_data = |action| matches!(action, &Action::Data(_));
    let commands = TABLE
        .all()
        .filter(|it| is_data(&it.action) || it.subcommands.iter().any(|it| is_data(&it.action)));
    let names = commands.map(|it| it.name).filter(|name| !COMMANDS.iter().any(|it| it.0 == *name));
    let paths = names.chain([
        "transfer",
        "subscriber dropped",
        "message heard",
        "unsubscribed",
        "still blocked",
        "wait timed out",
    ]);
    let missed: Vec<_> = paths.filter(|path| coverage.of(path) == 0).collect();
    assert!(missed.is_empty(), "no seed reached {missed:?}");
}
