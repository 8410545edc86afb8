//! Writes a shard's log by group commit, and its snapshots and manifest beside it.
//!
//! One log write and one background step are under way at a time. Whatever the replica does during
//! a log write goes into the next, which is the group commit.
//!
//! A full disk is no error. What failed is tried again at the next [`Journal::review`], and until
//! it is on disk nothing that depends on it is vouched for.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use super::appender::{Appender, KEPT_BUFFER_BYTES};
use super::budget::{Budget, Space, Verdict};
use super::draft::Draft;
use super::manifest::{self, Manifest, Owner};
use super::sectors::{Generation, Group, Sectors};
use super::{Disk, Usage};
use crate::base::rope::Rope;
use crate::replica::{Checkpoint, Replica, StateMachine, Ticket, Write};

/// After a snapshot has run out of room, this many reviews pass before the next is tried.
const REVIEWS_AFTER_FAILURE: u8 = 10;

/// A background step that has ended, well or not.
enum Step<D: Disk> {
    Opened(Option<D::File>),
    Stored(Manifest),
    Removed,
    Wrote(Draft<D>),
}

type Running<D> = Pin<Box<dyn Future<Output = (Step<D>, io::Result<()>)>>>;

pub struct Journal<D: Disk> {
    disk: Rc<D>,
    pub(super) budget: Budget,
    pub(super) generation: Generation,
    pub(super) group: Group,
    pub(super) appender: Appender<D>,
    appending: Option<(Ticket, Option<Checkpoint>)>,
    spare_records: Rope,
    /// Written, in a log that the manifest does not name yet.
    unconfirmed: Option<Ticket>,
    pub(super) stored: Manifest,
    pub(super) wanted: Manifest,
    pub(super) manifest_file: Option<D::File>,
    draft: Option<Draft<D>>,
    /// How much of the snapshot under way is written, if there is one.
    drafted_bytes: Option<u64>,
    background: Option<Running<D>>,
    garbage: Vec<String>,
    is_removing: bool,
    wants_checkpoint: bool,
    /// A write found the disk full since the last review.
    is_out_of_space: bool,
    reviews_to_skip: u8,
    writes: u64,
}

pub fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

impl<D: Disk> Journal<D> {
    pub(super) fn new(disk: Rc<D>, owner: Owner, min_log_bytes: u64) -> Self {
        let manifest = Manifest { owner, ..Manifest::default() };
        Self {
            appender: Appender::new(Rc::clone(&disk), (min_log_bytes / 128) as usize),
            disk,
            budget: Budget::new(min_log_bytes),
            generation: Generation::default(),
            group: Group::default(),
            appending: None,
            spare_records: Rope::default(),
            unconfirmed: None,
            stored: manifest,
            wanted: manifest,
            manifest_file: None,
            draft: None,
            drafted_bytes: None,
            background: None,
            garbage: Vec::new(),
            is_removing: false,
            wants_checkpoint: false,
            is_out_of_space: false,
            reviews_to_skip: 0,
            writes: 0,
        }
    }

    /// Moves the replica's writes along, and says whether one was synced: the replica must then be
    /// advanced, and this called again. After an error, neither may be used any more.
    pub fn poll<M: StateMachine, T>(
        &mut self,
        cx: &mut Context<'_>,
        replica: &mut Replica<M, T>,
    ) -> io::Result<bool> {
        loop {
            if let Poll::Ready(outcome) = self.appender.poll(cx, self.generation)
                && self.tolerate_full_disk(outcome)?
            {
                self.on_appended();
            }
            if let Some(Poll::Ready((step, outcome))) =
                self.background.as_mut().map(|running| running.as_mut().poll(cx))
            {
                (self.background, self.is_removing) = (None, false);
                match (self.tolerate_full_disk(outcome)?, step) {
                    (true, step) => self.on_step(step),
                    (false, Step::Wrote(draft)) => self.give_up(&draft, replica),
                    (false, _) => {}
                }
                // A newcomer is ready once its copy is whole, and its room is judged at once.
                self.renew_claim();
            }
            if self.stored.log == self.generation
                && let Some(ticket) = self.unconfirmed.take()
            {
                replica.synced(ticket);
                return Ok(true);
            }
            if !(self.start_append(replica) | self.start_step()) {
                return Ok(false);
            }
        }
    }

