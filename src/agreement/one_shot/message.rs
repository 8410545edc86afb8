//! What participants send one another.

use serde::{Deserialize, Serialize};

use super::step::Step;
use crate::lattice::{Lattice, ReplicaIndex, ReplicaSet};

/// A message between two participants. Encode it with any serde format.
///
/// It holds at most one value of `L`. It names neither its sender nor its agreement, so the
/// transport must tell who sent it, and keep different agreements apart.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Message<L> {
    pub(super) members: (u8, u8),
    pub(super) body: Body<L>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Body<L> {
    /// AsyncLA's round 0. An answer is wanted only when the sender fears a loss.
    Value { input: L, wants_answer: bool },
    /// A Classifier's `write`, or without inputs its `read`.
    Request { step: Step, inputs: Option<Inputs<L>> },
    /// Everything written to the step's group.
    Ack { step: Step, inputs: Option<Inputs<L>> },
    /// Accept/reject: what the sender has accepted, which it proposes if it wants a vote.
    Vote { inputs: Inputs<L>, wants_vote: bool },
}

impl<L> Body<L> {
    pub fn inputs(&self) -> Option<&Inputs<L>> {
        match self {
            Self::Value { .. } => None,
            Self::Request { inputs, .. } | Self::Ack { inputs, .. } => inputs.as_ref(),
            Self::Vote { inputs, .. } => Some(inputs),
        }
    }
}

/// Some participants, and the join of their inputs. That gives any lattice a height of at most `n`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Inputs<L> {
    /// Two words, because many formats lack 128-bit integers.
    owners: [u64; 2],
    pub joined: L,
}

impl<L> Inputs<L> {
    pub fn of(owner: ReplicaIndex, input: L) -> Self {
        Self { owners: ReplicaSet::of(owner).to_words(), joined: input }
    }

    pub fn owners(&self) -> ReplicaSet {
        ReplicaSet::from_words(self.owners)
    }

    pub fn are_among(&self, participants: ReplicaSet) -> bool {
        self.owners().without(participants).is_empty()
    }
}

impl<L: Lattice> Inputs<L> {
    /// Only a new owner can add anything, so no flood of messages grows this more than `n` times.
    pub fn join(&mut self, other: &Self) {
        if !other.are_among(self.owners()) {
            self.owners = self.owners().with(other.owners()).to_words();
            self.joined.join(&other.joined);
        }
    }
}
