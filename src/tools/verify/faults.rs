//! Harms the local cluster, one fault after another, and heals it after each.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::divergence;
use super::workload::Workload;
use crate::base::lock;
use crate::tools::harness::{Cluster, Durability, PATIENCE};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
const MAX_JOURNAL: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Fault {
    /// kill -9 a minority, then restart it
    Kill,
    /// SIGSTOP a minority, then continue it
    Pause,
    /// kill -9 a minority, delete its data, then restart it
    Wipe,
    /// Reset or silence a minority's links, one way or both
    Cut,
    /// Silence links at random, so that there may be no majority
    Split,
    /// kill -9 every replica at once, then restart them
    Blackout,
    /// Change the members and the shard count, and change them back, with kills meanwhile
    Reconfigure,
}

impl Fault {
    pub const ALL: [Self; 7] = [
        Self::Kill,
        Self::Pause,
        Self::Wipe,
        Self::Cut,
        Self::Split,
        Self::Blackout,
        Self::Reconfigure,
    ];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// What a cluster needs to survive this fault, if it lacks that.
    pub fn unmet_need(self, replicas: u32, durability: Durability) -> Option<&'static str> {
        match self {
            Self::Blackout => (durability == Durability::Memory).then_some("--durability fsync"),
            Self::Split => (replicas < 2).then_some("at least 2 replicas"),
            _ => (replicas < 3).then_some("at least 3 replicas"),
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Effect {
    pub times: u64,
    /// Among the clients of unharmed replicas, from the fault until all replicas serve again.
    pub longest_stall: Option<Duration>,
}

#[derive(Default)]
pub struct FaultRecord {
    /// By fault and number of victims. `None` is the calm between faults.
    pub effects: BTreeMap<Option<(Fault, usize)>, Effect>,
    /// The latest events, each with its time.
    pub journal: VecDeque<String>,
}

pub struct Injector<'a> {
    pub cluster: &'a mut Cluster,
    pub workload: &'a Workload,
    pub record: &'a mut FaultRecord,
    pub longest_fault: Duration,
    pub rng: fastrand::Rng,
}

impl Injector<'_> {
    /// Returns, with the cluster whole, once `duration` has passed and every fault has had a turn.
    /// An error is a replica that crashed, diverged or did not recover.
    pub fn run(&mut self, faults: &[Fault], duration: Duration) -> Result<()> {
        let mut upcoming = Vec::new();
        let mut inflicted = 0;
        loop {
            self.linger(self.longest_fault / 2)?;
            divergence::require_none(self.workload)?;
            self.account(None, &[]);
            let done = inflicted >= faults.len() && self.workload.started.elapsed() >= duration;
            if done || self.workload.stopping.load(Relaxed) {
                return Ok(());
            }
            if upcoming.is_empty() {
                upcoming = faults.to_vec();
                self.rng.shuffle(&mut upcoming);
            }
            if let Some(fault) = upcoming.pop() {
                self.inflict(fault)?;
                inflicted += 1;
            }
        }
    }

    fn inflict(&mut self, fault: Fault) -> Result<()> {
        let mut victims: Vec<_> = self.cluster.ids().collect();
        self.rng.shuffle(&mut victims);
        if !matches!(fault, Fault::Split | Fault::Blackout) {
            victims.truncate(self.rng.usize(1..=(victims.len() - 1) / 2));
        }
        self.note(format!("{} {victims:?}", fault.name()));
        match fault {
            Fault::Reconfigure => self.reconfigure_twice(&victims)?,
            _ => self.harm_and_heal(fault, &victims)?,
        }
        self.await_recovery()?;
        self.note("every replica serves".to_owned());
        self.account(Some((fault, victims.len())), &victims);
        Ok(())
    }

