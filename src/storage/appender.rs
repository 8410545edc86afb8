//! The end of the current log, and the one write to it that may be under way.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use super::manifest::Generation;
use super::sectors::{self, Group, SECTOR, Sectors};
use super::{Disk, Usage};
use crate::rope::Rope;

/// Syncing is quicker into space that is already written, so a small group that passes the end of
/// the file brings zeros for those after it.
const SMALL_GROUP_BYTES: usize = 16 << 10;
pub const KEPT_BUFFER_BYTES: usize = 8 << 20;

enum Step<D: Disk> {
    Creating(Pin<Box<dyn Future<Output = io::Result<D::File>>>>),
    Committing(D::Commit),
}

pub struct Appender<D: Disk> {
    disk: Rc<D>,
    /// Absent until the first write to a new log has made it.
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

    fn next_step(&mut self, log: Generation) -> Step<D> {
        let Some(file) = &self.file else {
            let disk = Rc::clone(&self.disk);
            let create = async move { disk.create(&log.log_name(), Usage::Commits).await };
            return Step::Creating(Box::pin(create));
        };
        Step::Committing(self.disk.commit(file, self.start, std::mem::take(&mut self.sectors)))
    }

    /// Ready when the write under way is on disk, and so never if there is none.
    pub fn poll(&mut self, cx: &mut Context<'_>, log: Generation) -> Poll<io::Result<()>> {
        loop {
            match &mut self.step {
                None => return Poll::Pending,
                Some(Step::Creating(creating)) => {
                    self.file = Some(ready!(creating.as_mut().poll(cx))?);
                    self.step = Some(self.next_step(log));
                }
                Some(Step::Committing(commit)) => {
                    let (sectors, outcome) = ready!(Pin::new(commit).poll(cx));
                    self.step = None;
                    if sectors.capacity() <= KEPT_BUFFER_BYTES {
                        self.sectors = sectors;
                    }
                    return Poll::Ready(outcome);
                }
            }
        }
    }
}
