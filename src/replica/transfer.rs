//! State transfer: a replica that is too far behind pulls a snapshot, one chunk at a time.

use super::Replica;
use super::learner::Image;
use super::machine::{Snapshot, StateMachine};
use super::message::Message;
use crate::codec::Malformed;
use crate::lattice::{Lattice, ReplicaIndex};
use crate::rope::Rope;

const PULL_AGAIN_MS: u64 = 300;
/// A donor that sends nothing for this long is replaced.
const DONOR_SILENCE_MS: u64 = 3000;
/// A donor keeps its snapshot, and the history since it, this long after the last pull.
const UPLOAD_LINGER_MS: u64 = 2 * DONOR_SILENCE_MS;
/// Writes go on during a transfer. Both ends hold up to this many times its size of them, or a
/// large state could never catch up.
const ALLOWANCE_FACTOR: usize = 2;

pub struct Download<M> {
    donor: ReplicaIndex,
    id: u64,
    index: u64,
    image: Image<M>,
    pull_is_due: bool,
    pulled_ms: u64,
    progress_ms: u64,
}

pub struct Upload {
    id: u64,
    index: u64,
    /// Kept in case it is pulled again. Absent after the last.
    chunk: Option<Vec<u8>>,
    rest: Snapshot,
    is_due: bool,
    pulled_ms: u64,
    bytes: usize,
}

impl Upload {
    pub fn allowance(&self) -> usize {
        ALLOWANCE_FACTOR * self.bytes
    }
}

impl<M: StateMachine, T> Replica<M, T> {
    pub(super) fn start_download(&mut self, donor: ReplicaIndex) {
        let now_ms = self.now.monotonic_ms;
        if self.download.is_none() {
            tracing::info!(donor_index = donor.0, "copying the state from a peer");
            self.download_allowance = 0;
            self.download = Some(Download {
                donor,
                id: self.random.u64(..),
                index: 0,
                image: Image::new((self.new_machine)()),
                pull_is_due: true,
                pulled_ms: now_ms,
                progress_ms: now_ms,
            });
        }
    }

    pub(super) fn tick_transfers(&mut self) {
        let now_ms = self.now.monotonic_ms;
        for peer in &mut self.peers {
            peer.upload.take_if(|upload| now_ms > upload.pulled_ms + UPLOAD_LINGER_MS);
        }
        let behind =
            self.needs_first_transfer() || self.peers.iter().any(|it| it.parked.is_waiting());
        self.download.take_if(|it| {
            let donor = &self.peers[it.donor.get()];
            !behind || !donor.linked || !donor.voting || now_ms > it.progress_ms + DONOR_SILENCE_MS
        });
        if let Some(download) = &mut self.download {
            download.pull_is_due |= now_ms > download.pulled_ms + PULL_AGAIN_MS;
        } else if !behind {
            self.download_allowance = 0;
        }
    }

    pub(super) fn on_pull(&mut self, from: ReplicaIndex, id: u64, index: u64) {
        if !self.is_voting() {
            return;
        }
        if index == 0 && self.peers[from.get()].upload.as_ref().is_none_or(|it| it.id != id) {
            self.apply_learned();
            let mut rest = self.learner.snapshot(self.gla.seq());
            let chunk = rest.next();
            self.peers[from.get()].upload =
                Some(Upload { id, index, chunk, rest, is_due: true, pulled_ms: 0, bytes: 0 });
        }
        let Some(upload) = self.peers[from.get()].upload.as_mut().filter(|it| it.id == id) else {
            return;
        };
        if index == upload.index + 1 && upload.chunk.is_some() {
            upload.index = index;
            upload.chunk = upload.rest.next();
            match &upload.chunk {
                Some(chunk) => upload.bytes += chunk.len(),
                None => upload.rest = Box::new(std::iter::empty()),
            }
        }
        upload.is_due |= index == upload.index;
        upload.pulled_ms = self.now.monotonic_ms;
    }

    pub(super) fn on_chunk(
        &mut self,
        from: ReplicaIndex,
        id: u64,
        index: u64,
        chunk: Option<&[u8]>,
    ) -> Result<(), Malformed> {
        let awaited = |it: &mut Download<M>| (it.donor, it.id, it.index) == (from, id, index);
        let Some(mut download) = self.download.take_if(awaited) else { return Ok(()) };
        let Some(chunk) = chunk else { return self.install(download.image) };
        download.image.absorb(chunk)?;
        download.index += 1;
        download.pull_is_due = true;
        download.progress_ms = self.now.monotonic_ms;
        self.download_allowance += ALLOWANCE_FACTOR * chunk.len();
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
        self.learner = learner;
        self.payloads.reset(&self.learner.applied, |_| true);
        self.counters.transfers_received += 1;
        self.on_installed();
        self.log.start_afresh();
        Ok(())
    }

    pub(super) fn transmit_transfers(&mut self, to: ReplicaIndex, out: &mut Rope) {
        if let Some(download) = self.download.as_mut().filter(|it| it.donor == to && it.pull_is_due)
        {
            download.pull_is_due = false;
            download.pulled_ms = self.now.monotonic_ms;
            let pull = Message::Pull { transfer: download.id, index: download.index };
            self.transmit(pull, out);
        }
        if self.peers[to.get()].upload.as_mut().is_some_and(|it| std::mem::take(&mut it.is_due))
            && let Some(Upload { id, index, chunk, .. }) = &self.peers[to.get()].upload
        {
            let (last, bytes) = (chunk.is_none(), chunk.as_deref().unwrap_or_default());
            self.transmit(Message::Chunk { transfer: *id, index: *index, last, bytes }, out);
        }
    }
}