    /// Whether it succeeded.
    fn tolerate_full_disk(&mut self, outcome: io::Result<()>) -> io::Result<bool> {
        match outcome {
            Err(error) if is_disk_full(&error) => {
                self.is_out_of_space = true;
                self.disk.on_full();
                Ok(false)
            }
            outcome => outcome.map(|()| true),
        }
    }

    /// Tries again what found the disk full.
    pub fn retry(&mut self) {
        self.is_out_of_space = false;
        self.reviews_to_skip = self.reviews_to_skip.saturating_sub(1);
        self.appender.retry(self.generation);
    }

    /// Retries, and looks whether to compact. Call it several times a second.
    pub fn review<M: StateMachine, T>(&mut self, replica: &mut Replica<M, T>) {
        self.retry();
        self.measure(replica);
        let space = self.renew_claim();
        if self.may_checkpoint() && replica.has_machine() && self.budget.wants_compaction(space) {
            self.wants_checkpoint = true;
            replica.request_sync();
        }
    }

    /// Records in the manifest how far the log has got. Call it now and then, and before stopping.
    pub fn mark_progress(&mut self) {
        if self.wanted.log == self.generation {
            self.wanted.synced = self.group;
        }
    }

    /// Whether everything asked for is on disk, apart from a snapshot that nothing waits for.
    pub fn is_settled(&self) -> bool {
        !self.appender.is_busy() && self.unconfirmed.is_none() && self.wanted == self.stored
    }

    pub fn is_out_of_space(&self) -> bool {
        self.is_out_of_space
    }

