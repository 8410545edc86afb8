//! The receiver's side of a state transfer, for a replica that has no state or is too far behind.

use fastrand::Rng;

use super::frames::MAX_BODY;
use super::learner::Image;
use super::machine::{MachineFactory, StateMachine};
use super::message::Message;
use super::outbox::Outbox;
use super::peers::{ByReplica, Peer, Peers};
use super::settings::Settings;
use super::upload::{ALLOWANCE_FACTOR, CROSSING_MS, REFUSED, SnapshotId, TransferId};
use crate::agreement::Gla;
use crate::base::codec::Malformed;
use crate::lattice::{Lattice, ReplicaIndex, ReplicaSet};

/// Another donor is tried once this one has been silent for this long, or for as long as the
/// transfer had taken if that is more.
const DONOR_SILENCE_MS: u64 = 1000;
/// A donor that talks, but ignores this many pulls in a row, is given up.
const MAX_PULLS: u32 = 25;
const RESTART_PAUSE_MS: u64 = 50;

struct Download<M> {
    donor: ReplicaIndex,
    id: TransferId,
    /// Known from the first chunk on.
    snapshot: Option<SnapshotId>,
    index: u64,
    image: Image<M>,
    /// The pieces that have come of the next chunk.
    pieces: Vec<u8>,
    bytes: usize,
    pull_is_due: bool,
    /// Since the last chunk.
    pulls: u32,
    pulled_ms: u64,
    started_ms: u64,
}

impl<M: StateMachine> Download<M> {
    fn absorb(&mut self, bytes: &[u8], is_piece: bool) -> Result<(), Malformed> {
        if !is_piece && self.pieces.is_empty() {
            return self.image.absorb(bytes);
        } else if self.pieces.len() + bytes.len() > MAX_BODY {
            return Err(Malformed);
        }
        self.pieces.extend_from_slice(bytes);
        if is_piece { Ok(()) } else { self.image.absorb(&std::mem::take(&mut self.pieces)) }
    }
}

pub struct Chunk<'a> {
    pub from: ReplicaIndex,
    pub transfer: TransferId,
    pub snapshot: SnapshotId,
    pub index: u64,
    /// Absent in the last.
    pub bytes: Option<&'a [u8]>,
    pub is_piece: bool,
}

pub enum Progress<M> {
    Unfinished,
    /// It is large, and of a set that we have not accepted. So a majority that leaves us out holds
    /// that set, and our own state is of use to nobody. Keeping it would take twice the memory.
    OutgrewOurs,
    Finished(Box<Image<M>>),
}

pub struct Downloads<M> {
    settings: Settings,
    running: Option<Download<M>>,
    allowance: usize,
    was_in_vain: bool,
    next_start_ms: u64,
    to_cancel: ByReplica<Option<TransferId>>,
}

