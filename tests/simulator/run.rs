//! One seed from start to end: a storm, a calm, and then the checks of what clients saw.

use larsm::internals::redis::commands::new_store;
use larsm::internals::redis::keyspace::{Db, read_backup};
use larsm::internals::tools::client::Reply;

use crate::calm::PATIENCE;
use crate::clocks::{Micros, Window};
use crate::commands::{Command, ballast_key};
use crate::connection::{Exchange, words};
use crate::faults::{Fault, Trap};
use crate::meaning::Meaning;
use crate::plan::Plan;
use crate::steps::is_refusal;
use crate::values::plain;
use crate::verdict::{Check, Coverage, Violation, judge, violated};
use crate::workload::Workload;
use crate::world::{Place, World};

#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    pub coverage: Coverage,
    pub digest: u64,
}

pub fn simulate(plan: Plan) -> Result<Outcome, Violation> {
    judge(|| {
        let mut world = World::new(plan);
        let mut workload = storm(&mut world);
        calm(&mut world, &mut workload);
        if let Some((file, window)) = workload.backup.take() {
            restore(&mut world, &mut workload, &file, window);
        }
        workload.history.check(&world);
        Outcome { coverage: world.total_coverage(), digest: world.digest }
    })
}

/// Runs the clients until `limit`, or until they have finished if that is enough.
fn serve_clients(world: &mut World, workload: &mut Workload, limit: Micros, may_end_early: bool) {
    while world.now < limit && !(may_end_early && workload.is_finished()) {
        let until = workload.next_due().map_or(limit, |due| due.min(limit));
        while world.finished.is_empty() && world.collected_at.is_none() && world.step(until) {}
        if let Some(node) = world.collected_at.take()
            && !may_end_early
            && world.random.bool()
        {
            workload.rouse(world, Some(node));
        }
        workload.attend(world);
    }
}

fn storm(world: &mut World) -> Workload {
    for node in world.members() {
        let wait = world.spread(world.plan.max_dial);
        world.start_after(node, wait);
    }
    // Otherwise most of a short storm would be spent on formation.
    if world.plan.ballast > 0 || world.random.u8(..5) > 0 {
        world.await_service();
    } else if world.plan.faults.contains(&Fault::Ambush) {
        world.traps.push(Trap::Formation);
    }
    for first in (0..world.plan.ballast).step_by(50) {
        let keys = (first..world.plan.ballast.min(first + 50)).map(ballast_key);
        let pairs: String =
            keys.map(|key| format!(" {key} {}", "b".repeat(world.plan.ballast))).collect();
        world.insist(0, &format!("MSET{pairs}"));
    }
    let mut workload = Workload::new(world);
    let (start, end) = (world.now, world.now + world.plan.duration);
    let count = if world.plan.faults.is_empty() { 0 } else { world.plan.fault_count };
    let mut times: Vec<_> = (0..count).map(|_| world.random.u64(start..end)).collect();
    times.sort_unstable();
    for time in times {
        serve_clients(world, &mut workload, time, false);
        // A fault does most harm to what is in flight.
        if world.random.u8(..3) > 0 {
            workload.rouse(world, None);
            let wait =
                world.random.u64(..=3 * world.plan.latency.end() + world.plan.disk_latency.end());
            serve_clients(world, &mut workload, world.now + wait, false);
        }
        let fault = world.plan.faults[world.random.usize(..world.plan.faults.len())];
        world.inject(fault);
    }
    serve_clients(world, &mut workload, end, false);
    workload
}

