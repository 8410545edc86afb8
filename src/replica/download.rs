//! The receiver's side of a state transfer, for a replica that has no state or is too far behind.

use super::Replica;
use super::learner::Image;
use super::machine::StateMachine;
use super::message::Message;
use super::upload::{ALLOWANCE_FACTOR, CROSSING_MS, REFUSED};
use crate::base::codec::Malformed;
use crate::base::rope::Rope;
use crate::lattice::{Lattice, ReplicaIndex, ReplicaSet};

/// Another donor is tried once this one has been silent for this long, or for as long as the
/// transfer had taken if that is more.
const DONOR_SILENCE_MS: u64 = 1000;
/// A donor that talks, but ignores this many pulls in a row, is given up.
const MAX_PULLS: u32 = 25;
const RESTART_PAUSE_MS: u64 = 50;

pub struct Download<M> {
    pub donor: ReplicaIndex,
    id: u64,
    index: u64,
    image: Image<M>,
    bytes: usize,
    pull_is_due: bool,
    /// Since the last chunk.
    pulls: u32,
    pulled_ms: u64,
    started_ms: u64,
}

impl<M> Download<M> {
    pub fn pull_again(&mut self) {
        self.pull_is_due = true;
    }
}

impl<M: StateMachine, T> Replica<M, T> {
    /// Starts to copy from one of these peers, unless a copy is under way or has just failed.
    pub(super) fn start_download(&mut self, donors: ReplicaSet) {
        let (now_ms, donors) =
            (self.now.monotonic_ms, donors.without(ReplicaSet::of(self.settings.me)));
        if self.download.is_some() || now_ms < self.next_download_ms || donors.is_empty() {
            return;
        }
        let Some(donor) = donors.iter().nth(self.random.usize(..donors.len())) else { return };
        tracing::info!(donor_index = donor.0, "copying the state from a peer");
        self.download_allowance = 0;
        self.next_download_ms = now_ms + RESTART_PAUSE_MS;
        self.download = Some(Download {
            donor,
            id: self.random.u64(..),
            index: 0,
            image: Image::new((self.new_machine)()),
            bytes: 0,
            pull_is_due: true,
            pulls: 0,
            pulled_ms: now_ms,
            started_ms: now_ms,
        });
    }

    pub(super) fn tick_transfers(&mut self) {
        let now_ms = self.now.monotonic_ms;
        for peer in &mut self.peers {
            let seq = peer.voting.then_some(peer.seq);
            peer.upload.take_if(|upload| upload.has_expired(now_ms, seq));
        }
        let behind = !self.has_machine() || self.peers.iter().any(|it| it.parked.is_waiting());
        let has_other_donor = self.reachable().len() > 1;
        if !behind {
            (self.download, self.download_allowance) = (None, 0);
        }
        let Some(download) = &mut self.download else { return };
        let donor = &self.peers[download.donor.get()];
        let heard_ms = donor.heard_ms.max(download.started_ms);
        let patience_ms = DONOR_SILENCE_MS.max(heard_ms - download.started_ms);
        if download.pulls > MAX_PULLS || has_other_donor && now_ms > heard_ms + patience_ms {
            self.download = None;
            return;
        }
        // A link keeps its order, so a chunk is missing only if later statuses come without it.
        let wait_ms = CROSSING_MS * u64::from(download.pulls.min(3)) + 2 * donor.round_trip_ms;
        download.pull_is_due |= donor.status_ms > download.pulled_ms + wait_ms;
    }

    pub(super) fn on_chunk(
        &mut self,
        from: ReplicaIndex,
        id: u64,
        index: u64,
        chunk: Option<&[u8]>,
    ) -> Result<(), Malformed> {
        if self.download.as_ref().is_none_or(|it| (it.donor, it.id) != (from, id)) {
            self.peers[from.get()].transfer_to_cancel = chunk.and(Some(id));
            return Ok(());
        }
        let awaited = |it: &mut Download<M>| index == it.index || index == REFUSED;
        let Some(mut download) = self.download.take_if(awaited).filter(|_| index != REFUSED) else {
            return Ok(());
        };
        let Some(chunk) = chunk else { return self.install(download.image) };
        download.image.absorb(chunk)?;
        if index == 0 {
            self.peers[from.get()].round_trip_ms = self.now.monotonic_ms - download.pulled_ms;
        }
        let copied = download.image.applied();
        let is_news = !self.has_machine() || !self.gla.accepted().contains(copied);
        if !is_news || !copied.contains(self.gla.learned()) {
            return Ok(());
        }
        download.bytes += chunk.len();
        if self.has_machine() && download.bytes > self.settings.history_bytes {
            // We have not accepted this set, so a majority that leaves us out holds it, and our
            // own state is of use to nobody. Keeping it would take twice the memory.
            self.drop_machine();
        }
        (download.index, download.pulls, download.pull_is_due) = (index + 1, 0, true);
        self.download_allowance = ALLOWANCE_FACTOR * download.bytes;
        self.download = Some(download);
        Ok(())
    }

    /// Learned states form a chain, so one that contains ours can replace it whole. The accepted
    /// set stays, because we may have voted for it.
    fn install(&mut self, image: Image<M>) -> Result<(), Malformed> {
        let (learner, seq) = image.finish()?;
        if !learner.applied.contains(self.gla.learned()) {
            return Ok(());
        }
        self.gla.decide(seq.max(self.gla.seq()), learner.applied.view());
        (self.learner, self.has_machine) = (learner, true);
        self.payloads.reset(&self.learner.applied, |_| true);
        self.counters.transfers_received += 1;
        self.start_log_afresh();
        Ok(())
    }

    pub(super) fn transmit_download(&mut self, to: ReplicaIndex, out: &mut Rope) {
        if let Some(transfer) = self.peers[to.get()].transfer_to_cancel.take() {
            self.transmit(Message::Pull { transfer, index: REFUSED }, out);
        }
        if let Some(download) = self.download.as_mut().filter(|it| it.donor == to && it.pull_is_due)
        {
            (download.pull_is_due, download.pulled_ms) = (false, self.now.monotonic_ms);
            download.pulls += 1;
            let pull = Message::Pull { transfer: download.id, index: download.index };
            self.transmit(pull, out);
        }
    }
}