impl<M: StateMachine> Downloads<M> {
    pub fn new(settings: Settings) -> Self {
        let to_cancel = ByReplica::new(&settings);
        Self {
            settings,
            running: None,
            allowance: 0,
            was_in_vain: false,
            next_start_ms: 0,
            to_cancel,
        }
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Extra room for the payloads that pile up during a transfer.
    pub fn allowance(&self) -> usize {
        self.allowance
    }

    /// Whether the last copy was given up because it held nothing that we had not accepted.
    pub fn was_in_vain(&self) -> bool {
        self.was_in_vain
    }

    /// Starts to copy from one of these peers, unless a copy is under way or has just failed.
    pub fn start(
        &mut self,
        donors: ReplicaSet,
        new_machine: &MachineFactory<M>,
        random: &mut Rng,
        now_ms: u64,
    ) {
        if self.is_running() || now_ms < self.next_start_ms || donors.is_empty() {
            return;
        }
        let Some(donor) = donors.iter().nth(random.usize(..donors.len())) else { return };
        tracing::info!(donor_index = donor.0, "copying the state from a peer");
        (self.allowance, self.next_start_ms) = (0, now_ms + RESTART_PAUSE_MS);
        self.running = Some(Download {
            donor,
            id: TransferId(random.u64(..)),
            snapshot: None,
            index: 0,
            image: Image::new(new_machine()),
            pieces: Vec::new(),
            bytes: 0,
            pull_is_due: true,
            pulls: 0,
            pulled_ms: now_ms,
            started_ms: now_ms,
        });
    }

    pub fn abandon(&mut self) {
        self.running = None;
    }

    pub fn on_new_link(&mut self, peer: ReplicaIndex) {
        self.running.iter_mut().for_each(|it| it.pull_is_due |= it.donor == peer);
    }

    pub fn on_restart_of(&mut self, peer: ReplicaIndex) {
        self.running.take_if(|it| it.donor == peer);
        self.to_cancel[peer] = None;
    }

    pub fn tick(&mut self, is_behind: bool, peers: &Peers, now_ms: u64) {
        if !is_behind {
            (self.running, self.allowance, self.was_in_vain) = (None, 0, false);
        }
        let Some(download) = &mut self.running else { return };
        let (donor, has_other_donor) = (&peers[download.donor], !peers.heard(now_ms).is_empty());
        let heard_ms = donor.heard_ms.max(download.started_ms);
        let patience_ms = DONOR_SILENCE_MS.max(heard_ms - download.started_ms);
        if download.pulls > MAX_PULLS || has_other_donor && now_ms > heard_ms + patience_ms {
            return self.abandon();
        }
        // A link keeps its order, so a chunk is missing only if later statuses come without it.
        let wait_ms = CROSSING_MS * u64::from(download.pulls.min(3)) + 2 * donor.round_trip_ms;
        download.pull_is_due |= donor.status_ms > download.pulled_ms + wait_ms;
    }

    pub fn on_chunk(
        &mut self,
        Chunk { from, transfer, snapshot, index, bytes, is_piece }: Chunk<'_>,
        donor: &mut Peer,
        gla: &Gla,
        has_machine: bool,
        now_ms: u64,
    ) -> Result<Progress<M>, Malformed> {
        if self.running.as_ref().is_none_or(|it| (it.donor, it.id) != (from, transfer)) {
            self.to_cancel[from] = bytes.and(Some(transfer));
            return Ok(Progress::Unfinished);
        }
        let awaited = |it: &mut Download<M>| index == it.index || index == REFUSED;
        let Some(mut download) = self.running.take_if(awaited).filter(|_| index != REFUSED) else {
            return Ok(Progress::Unfinished);
        };
        if *download.snapshot.get_or_insert(snapshot) != snapshot {
            return Ok(Progress::Unfinished);
        }
        let Some(bytes) = bytes else { return Ok(Progress::Finished(download.image.into())) };
        download.absorb(bytes, is_piece)?;
        if index == 0 {
            donor.round_trip_ms = now_ms - download.pulled_ms;
        }
        let copied = download.image.applied();
        let is_news = !has_machine || !gla.accepted().contains(copied);
        self.was_in_vain = !is_piece && !is_news;
        if !is_piece && (!is_news || !copied.contains(gla.learned())) {
            return Ok(Progress::Unfinished);
        }
        download.bytes += bytes.len();
        let has_outgrown = has_machine && !is_piece && download.bytes > self.settings.history_bytes;
        (download.index, download.pulls, download.pull_is_due) = (index + 1, 0, true);
        self.allowance = ALLOWANCE_FACTOR * download.bytes;
        self.running = Some(download);
        Ok(if has_outgrown { Progress::OutgrewOurs } else { Progress::Unfinished })
    }

    pub fn transmit(&mut self, to: ReplicaIndex, now_ms: u64, out: &mut Outbox<'_>) {
        if let Some(TransferId(transfer)) = self.to_cancel[to].take() {
            out.send(Message::Pull { transfer, index: REFUSED });
        }
        if let Some(download) = self.running.as_mut().filter(|it| it.donor == to && it.pull_is_due)
        {
            (download.pull_is_due, download.pulled_ms) = (false, now_ms);
            download.pulls += 1;
            out.send(Message::Pull { transfer: download.id.0, index: download.index });
        }
    }
}