    fn harm_and_heal(&mut self, fault: Fault, victims: &[u32]) -> Result<()> {
        for &id in victims {
            match fault {
                Fault::Kill => self.cluster.kill(id),
                Fault::Wipe => self.cluster.wipe(id)?,
                // A blackout stops all first, so that no replica outlives another.
                Fault::Pause | Fault::Blackout => self.cluster.pause(id)?,
                _ => self.break_links(id, fault),
            }
        }
        if fault == Fault::Blackout {
            victims.iter().for_each(|&id| self.cluster.kill(id));
        }
        self.linger(self.longest_fault)?;
        self.note("heal".to_owned());
        for &id in victims {
            match fault {
                Fault::Kill | Fault::Wipe | Fault::Blackout => self.restart(id)?,
                Fault::Pause => self.cluster.resume(id)?,
                _ => self.cluster.links().heal(),
            }
        }
        Ok(())
    }

    fn break_links(&mut self, victim: u32, fault: Fault) {
        let partial = fault == Fault::Split || self.rng.u8(..4) == 0;
        let reset = fault == Fault::Cut && self.rng.u8(..4) == 0;
        // In a split every replica takes a turn as victim, so one direction covers all links.
        let (outward, inward) = match (fault, self.rng.u8(..3)) {
            (Fault::Split, _) | (_, 0) => (true, false),
            (_, 1) => (false, true),
            _ => (true, true),
        };
        for other in self.cluster.ids().filter(|&other| other != victim) {
            if partial && self.rng.bool() {
                continue;
            }
            if reset {
                self.cluster.links().cut(victim, other);
                self.note(format!("reset the link between {victim} and {other}"));
                continue;
            }
            let directions =
                [outward.then_some((victim, other)), inward.then_some((other, victim))];
            for (from, to) in directions.into_iter().flatten() {
                self.cluster.links().stall(from, to);
                self.note(format!("silence the link from {from} to {to}"));
            }
        }
    }

    /// Sometimes crashes the replica again while it starts up or recovers.
    fn restart(&mut self, id: u32) -> Result<()> {
        if self.rng.u8(..4) == 0 {
            self.cluster.start(id)?;
            thread::sleep(Duration::from_millis(self.rng.u64(..100)));
            self.cluster.check_for_crashes()?;
            self.cluster.kill(id);
            self.note(format!("kill [{id}] as it restarts"));
        }
        self.cluster.start(id)
    }

    /// Waits until every client has had an answer, so that no stall runs into the next fault.
    fn await_recovery(&mut self) -> Result<()> {
        self.cluster.wait_until_all_serving()?;
        let (healed, deadline) = (self.workload.started.elapsed(), Instant::now() + PATIENCE);
        for (client, tally) in self.workload.tallies.iter().enumerate() {
            while lock(tally).last_success < healed && !self.workload.stopping.load(Relaxed) {
                self.cluster.check_for_crashes()?;
                if Instant::now() > deadline {
                    let id = self.workload.node_of(client) + 1;
                    bail!("replica {id} has answered nothing in the {PATIENCE:?} since it healed");
                }
                thread::sleep(POLL_INTERVAL);
            }
        }
        Ok(())
    }

    /// Lets between a tenth of `longest` and all of it pass.
    pub(super) fn linger(&mut self, longest: Duration) -> Result<()> {
        let until = Instant::now() + longest.mul_f64(0.1 + 0.9 * self.rng.f64());
        while Instant::now() < until && !self.workload.stopping.load(Relaxed) {
            thread::sleep(POLL_INTERVAL);
        }
        self.cluster.check_for_crashes()
    }

    /// Charges the waits since the last call to `cause`.
    fn account(&mut self, cause: Option<(Fault, usize)>, victims: &[u32]) {
        let effect = self.record.effects.entry(cause).or_default();
        effect.times += 1;
        for (client, tally) in self.workload.tallies.iter().enumerate() {
            let wait = std::mem::take(&mut lock(tally).longest_wait);
            if !victims.contains(&(self.workload.node_of(client) as u32 + 1)) {
                effect.longest_stall = effect.longest_stall.max(Some(wait));
            }
        }
    }

    pub(super) fn note(&mut self, event: String) {
        if self.record.journal.len() == MAX_JOURNAL {
            self.record.journal.pop_front();
        }
        let now = self.workload.started.elapsed().as_secs_f64();
        self.record.journal.push_back(format!("{now:.6}  {event}"));
    }
}
