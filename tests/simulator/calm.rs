//! Once the faults end: the cluster must serve, agree, tidy up and fall silent.

use larsm::StateMachine;
use larsm::internals::lattice::Origin;
use larsm::internals::replica::Phase;
use larsm::internals::tools::client::Reply;

use crate::clocks::{EPOCH_MS, MS, Micros};
use crate::commands::LONGEST_TTL_MS;
use crate::faults::Fault;
use crate::node::SimReplica;
use crate::verdict::{Check, violated};
use crate::world::{Place, World};

pub const PATIENCE: Micros = 20_000 * MS;
/// Longer than a heartbeat plus the wait before a manifest is brought up to date.
const SILENCE: Micros = 720 * MS;
/// A snapshot that found its disk full is tried again after ten idle turns.
const SILENCE_AFTER_FULL_DISKS: Micros = SILENCE + 2000 * MS;

impl World {
    pub fn await_service(&mut self) {
        let limit = self.now + PATIENCE;
        while !self.members().iter().all(|&it| self.nodes[it].is_in(Phase::Serving)) {
            if self.now > limit {
                violated(Check::Progress, format!("not all replicas serve{}", self.summary()));
            }
            let members = self.members();
            members.iter().for_each(|&node| self.start(node));
            self.run_until(20 * MS, |world| {
                members
                    .iter()
                    .map(|&it| &world.nodes[it])
                    .all(|it| it.has_served && it.is_in(Phase::Serving))
            });
        }
    }

    /// Makes the clocks agree, at a time when every short deadline has passed.
    pub fn outlive_deadlines(&mut self) {
        // A TTL counts from its command's cut.
        self.run_until(PATIENCE, |world| {
            let has_applied_all =
                |it: &SimReplica| it.gla().is_idle() && !it.cuts().holds_ordered();
            world.places().filter_map(|place| world.replica(place)).all(has_applied_all)
        });
        let nodes = 0..self.plan.replicas;
        let peak = self.clocks.fastest(self.now);
        let offset_ms = (peak + LONGEST_TTL_MS - EPOCH_MS - self.now / MS) as i64;
        nodes.for_each(|node| self.set_clock(node, offset_ms));
    }

    /// Sequence numbers and disk operations, neither of which may grow in an idle cluster.
    pub fn activity(&self) -> u64 {
        let of = |place| {
            self.replica(place).map_or(0, |it| it.gla().seq().0)
                + self.shard(place).disk.0.borrow().operations
        };
        self.places().map(of).sum()
    }

    /// Runs until the cluster is tidy and has stayed silent.
    pub fn await_rest(&mut self) {
        let limit = self.now + PATIENCE;
        let had_full_disks = self.plan.faults.contains(&Fault::FullDisks);
        let silence = if had_full_disks { SILENCE_AFTER_FULL_DISKS } else { SILENCE };
        let (mut activity, mut since) = (self.activity(), self.now);
        loop {
            self.await_service();
            self.run_for(40 * MS);
            if self.activity() != activity {
                (activity, since) = (self.activity(), self.now);
            }
            let is_silent = self.now >= since + silence;
            if !is_silent && self.now < limit {
                continue;
            }
            let complaint = self.places().find_map(|place| Some((place, self.complaint(place)?)));
            match complaint {
                None if is_silent => return,
                _ if self.now < limit => {}
                _ if !is_silent => {
                    violated(Check::Idleness, format!("it never falls silent{}", self.summary()))
                }
                Some((place, (check, what))) => {
                    violated(check, format!("{place} {what}{}", self.summary()))
                }
                None => {}
            }
        }
    }

    fn complaint(&self, place: Place) -> Option<(Check, &'static str)> {
        let (of, members) = (|node| self.replica(Place { node, ..place }), self.members());
        let (Some(replica), Some(first)) = (of(place.node), of(members[0])) else {
            return Some((Check::Progress, "has stopped"));
        };
        let census = replica.machine().query(&());
        let is_current = |origin: Origin| {
            of(members[origin.replica().get()])
                .is_some_and(|it| it.next_command_id().origin == origin)
        };
        Some(if !replica.gla().is_idle() {
            (Check::Progress, "holds commands that are never learned")
        } else if replica.cuts().applied() != replica.gla().learned() {
            (Check::Progress, "holds commands that are never applied")
        } else if replica.gla().learned() != first.gla().learned() {
            (Check::Agreement, "has not learned what the first member has")
        } else if replica.standing() != first.standing() {
            (Check::Agreement, "has another time, epoch or digest than the first member")
        } else if census.tombstones > 0 {
            (Check::Tidiness, "keeps tombstones")
        } else if census.keys != first.machine().query(&()).keys {
            (Check::Agreement, "has other keys than the first member")
        } else if !replica.gla().learned().view().origins().all(is_current) {
            (Check::Tidiness, "keeps the origins of past runs")
        } else if replica.payload_bytes() > self.plan.history_bytes {
            (Check::Tidiness, "keeps more payloads than its cap")
        } else {
            return None;
        })
    }

    /// Repeats a command until it succeeds.
    pub fn insist(&mut self, node: usize, command: &str) -> Reply {
        let limit = self.now + PATIENCE;
        loop {
            let reply = if self.nodes[node].is_running() {
                self.call(node, command)
            } else {
                Reply::Error(String::new())
            };
            if reply.error_code().is_none() {
                return reply;
            }
            if self.now > limit {
                violated(
                    Check::Progress,
                    format!("replica {node} answers {reply:?}{}", self.summary()),
                );
            }
            self.run_for(10 * MS);
        }
    }

    pub fn summary(&self) -> String {
        let line = |place| match self.replica(place) {
            None => format!("\n{place}: stopped"),
            Some(it) => format!(
                "\n{place}: {:?} {:?} {:?} {:?} as {:x?}, {:?}, {:?}, {} payload bytes\n  learned {:x?}\n  accepted {:x?}",
                it.settings().seat(),
                it.condition(),
                it.docket().version,
                it.phase(),
                it.next_command_id().origin,
                it.gla().seq(),
                it.machine().query(&()),
                it.payload_bytes(),
                it.gla().learned(),
                it.gla().accepted(),
            ),
        };
        self.all_places().into_iter().map(line).collect()
    }
}