fn calm(world: &mut World, workload: &mut Workload) {
    world.heal();
    workload.wind_down();
    serve_clients(world, workload, world.now + PATIENCE, true);
    if !workload.is_finished() {
        violated(Check::Progress, format!("a client is never answered{}", world.summary()));
    }
    serve_without_the_dead(world);
    world.await_last_change();
    world.await_service();
    world.await_delayed_frames();
    world.outlive_deadlines();
    world.await_rest();

    // Nothing has read the expired keys, so whatever is still held must be there to be read.
    let members = world.members();
    let held = |shard| {
        world
            .replica(Place { node: members[0], shard })
            .map_or(0, |it| it.machine().table(Db::FIRST).live())
    };
    let (held, activity): (usize, _) = ((0..world.shards()).map(held).sum(), world.activity());
    let reads = workload.author.read_everything();
    let first = read(world, members[0], &reads);
    for &node in &members[1..] {
        if read(world, node, &reads).replies != first.replies {
            violated(Check::Agreement, format!("replica {node} holds other values than the first"));
        }
    }
    workload.history.record(reads, first);
    let listed = world.insist(members[0], "KEYS *").as_array().map_or(0, <[Reply]>::len);
    if listed != held {
        violated(Check::Tidiness, format!("{held} keys were held, of which {listed} can be read"));
    }
    if world.activity() != activity {
        violated(Check::Idleness, "reads led to an agreement or a disk write");
    }
    check_ballast(world, world.plan.ballast);
}

/// If only a minority is dead or without state, the others must serve without waiting for it.
fn serve_without_the_dead(world: &mut World) {
    let members = world.members();
    let dead: Vec<_> = members.iter().copied().filter(|&it| world.nodes[it].is_stopped()).collect();
    let absent = members.iter().filter(|&it| dead.contains(it) || world.nodes[*it].has_lost_state);
    if dead.is_empty()
        || 2 * absent.count() >= members.len()
        || !world.has_formed()
        || world.may_change()
    {
        return;
    }
    world.coverage.hit("service with a minority dead");
    dead.iter().for_each(|&node| world.nodes[node].run += 1);
    for &node in members.iter().filter(|it| !dead.contains(it)) {
        world.insist(node, "MSET {a}probe 1 {b}probe 1 {c}probe 1");
    }
}

/// Repeats some reads until all are answered, and sorts their listings.
fn read(world: &mut World, node: usize, reads: &[Command]) -> Exchange {
    let limit = world.now + PATIENCE;
    while world.now < limit {
        let mut exchange = world.exchange(node, reads.iter().map(|it| &it.words));
        let replies = &mut exchange.replies;
        for (command, reply) in reads.iter().zip(&mut *replies) {
            if let (Meaning::One(op), None) = (&command.meaning, reply.error_code()) {
                *reply = plain(op, reply);
            }
        }
        if !replies.iter().any(is_refusal) {
            return exchange;
        }
    }
    violated(Check::Progress, format!("replica {node} answers no reads{}", world.summary()))
}

fn check_ballast(world: &mut World, count: usize) {
    let keys =
        words(&(0..count).map(ballast_key).fold("EXISTS".to_owned(), |all, key| all + " " + &key));
    if count > 0
        && world.insist(*world.members().last().unwrap(), &keys.join(" "))
            != Reply::Integer(count as i64)
    {
        violated(Check::Linearizability, "keys that nobody touched are gone");
    }
}

/// Restores a backup into a cluster of another shape. What that holds must have been there at some
/// moment of the backup, so it joins the history as a read.
fn restore(world: &mut World, workload: &mut Workload, file: &[u8], window: Window) {
    let (replicas, shards) = (world.random.usize(1..=3), world.random.usize(1..=3));
    let mut other = World::new(Plan { shards, ..Plan::healthy(replicas, world.random.bool()) });
    for node in 0..replicas {
        let mut stores: Vec<_> = (0..shards).map(|_| Some(new_store(other.plan.seed))).collect();
        let seed =
            read_backup(file, &mut stores).unwrap_or_else(|error| violated(Check::Storage, error));
        other.nodes[node].restored = Some((stores, seed));
        // Before every deadline, so that nothing more expires there.
        other.set_clock(node, -1_000_000);
    }
    other.await_service();
    check_ballast(&mut other, world.plan.ballast);
    let reads = workload.author.read_everything();
    let exchange = read(&mut other, replicas - 1, &reads);
    workload
        .history
        .record(reads, Exchange { window: Window { slowest_ms: 0, ..window }, ..exchange });
    world.coverage.hit("restore");
}
