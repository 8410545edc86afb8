//! Writes a shard's log by group commit, and its snapshots and manifest beside it.
//!
//! One log write and one background step are under way at a time. Whatever the replica does during
//! a log write goes into the next, which is the group commit.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use super::appender::{Appender, KEPT_BUFFER_BYTES};
use super::blocks::BlockWriter;
use super::manifest::{self, Generation, Manifest, Owner};
use super::sectors::{Group, Sectors};
use super::{Disk, Usage};
use crate::replica::{Checkpoint, Replica, Snapshot, StateMachine, Ticket, Write};
use crate::rope::Rope;

pub const SNAPSHOT_MAGIC: &[u8; 8] = b"larsmSNP";
const SNAPSHOT_STEP_BYTES: usize = 512 << 10;

type Running<T> = Option<Pin<Box<dyn Future<Output = io::Result<T>>>>>;

struct Draft<D: Disk> {
    generation: Generation,
    file: Option<D::File>,
    offset: u64,
    blocks: BlockWriter,
    /// Absent once all of them are written.
    chunks: Option<Snapshot>,
}

enum Step<D: Disk> {
    Stored(Manifest, D::File),
    Removed,
    Wrote(Draft<D>),
}

pub struct Journal<D: Disk> {
    disk: Rc<D>,
    /// A snapshot is taken once the logs outgrow both this and the last snapshot.
    min_log_bytes: u64,
    pub(super) log_bytes: u64,
    pub(super) snapshot_bytes: u64,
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
    background: Running<Step<D>>,
    pub(super) garbage: Vec<String>,
    writes: u64,
}

fn finished<T>(running: &mut Running<T>, cx: &mut Context<'_>) -> io::Result<Option<T>> {
    let Some(Poll::Ready(result)) = running.as_mut().map(|future| future.as_mut().poll(cx)) else {
        return Ok(None);
    };
    *running = None;
    result.map(Some)
}

impl<D: Disk> Journal<D> {
    pub(super) fn new(disk: Rc<D>, owner: Owner, min_log_bytes: u64) -> Self {
        let manifest = Manifest { owner, ..Manifest::default() };
        Self {
            appender: Appender::new(Rc::clone(&disk), (min_log_bytes / 128) as usize),
            disk,
            min_log_bytes,
            log_bytes: 0,
            snapshot_bytes: 0,
            generation: Generation::default(),
            group: Group::default(),
            appending: None,
            spare_records: Rope::default(),
            unconfirmed: None,
            stored: manifest,
            wanted: manifest,
            manifest_file: None,
            draft: None,
            background: None,
            garbage: Vec::new(),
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
            if self.appender.poll(cx, self.generation)?.is_ready() {
                self.on_appended();
            }
            if let Some(step) = finished(&mut self.background, cx)? {
                self.on_step(step);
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

    /// Records in the manifest how far the log has got. Call it now and then, and before stopping.
    pub fn mark_progress(&mut self) {
        if self.wanted.log == self.generation {
            self.wanted.synced = self.group;
        }
    }

    pub fn is_appending(&self) -> bool {
        self.appender.is_busy()
    }

    /// Whether everything asked for is on disk, apart from a snapshot that nothing waits for.
    pub fn is_settled(&self) -> bool {
        !self.is_appending() && self.unconfirmed.is_none() && self.wanted == self.stored
    }

    /// How many log writes have been started.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    fn start_append<M: StateMachine, T>(&mut self, replica: &mut Replica<M, T>) -> bool {
        if self.is_appending() || !replica.has_write() {
            return false;
        }
        let wants_checkpoint = self.log_bytes > self.min_log_bytes.max(self.snapshot_bytes)
            && self.draft.is_none()
            && self.garbage.is_empty()
            && self.background.is_none();
        let write = replica.take_write(std::mem::take(&mut self.spare_records), wants_checkpoint);
        let Some(Write { ticket, mut records, checkpoint }) = write else { return false };
        if checkpoint.is_some() {
            self.generation.0 += 1;
            (self.draft, self.log_bytes) = (None, 0);
            self.appender.leave_log();
        }
        self.log_bytes += self.appender.append(&records, self.group.next(), self.generation);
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
        let Some(Checkpoint { snapshot, continues }) = checkpoint else { return };
        if continues {
            (self.wanted.log, self.wanted.synced) = (self.generation, self.group);
        }
        let (generation, blocks) = (self.generation, BlockWriter::default());
        self.draft =
            Some(Draft { generation, file: None, offset: 0, blocks, chunks: Some(snapshot) });
    }

    fn start_step(&mut self) -> bool {
        if self.background.is_some() {
            return false;
        }
        let disk = Rc::clone(&self.disk);
        self.background = if self.wanted != self.stored {
            Some(Box::pin(store_manifest(disk, self.manifest_file.take(), self.wanted)))
        } else if let Some(name) = self.garbage.pop() {
            Some(Box::pin(async move { disk.remove(&name).await.map(|()| Step::Removed) }))
        } else if let Some(draft) = self.draft.take() {
            Some(Box::pin(write_some_snapshot(disk, draft)))
        } else {
            return false;
        };
        true
    }

    fn on_step(&mut self, step: Step<D>) {
        match step {
            Step::Stored(manifest, file) => {
                let outdated = (self.stored.snapshot.0.max(1)..manifest.snapshot.0).map(Generation);
                self.garbage.extend(outdated.flat_map(|it| [it.log_name(), it.snapshot_name()]));
                (self.stored, self.manifest_file) = (manifest, Some(file));
            }
            Step::Removed => {}
            // A state transfer has made it pointless.
            Step::Wrote(draft) if draft.generation != self.generation => {}
            Step::Wrote(draft) if draft.chunks.is_some() => self.draft = Some(draft),
            Step::Wrote(draft) => {
                self.snapshot_bytes = draft.offset;
                (self.wanted.snapshot, self.wanted.log) = (draft.generation, draft.generation);
                self.mark_progress();
            }
        }
    }
}

async fn store_manifest<D: Disk>(
    disk: Rc<D>,
    file: Option<D::File>,
    manifest: Manifest,
) -> io::Result<Step<D>> {
    let file = match file {
        Some(file) => file,
        None => disk.create(manifest::NAME, Usage::Commits).await?,
    };
    let mut sector = Sectors::new();
    sector.extend_from_slice(&manifest.encode());
    disk.commit(&file, 0, sector).await.1?;
    Ok(Step::Stored(manifest, file))
}

async fn write_some_snapshot<D: Disk>(disk: Rc<D>, mut draft: Draft<D>) -> io::Result<Step<D>> {
    let mut bytes = Vec::new();
    let file = match draft.file.take() {
        Some(file) => file,
        None => {
            draft.blocks = BlockWriter::start(SNAPSHOT_MAGIC, draft.generation.0, &mut bytes);
            disk.create(&draft.generation.snapshot_name(), Usage::Writes).await?
        }
    };
    while bytes.len() < SNAPSHOT_STEP_BYTES
        && let Some(chunks) = &mut draft.chunks
    {
        match chunks.next() {
            Some(chunk) => draft.blocks.block(&chunk, &mut bytes),
            None => {
                draft.blocks.end(&mut bytes);
                draft.chunks = None;
            }
        }
    }
    let offset = draft.offset;
    draft.offset += bytes.len() as u64;
    disk.write(&file, offset, bytes).await?;
    draft.file = Some(file);
    Ok(Step::Wrote(draft))
}
