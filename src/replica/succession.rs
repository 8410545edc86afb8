//! How one era of a shard ends, and the next begins.
//!
//! A decree *seals* the instance: it goes on agreeing, but its machine is final, and operations wait
//! in *limbo*. Once it is told of the next era, the replica becomes that era's, and keeps its machine
//! and its log if it can. `membership` decides when.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::docket::{Docket, Version};
use super::estate::{Estate, Shards};
use super::learner::Learner;
use super::machine::StateMachine;
use super::requests::{Failure, Pending, Proposed, Sequel};
use super::seat::{Arrival, Lineage, Seat};
use super::turn::Standing;
use super::{Replica, batch};
use crate::lattice::Era;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Condition {
    #[default]
    Behind,
    /// It has the state, and would be ready but for its disk or its peers.
    Hindered,
    /// It has the state and keeps up, and it votes if it is a member.
    Ready,
    /// It has the sealed state, on its disk if it has one.
    Holding,
}

/// What a change of members or shards needs to know of a shard.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Footing {
    pub seat: Seat,
    pub condition: Condition,
    pub docket: Docket,
    /// The docket's version, once that is on disk.
    pub stored: Version,
    /// Whether it holds a backup, and waits to found a cluster with it.
    pub is_restored: bool,
    /// Known only to a voter of the first era.
    pub lineage: Option<Lineage>,
}

impl<M: StateMachine, T> Replica<M, T> {
    pub fn docket(&self) -> &Docket {
        &self.learner.docket
    }

    #[cfg(feature = "internals")]
    pub fn sealed_set(&self) -> Option<&crate::lattice::CommandSet> {
        self.learner.sealed_set.as_ref()
    }

    pub fn condition(&self) -> Condition {
        let keeps_up = match self.settings.is_guest() {
            true => self.visit.is_in_step && self.log.has_synced(self.visit.stored_at),
            false => self.is_voting(),
        };
        if !self.has_machine || self.halted().is_some() || self.formation.is_recovering() {
            Condition::Behind
        } else if self.sealed_at.is_some_and(|write| self.log.has_synced(write)) {
            Condition::Holding
        } else if keeps_up {
            self.hindrance().map_or(Condition::Ready, |_| Condition::Hindered)
        } else {
            Condition::Behind
        }
    }

    pub fn stored_version(&self) -> Version {
        let (version, write) = self.docket_at;
        if self.log.has_synced(write) { version } else { Version::default() }
    }

    pub fn footing(&self) -> Footing {
        let knows_lineage = self.is_voting() && self.settings.era == Era::FIRST;
        Footing {
            seat: self.settings.seat(),
            condition: self.condition(),
            docket: self.docket().clone(),
            stored: self.stored_version(),
            is_restored: self.formation.is_seeded(),
            lineage: knows_lineage.then(|| Lineage(self.formation.cluster_id())),
        }
    }

    /// What to propose for the docket, until it has that version or this is called again.
    pub fn set_decree(&mut self, decree: Option<Docket>) {
        self.decree = decree;
    }

    /// As with a mark, no limit holds it back.
    pub(super) fn propose_decree(&mut self) {
        self.decree.take_if(|it| it.version <= self.learner.docket.version);
        let Some(decree) = &self.decree else { return };
        if self.last_decree.is_none_or(|id| self.learner.applied().has(id)) && self.may_order() {
            let mut batch = Vec::new();
            batch::put_decree(decree, &mut batch);
            self.last_decree = Some(self.own_id(self.requests.next_batch));
            self.issue(batch);
        }
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.learner.docket.is_sealed && self.has_machine
    }

    pub(super) fn store_docket(&mut self) {
        if self.docket_at.0 != self.docket().version && self.has_machine {
            self.docket_at = (self.docket().version, self.log.request_sync());
        }
        if self.sealed_at.is_none() && self.is_sealed() {
            self.sealed_at = Some(self.log.request_sync());
            self.peers.owe_all_a_status();
        }
    }

    /// Whether operations wait for the next era, or for our first vote in it.
    pub(super) fn is_between_eras(&self) -> bool {
        (self.is_sealed() || self.has_kept_state && !self.is_voting())
            && self.has_machine
            && self.formation.is_member()
            && self.halted().is_none()
    }

