//! The end of the current log, and the one write to it that may be under way.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use super::sectors::{self, Generation, Group, SECTOR, Sectors};
use super::{Disk, Usage};
use crate::base::rope::Rope;

/// Syncing is quicker into space that is already written, so a small group that passes the end of
/// the file brings zeros for those after it.
const SMALL_GROUP_BYTES: usize = 16 << 10;
pub const KEPT_BUFFER_BYTES: usize = 8 << 20;

enum Step<D: Disk> {
    Opening(Pin<Box<dyn Future<Output = io::Result<D::File>>>>),
    Committing(D::Commit),
    Failed,
}

pub struct Appender<D: Disk> {
    disk: Rc<D>,
    /// Absent before a log's first write, and after a write has failed.
    file: Option<D::File>,
    /// Where the write under way starts, and where the next will.
    start: u64,
    end: u64,
    zeroed_to: u64,
    zeros_ahead: usize,
    sectors: Sectors,
    step: Option<Step<D>>,
}

impl<D: Disk> Appender<D> {
    pub fn new(disk: Rc<D>, zeros_ahead: usize) -> Self {
        let (zeros_ahead, sectors) = (zeros_ahead.next_multiple_of(SECTOR), Sectors::new());
        Self { disk, file: None, start: 0, end: 0, zeroed_to: 0, zeros_ahead, sectors, step: None }
    }

    /// Goes on with a log that exists.
    pub fn resume(&mut self, file: D::File, length: u64) {
        (self.file, self.end, self.zeroed_to) = (Some(file), length, length);
    }

    /// The next write starts a new log.
    pub fn leave_log(&mut self) {
        (self.file, self.end, self.zeroed_to) = (None, 0, 0);
    }

    pub fn is_busy(&self) -> bool {
        self.step.is_some()
    }

    /// Starts to write a group, and says how long it is.
    pub fn append(&mut self, records: &Rope, group: Group, log: Generation) -> u64 {
        sectors::encode(records, group, log, self.end, &mut self.sectors);
        let length = self.sectors.len();
        (self.start, self.end) = (self.end, self.end + length as u64);
        if self.end > self.zeroed_to && length < SMALL_GROUP_BYTES {
            self.sectors.resize(length + self.zeros_ahead, 0);
            self.zeroed_to = self.end + self.zeros_ahead as u64;
        }
        self.step = Some(self.next_step(log));
        length as u64
    }

    /// Starts again on a write that failed. The log is first cut back to where it began, because a
    /// file system may take what it failed to write for written.
    pub fn retry(&mut self, log: Generation) {
        if matches!(self.step, Some(Step::Failed)) {
            self.sectors.resize((self.end - self.start) as usize, 0);
            (self.file, self.zeroed_to) = (None, self.end);
            self.step = Some(self.next_step(log));
        }
    }

    fn next_step(&mut self, log: Generation) -> Step<D> {
        if let Some(file) = &self.file {
            let sectors = std::mem::take(&mut self.sectors);
            return Step::Committing(self.disk.commit(file, self.start, sectors));
        }
        let (disk, name, length) = (Rc::clone(&self.disk), log.log_name(), self.start);
        Step::Opening(Box::pin(async move {
            match length {
                0 => disk.create(&name, Usage::Commits).await,
                _ => disk.reopen(&name, length).await,
            }
        }))
    }

    /// Ready when the write under way is on disk or has just failed, and so never if there is none.
    pub fn poll(&mut self, cx: &mut Context<'_>, log: Generation) -> Poll<io::Result<()>> {
        let outcome = ready!(self.poll_steps(cx, log));
        self.step = outcome.is_err().then_some(Step::Failed);
        if outcome.is_ok() && self.sectors.capacity() > KEPT_BUFFER_BYTES {
            self.sectors = Sectors::new();
        }
        Poll::Ready(outcome)
    }

    fn poll_steps(&mut self, cx: &mut Context<'_>, log: Generation) -> Poll<io::Result<()>> {
        loop {
            match &mut self.step {
                None | Some(Step::Failed) => return Poll::Pending,
                Some(Step::Opening(opening)) => {
                    self.file = Some(ready!(opening.as_mut().poll(cx))?);
                    self.step = Some(self.next_step(log));
                }
                Some(Step::Committing(commit)) => {
                    let outcome;
                    (self.sectors, outcome) = ready!(Pin::new(commit).poll(cx));
                    return Poll::Ready(outcome);
                }
            }
        }
    }
}
