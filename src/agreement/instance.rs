//! One accept/reject lattice agreement: the loop inside the paper's `Agree()`.
//!
//! An acceptor joins every proposal into its accepted value and answers with the result, its
//! *vote*. A vote that equals the proposal is the paper's `accept`, and a larger one its `reject`.
//! Accepted values only grow and majorities intersect, so any two values that a majority voted
//! for are comparable, whoever asked for the votes.

use crate::lattice::{Lattice, Operand, ReplicaIndex, ReplicaSet};

/// Forgetting a vote is safe, and costs at worst another round.
const MAX_CANDIDATES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Instance<L> {
    replicas: usize,
    accepted: L,
    proposal: L,
    /// Zero until this replica proposes.
    round: u32,
    answered: ReplicaSet,
    /// Values with their voters. Those without voters are spare, and keep their allocations.
    candidates: Vec<(L, ReplicaSet)>,
}

/// What a vote led to.
pub enum Tally<'a, L> {
    Open,
    /// A majority voted for exactly this value.
    Chosen(&'a L),
    /// A majority answered the proposal, and not all of them accepted it.
    Rejected,
}

impl<L: Lattice> Instance<L> {
    pub fn new(replicas: usize, accepted: L) -> Self {
        let (proposal, answered) = (accepted.clone(), ReplicaSet::EMPTY);
        Self { replicas, accepted, proposal, round: 0, answered, candidates: Vec::new() }
    }

    pub fn accepted(&self) -> &L {
        &self.accepted
    }

    pub fn round(&self) -> u32 {
        self.round
    }

    /// Those whose vote covers our proposal.
    pub fn answered(&self) -> ReplicaSet {
        self.answered
    }

    pub fn unanswered(&self) -> ReplicaSet {
        ReplicaSet::all(self.replicas).without(self.answered)
    }

    pub fn accept(&mut self, value: impl Operand<L>) {
        value.join_into(&mut self.accepted);
    }

    /// Starts a round, which proposes everything accepted so far.
    pub fn propose(&mut self) {
        self.proposal.clone_from(&self.accepted);
        self.round = self.round.saturating_add(1);
        self.answered = ReplicaSet::EMPTY;
    }

    /// Counts a vote, once per voter. The caller has already passed the value to `accept`.
    pub fn count(&mut self, voter: ReplicaIndex, value: impl Operand<L>) -> Tally<'_, L> {
        if self.round > 0 && value.is_above(&self.proposal) {
            self.answered.insert(voter);
        }
        let slot = self.slot_for(value);
        let (candidate, voters) = &mut self.candidates[slot];
        voters.insert(voter);
        if voters.is_majority_of(self.replicas) {
            Tally::Chosen(candidate)
        } else if self.answered.is_majority_of(self.replicas) {
            Tally::Rejected
        } else {
            Tally::Open
        }
    }

    fn slot_for(&mut self, value: impl Operand<L>) -> usize {
        let all = &mut self.candidates;
        if let Some(slot) = all.iter().position(|(it, voters)| !voters.is_empty() && value.is(it)) {
            return slot;
        }
        let slot = all.iter().position(|(_, voters)| voters.is_empty()).unwrap_or_else(|| {
            if all.len() < MAX_CANDIDATES {
                all.push((self.accepted.clone(), ReplicaSet::EMPTY));
                return all.len() - 1;
            }
            // Never the largest value, which is where the votes end up.
            all.iter().position(|(it, _)| *it != self.accepted).unwrap_or(0)
        });
        value.copy_into(&mut all[slot].0);
        all[slot].1 = ReplicaSet::EMPTY;
        slot
    }

    /// Discards a replica's votes, because it may have forgotten them.
    pub fn forget(&mut self, voter: ReplicaIndex) {
        self.answered.remove(voter);
        for (_, voters) in &mut self.candidates {
            voters.remove(voter);
        }
    }

    #[cfg(feature = "internals")]
    pub fn drop_scratch(&mut self, order: impl Fn(&L, &L) -> std::cmp::Ordering)
    where
        L: Default,
    {
        self.candidates.retain(|(_, voters)| !voters.is_empty());
        self.candidates.sort_by(|a, b| order(&a.0, &b.0));
        if self.round == 0 {
            self.proposal = L::default();
        }
    }

    /// Begins the next agreement, keeping the accepted value.
    pub fn reset(&mut self) {
        self.round = 0;
        self.answered = ReplicaSet::EMPTY;
        for (_, voters) in &mut self.candidates {
            *voters = ReplicaSet::EMPTY;
        }
    }
}
