//! How a replica that is behind catches up: by fetching payloads, or else by copying the state.

use super::audit::Audit;
use super::download::{Chunk, Progress};
use super::fetch::Links;
use super::learner::Image;
use super::machine::StateMachine;
use super::upload::{SnapshotId, TransferId};
use super::window::MAX_BATCHES;
use super::{Replica, payloads};
use crate::base::codec::Malformed;
use crate::lattice::{Lattice, ReplicaIndex, ReplicaSet};

/// No less than a batch of one tick costs.
const TICK_BYTES: usize = 256;

impl<M: StateMachine, T> Replica<M, T> {
    pub(super) fn retry_parked(&mut self) {
        let (waiting, now_ms) = (self.fetching.waiting(), self.now.monotonic_ms);
        if waiting.is_empty() || !self.has_machine {
            return;
        }
        for from in waiting.iter() {
            let mut parked = self.fetching.take_parked(from);
            while parked.oldest().is_some_and(|status| self.try_ballot(from, status)) {
                parked.pop(now_ms);
            }
            let incarnations = self.formation.incarnations();
            let links = Links { peers: &self.peers, incarnations, now_ms };
            let may_ask = !self.downloads.is_running() && !self.log.is_backed_up();
            self.fetching.put_back(from, parked, &mut self.payloads, links, may_ask);
        }
        // A copy of the whole state is the last resort.
        let ahead = self.peers_ahead();
        if !ahead.is_empty() && ahead.iter().all(|peer| self.fetching.is_hopeless(peer)) {
            self.start_download(ahead);
            self.fetching.on_copy_started();
        }
    }

    fn peers_ahead(&self) -> ReplicaSet {
        let waiting = self.fetching.waiting();
        self.peers.heard(self.now.monotonic_ms).iter().filter(|&it| waiting.contains(it)).collect()
    }

    pub(super) fn start_download(&mut self, donors: ReplicaSet) {
        self.downloads.start(donors, &self.new_machine, &mut self.random, self.now.monotonic_ms);
    }

    /// Bounds the payloads that wait to be applied, and says whether one more may be kept.
    pub(super) fn make_room_for_payload(&mut self) -> bool {
        let in_flight = self.settings.replicas
            * 2
            * (2 * self.settings.unlearned_bytes + self.payloads.largest());
        let most = 2 * self.settings.history_bytes + in_flight + self.downloads.allowance();
        if self.payloads.unapplied_bytes() <= most {
            return true;
        } else if self.downloads.is_running() || !self.has_machine {
            return false;
        }
        let is_ours = |id| self.gla.accepted().has(id) || self.gla.buffered().has(id);
        self.payloads.shed(self.learner.applied(), |id| is_ours(id) || self.fetching.awaits(id));
        // Only a replica that cannot hold what it has missed gets this far. What it has accepted
        // does not count: that may wait for the very mark that is coming, and no copy would help.
        let all = self.payloads.unapplied(self.learner.applied());
        let missed = all.iter().filter(|(id, _)| !is_ours(*id));
        // Nor would a copy from peers that have learned no more. Ticks pass their windows' limits.
        let can_copy = self.peers_ahead().iter().any(|it| self.peers[it].seq > self.gla.seq())
            && !self.downloads.was_in_vain();
        let ticks = if can_copy { 0 } else { self.settings.replicas * MAX_BATCHES * TICK_BYTES };
        if missed.map(|(_, it)| payloads::cost(&it.bytes)).sum::<usize>() > most + ticks {
            self.payloads.shed(self.learner.applied(), is_ours);
            self.start_download(self.peers_ahead());
        }
        true
    }

    pub(super) fn on_pull(&mut self, from: ReplicaIndex, transfer: TransferId, index: u64) {
        let now_ms = self.now.monotonic_ms;
        if !self.uploads.on_pull(from, transfer, index, now_ms) {
            return;
        } else if !self.is_serving() {
            return self.uploads.refuse(from, transfer);
        }
        self.apply_learned();
        let seq = self.gla.seq();
        let ids = (transfer, SnapshotId(self.random.u64(..)));
        self.uploads.start(from, ids, seq, self.learner.snapshot(seq), now_ms);
    }

    pub(super) fn on_chunk(&mut self, chunk: Chunk<'_>) -> Result<(), Malformed> {
        let (donor, now_ms) = (&mut self.peers[chunk.from], self.now.monotonic_ms);
        match self.downloads.on_chunk(chunk, donor, &self.gla, self.has_machine, now_ms)? {
            Progress::Unfinished => {}
            // The next era may be counting on it.
            Progress::OutgrewOurs if self.is_sealed() => {}
            Progress::OutgrewOurs => self.drop_machine(),
            Progress::Finished(image) => self.install(*image)?,
        }
        Ok(())
    }

    /// Learned states form a chain, so one that contains ours can replace it whole. The accepted
    /// set stays, because we may have voted for it.
    fn install(&mut self, image: Image<M>) -> Result<(), Malformed> {
        let (learner, seq) = image.finish()?;
        if !learner.applied().contains(self.gla.learned()) {
            return Ok(());
        }
        self.gla.decide(seq.max(self.gla.seq()), learner.applied().view());
        let is_sealed = learner.docket.is_sealed;
        self.requests.on_copied(learner.applied(), learner.standing.epoch, is_sealed);
        learner.replace(&mut self.learner);
        (self.has_machine, self.audit) = (true, Audit::new(self.settings));
        self.payloads.reset(self.learner.applied(), |_| true);
        self.clocks.on_copied();
        // Its clients may be waiting for what has been skipped.
        self.upkeep_is_due = true;
        self.counters.transfers_received += 1;
        self.log.start_afresh();
        if self.settings.is_guest() {
            self.visit.stored_at = self.log.request_sync();
        }
        Ok(())
    }
}
