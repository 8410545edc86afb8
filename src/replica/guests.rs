//! Guests: replicas that are to become members, and meanwhile follow what is learned.
//!
//! They copy the state and fetch payloads as a member would. No quorum and no survey counts them.

use super::Replica;
use super::barrier::BarrierId;
use super::machine::StateMachine;
use super::message::{ArchivedStatus, WireWord};
use crate::agreement::Ballot;
use crate::base::rules::Rule;
use crate::lattice::{ReplicaIndex, ReplicaSet, Seq};

impl<M: StateMachine, T> Replica<M, T> {
    /// Says whether a change is under way, during which a guest's unfinished copy is worth keeping.
    pub fn expect_guests(&mut self, are_expected: bool) {
        self.uploads.expects_guests = are_expected;
    }

    #[inline]
    pub(super) fn is_guest(&self, peer: ReplicaIndex) -> bool {
        peer.get() >= self.settings.replicas
    }

    /// Who is told what we learn: the other members, and the guests that are linked.
    #[inline]
    pub(super) fn followers(&self) -> ReplicaSet {
        self.settings.peers().with(self.peers.linked_from(self.settings.replicas))
    }

    pub(super) fn on_guest(&mut self, from: ReplicaIndex, status: &ArchivedStatus<'_>) {
        let (peer, question) = (&mut self.peers[from], BarrierId(status.barrier.into()));
        (peer.seq, peer.stored_seq) = (Seq(status.seq.into()), Seq(status.stored_seq.into()));
        peer.status_is_due |= std::mem::replace(&mut peer.barrier_to_answer, question) != question;
    }

    pub(super) fn guest_may_take(&mut self, ballot: &Ballot<'_, WireWord>) -> bool {
        if self.is_sealed() {
            return false;
        }
        // A retired origin has no ids left to list, so we could not tell which of them we lack.
        if ballot.learned.retires_more_than(self.gla.learned().view())
            && Rule::GuestMindsRetirement.holds()
        {
            self.drop_machine();
        }
        self.has_machine
    }

    pub(super) fn tick_visit(&mut self) {
        let is_alone = self.peers.heard(self.now.monotonic_ms).is_empty();
        if is_alone || !self.has_machine || self.downloads.is_running() {
            self.visit.on_behind();
        }
    }
}