    /// How many log writes have been started.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    fn measure<M: StateMachine, T>(&mut self, replica: &Replica<M, T>) {
        if let Some(bytes) = replica.machine().size().filter(|_| replica.has_machine()) {
            self.budget.measure(bytes as u64);
        }
    }

    fn renew_claim(&self) -> Space {
        let whole = self.budget.next_snapshot_bytes();
        self.disk.claim(whole.saturating_sub(self.drafted_bytes.unwrap_or(0)))
    }

    fn is_snapshotting(&self) -> bool {
        self.drafted_bytes.is_some()
            || self.wanted.snapshot != self.stored.snapshot
            || !self.garbage.is_empty()
            || self.is_removing
    }

    fn may_checkpoint(&self) -> bool {
        !self.is_snapshotting() && self.reviews_to_skip == 0
    }

    fn start_append<M: StateMachine, T>(&mut self, replica: &mut Replica<M, T>) -> bool {
        if self.appender.is_busy() || !replica.has_write() {
            return false;
        }
        let space = self.renew_claim();
        match self.budget.judge(replica.unwritten_bytes(), space, self.is_snapshotting()) {
            Verdict::Wait => return false,
            Verdict::Snapshot if self.may_checkpoint() && replica.has_machine() => {
                replica.start_log_afresh();
            }
            Verdict::Append | Verdict::Snapshot => {}
        }
        if replica.starts_log_afresh() && self.reviews_to_skip > 0 {
            return false;
        }
        let is_due =
            std::mem::take(&mut self.wants_checkpoint) || self.budget.has_outgrown_snapshot(space);
        let spare = std::mem::take(&mut self.spare_records);
        let write = replica.take_write(spare, is_due && self.may_checkpoint());
        let Some(Write { ticket, mut records, checkpoint }) = write else { return false };
        if checkpoint.is_some() {
            if self.draft.take().is_some() {
                self.garbage.push(self.generation.snapshot_name());
            }
            if self.wanted.log != self.generation {
                // Its snapshot never got there, so no manifest will name it.
                self.garbage.push(self.generation.log_name());
            }
            self.generation.0 += 1;
            self.drafted_bytes = Some(0);
            self.measure(replica);
            self.budget.on_checkpoint();
            self.appender.leave_log();
        }
        self.budget.log_bytes += self.appender.append(&records, self.group.next(), self.generation);
        records.clear(KEPT_BUFFER_BYTES);
        self.spare_records = records;
        self.appending = Some((ticket, checkpoint));
        self.writes += 1;
        true
    }

    fn on_appended(&mut self) {
        let Some((ticket, checkpoint)) = self.appending.take() else { return };
        self.group = self.group.next();
        self.unconfirmed = Some(ticket);
        let Some(checkpoint) = checkpoint else { return };
        if checkpoint.continues {
            (self.wanted.log, self.wanted.synced) = (self.generation, self.group);
        }
        self.draft = Some(Draft::new(self.generation, checkpoint));
    }

    fn start_step(&mut self) -> bool {
        if self.background.is_some() {
            return false;
        }
        let (disk, manifest) = (Rc::clone(&self.disk), self.wanted);
        let running: Running<D> = if manifest != self.stored && !self.is_out_of_space {
            Box::pin(store_manifest(disk, self.manifest_file.clone(), manifest))
        } else if let Some(name) = self.garbage.pop() {
            self.is_removing = true;
            Box::pin(async move { (Step::Removed, disk.remove(&name).await) })
        } else if let Some(mut draft) = self.draft.take() {
            Box::pin(async move {
                let outcome = draft.write_some(&disk).await;
                (Step::Wrote(draft), outcome)
            })
        } else {
            return false;
        };
        self.background = Some(running);
        true
    }

    fn on_step(&mut self, step: Step<D>) {
        match step {
            Step::Opened(file) => self.manifest_file = file,
            Step::Stored(manifest) => {
                let outdated = (self.stored.snapshot.0.max(1)..manifest.snapshot.0).map(Generation);
                self.garbage.extend(outdated.flat_map(|it| [it.log_name(), it.snapshot_name()]));
                self.stored = manifest;
            }
            Step::Removed => {}
            // A state transfer has made it pointless.
            Step::Wrote(draft) if draft.generation != self.generation => {
                self.garbage.push(draft.generation.snapshot_name());
            }
            Step::Wrote(draft) if !draft.is_whole => {
                self.drafted_bytes = Some(draft.written);
                self.draft = Some(draft);
            }
            Step::Wrote(draft) => {
                (self.budget.snapshot_bytes, self.drafted_bytes) = (draft.written, None);
                (self.wanted.snapshot, self.wanted.log) = (draft.generation, draft.generation);
                self.mark_progress();
            }
        }
    }

    /// Frees what a snapshot took that did not fit.
    fn give_up<M: StateMachine, T>(&mut self, draft: &Draft<D>, replica: &mut Replica<M, T>) {
        self.garbage.push(draft.generation.snapshot_name());
        self.reviews_to_skip = REVIEWS_AFTER_FAILURE;
        if draft.generation == self.generation {
            self.drafted_bytes = None;
            self.budget.on_snapshot_failed();
            if !draft.checkpoint.continues {
                replica.start_log_afresh();
            }
        }
    }
}

/// The file is made in a step of its own, so that a write that fails never has it made again.
async fn store_manifest<D: Disk>(
    disk: Rc<D>,
    file: Option<D::File>,
    manifest: Manifest,
) -> (Step<D>, io::Result<()>) {
    let Some(file) = file else {
        return match disk.create(manifest::NAME, Usage::Commits).await {
            Ok(file) => (Step::Opened(Some(file)), Ok(())),
            Err(error) => (Step::Opened(None), Err(error)),
        };
    };
    let mut sector = Sectors::new();
    sector.extend_from_slice(&manifest.encode());
    (Step::Stored(manifest), disk.commit(&file, 0, sector).await.1)
}