    /// Moves to limbo every operation that is sure not to take effect in this era, and ends the rest.
    pub(super) fn suspend_requests(&mut self) {
        let requests = &mut self.requests;
        let proposed = [&mut requests.commuting, &mut requests.ordered]
            .map(|lane| std::mem::take(&mut lane.proposed));
        requests.move_unstarted_to_limbo();
        for Proposed { mut pending, batch, sequel, .. } in proposed.into_iter().flatten() {
            let is_applied = self.learner.applied().has(self.own_id(batch));
            match sequel {
                Sequel::Finish if is_applied => self.requests.finish(pending, Ok(None)),
                Sequel::Resume if is_applied => {
                    pending.has_progressed = true;
                    self.requests.limbo.push_back(pending);
                }
                Sequel::Redo => self.take_back(pending),
                _ if !is_applied && self.is_sealed() => self.take_back(pending),
                _ => self.requests.finish(pending, Err(Failure::Timeout)),
            }
        }
    }

    /// For an update whose batch is void.
    fn take_back(&mut self, mut pending: Pending<M, T>) {
        self.counters.voided += 1;
        let machine = &self.learner.machine;
        if machine.is_repeatable() {
            pending.update().into_iter().for_each(|it| machine.rewind(it));
            return self.requests.limbo.push_back(pending);
        }
        self.requests.finish(pending, Err(Failure::Unavailable));
    }

    /// Ends every operation. Those that could still be served elsewhere get this failure.
    pub fn dismiss_requests(&mut self, failure: Failure) {
        self.apply_learned();
        self.suspend_requests();
        while let Some(pending) = self.requests.limbo.pop_front() {
            self.requests.finish(pending, Err(failure));
        }
    }

    /// Takes a seat, unless it has that or a later one. Its links are then all down.
    ///
    /// The seat must be on record first: that is how a later run knows that it may have voted there.
    pub fn enter(&mut self, seat: Seat, arrival: Arrival) {
        let is_there = seat == self.settings.seat();
        let is_settled = !self.formation.is_blank()
            || !seat.is_guest() && (arrival == Arrival::Founder || !self.formation.may_found());
        if is_there && is_settled || seat.era < self.settings.era {
            return;
        }
        self.apply_learned();
        self.suspend_requests();
        let keeps_state = self.is_sealed()
            && seat.era == self.settings.era.next()
            && !seat.is_guest()
            && matches!(arrival, Arrival::Heir(_));
        if keeps_state && self.is_logging() {
            self.log_succession(seat);
        } else {
            self.log.start_afresh();
        }
        let mut old = self.reseat(seat);
        self.log.forget_vouches();
        self.requests.take_over_from(&mut old.requests);
        match arrival {
            _ if seat.is_guest() => self.formation.become_guest(),
            Arrival::Heir(lineage) => self.formation.become_heir(lineage),
            Arrival::Latecomer => self.formation.start_over(&mut self.random, 0, false),
            Arrival::Founder => {}
        }
        self.has_machine = keeps_state || self.formation.is_blank();
        self.has_kept_state = keeps_state;
        if keeps_state {
            self.learner = old.learner.into_next_era();
            self.log.request_sync();
        }
    }

    /// Makes it a blank replica in that seat, with the same log, and returns what it was.
    pub(super) fn reseat(&mut self, seat: Seat) -> Self {
        let (factory, entropy) = (Rc::clone(&self.new_machine), self.random.u64(..));
        let mut old =
            std::mem::replace(self, Self::blank(self.settings.seated(seat), factory, entropy));
        std::mem::swap(&mut self.log, &mut old.log);
        (self.now, self.counters) = (old.now, std::mem::take(&mut old.counters));
        old
    }

    /// Its state, if that is what the era of `shards` starts from.
    pub fn into_estate(self, count: u16, era: Era) -> Option<Estate> {
        let is_final = self.is_sealed() && self.settings.era.next() == era;
        let parts = is_final.then(|| self.machine().split(Shards { count, era }))?;
        Some(Estate { standing: self.learner.standing, parts })
    }

    /// Makes a blank replica an heir, with a machine that has restored its parts of these estates.
    pub fn inheriting(mut self, machine: M, estates: &[Standing], lineage: Lineage) -> Self {
        self.learner = Learner::new(machine);
        let standing = &mut self.learner.standing;
        for source in estates {
            standing.latest_time = standing.latest_time.max(source.latest_time);
            standing.level = standing.level.max(source.level);
        }
        self.formation.become_heir(lineage);
        self
    }
}
