//! A shard's directory, whose operations finish when the scheduler says.
//!
//! What a process sees and what is durable are kept apart. Killing the process leaves its
//! unfinished operations in the cache, and only a power cut decides which parts of them last.
//! A sync that fails leaves the cache as it is and takes it for written, as Linux does.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;

use fastrand::Rng;
use larsm::internals::storage::{Disk, Sectors, Space, Usage};

use crate::verdict::{Check, Coverage, violated};

const SECTOR: usize = 512;

#[derive(Clone, Default)]
struct File {
    bytes: Vec<u8>,
    /// What is on the medium, if that differs.
    durable: Option<Vec<u8>>,
    /// By offset, what the medium holds of the sectors that no later sync will write.
    lost: BTreeMap<usize, Vec<u8>>,
    unreadable_from: Option<usize>,
}

impl File {
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.bytes.resize(self.bytes.len().max(offset + bytes.len()), 0);
            self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
            self.lost.retain(|at, _| !(offset..offset + bytes.len()).contains(at));
        }
    }

    fn cut(&mut self, length: usize) {
        self.bytes.resize(length, 0);
        self.lost.retain(|&at, _| at < length);
    }

    /// Says whether anything was lost.
    fn fail_to_sync(&mut self, random: &mut Rng) -> bool {
        let Some(mut old) = self.durable.take() else { return false };
        old.resize(self.bytes.len(), 0);
        let share = [50, 100][random.usize(..2)];
        for (index, (old, new)) in old.chunks(SECTOR).zip(self.bytes.chunks(SECTOR)).enumerate() {
            if old != new && random.u8(..100) < share {
                self.lost.entry(index * SECTOR).or_insert_with(|| old.to_vec());
            }
        }
        !self.lost.is_empty()
    }

    fn forget_cache(&mut self) {
        for (at, old) in std::mem::take(&mut self.lost) {
            for bytes in [&mut self.bytes].into_iter().chain(&mut self.durable) {
                bytes.iter_mut().skip(at).zip(&old).for_each(|(byte, old)| *byte = *old);
            }
        }
    }

    fn unsynced(&mut self) -> &mut Self {
        self.durable.get_or_insert_with(|| self.bytes.clone());
        self
    }

    /// Leaves each sector old or new, and the length anywhere between.
    fn lose_power(&mut self, random: &mut Rng) {
        self.forget_cache();
        let Some(mut old) = self.durable.take() else { return };
        let new = std::mem::take(&mut self.bytes);
        let lengths = old.len().min(new.len())..=old.len().max(new.len());
        let length = match random.u8(..4) {
            0 => old.len(),
            1 => random.usize(lengths),
            _ => new.len(),
        };
        old.resize(length, 0);
        let kept = [0, 50, 70, 100][random.usize(..4)];
        for (old, new) in old.chunks_mut(SECTOR).zip(new.chunks(SECTOR)) {
            if random.u8(..100) < kept {
                let shared = old.len().min(new.len());
                old[..shared].copy_from_slice(&new[..shared]);
            }
        }
        self.bytes = old;
    }
}

enum Change {
    Create,
    Reopen { length: usize },
    Write { offset: usize, bytes: Vec<u8> },
    Remove,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OperationId(u64);

struct Operation {
    id: OperationId,
    name: String,
    change: Change,
    is_scheduled: bool,
    /// Zero for success.
    errno: Rc<Cell<Option<i32>>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Health {
    #[default]
    Sound,
    Damaged,
    /// Until the replica has made new files, finding none is damage again.
    SetAside,
}

#[derive(Default)]
pub struct Directory {
    files: BTreeMap<String, File>,
    /// What each name stood for when the directory was last synced, if that differs.
    durable_names: BTreeMap<String, Option<File>>,
    running: Vec<Operation>,
    pub operations: u64,
    /// The most that the files may take, and what a write that finds no room frees.
    pub capacity: Option<(usize, usize)>,
    /// For the next snapshot.
    pub claimed: u64,
    health: Health,
    files_read: Vec<String>,
    pub coverage: Coverage,
}

#[derive(Default)]
pub struct SimDisk(pub RefCell<Directory>);

impl Directory {
    /// The next operation that the scheduler has not seen, and whether it is part of a checkpoint.
    pub fn take_started(&mut self) -> Option<(OperationId, bool)> {
        let operation = self.running.iter_mut().find(|it| !it.is_scheduled)?;
        operation.is_scheduled = true;
        let is_append =
            operation.name.starts_with("log") && matches!(operation.change, Change::Write { .. });
        Some((operation.id, !is_append))
    }

    fn take(&mut self, id: OperationId) -> Option<Operation> {
        self.running.iter().position(|it| it.id == id).map(|at| self.running.remove(at))
    }

    fn free(&self) -> usize {
        self.capacity.map_or(usize::MAX / 2, |(capacity, _)| capacity.saturating_sub(self.bytes()))
    }

    pub fn complete(&mut self, id: OperationId, random: &mut Rng) {
        let Some(Operation { name, change, errno, .. }) = self.take(id) else { return };
        if let Change::Write { offset, bytes } = &change {
            let end = self.free() + self.file(&name).bytes.len();
            if offset + bytes.len() > end {
                let fits = end.saturating_sub(*offset) / SECTOR * SECTOR;
                let file = self.file(&name).unsynced();
                file.write(*offset, &bytes[..fits]);
                if random.bool() {
                    file.fail_to_sync(random);
                }
                self.coverage.hit(if name.starts_with("log") {
                    "full log"
                } else {
                    "full snapshot"
                });
                return errno.set(Some(libc::ENOSPC));
            }
        }
        errno.set(Some(0));
        match change {
            Change::Create => {
                self.coverage.add(
                    "checkpoint",
                    (name.starts_with("snapshot") && self.files.len() > 2).into(),
                );
                self.files.insert(name, File::default());
                self.durable_names.clear();
            }
            Change::Reopen { length } => {
                let file = self.file(&name);
                let is_torn = file.bytes.iter().skip(length).any(|&byte| byte != 0);
                file.cut(length);
                file.durable = None;
                self.coverage.add("torn tail", is_torn.into());
            }
            Change::Write { offset, bytes } => {
                let file = self.file(&name);
                file.write(offset, &bytes);
                file.durable = None;
            }
            // As on the real disk, a removal is durable only after the next creation.
            Change::Remove => self.rebind(name, None),
        }
    }

    pub fn fail(&mut self, id: OperationId, random: &mut Rng) {
        if let Some(operation) = self.take(id) {
            operation.errno.set(Some(libc::EIO));
            self.interrupt(operation, random);
            self.fail_to_sync(random);
        }
    }

    fn fail_to_sync(&mut self, random: &mut Rng) {
        for file in self.files.values_mut() {
            self.coverage.add("failed sync", file.fail_to_sync(random).into());
        }
    }

    fn file(&mut self, name: &str) -> &mut File {
        let missing = || violated(Check::Storage, format!("{name} was written after its removal"));
        self.files.get_mut(name).unwrap_or_else(missing)
    }

    fn rebind(&mut self, name: String, file: Option<File>) {
        let before = match file {
            Some(file) => self.files.insert(name.clone(), file),
            None => self.files.remove(&name),
        };
        self.durable_names.entry(name).or_insert(before);
    }

    fn interrupt(&mut self, Operation { name, change, .. }: Operation, random: &mut Rng) {
        if random.u8(..4) == 0 {
            return;
        }
        match change {
            Change::Create => self.rebind(name, Some(File::default())),
            Change::Remove => self.rebind(name, None),
            Change::Reopen { length } => self.file(&name).unsynced().cut(length),
            Change::Write { offset, bytes } => {
                let some = random.usize(..=bytes.len()) / SECTOR * SECTOR;
                let length = if random.u8(..3) == 0 { some } else { bytes.len() };
                self.file(&name).unsynced().write(offset, &bytes[..length]);
            }
        }
    }

    pub fn kill(&mut self, random: &mut Rng) {
        for operation in std::mem::take(&mut self.running) {
            self.interrupt(operation, random);
        }
        // What it left in the cache can fail to be written too.
        if random.u8(..4) == 0 {
            self.fail_to_sync(random);
        }
    }

    pub fn lose_power(&mut self, random: &mut Rng) {
        self.kill(random);
        for (name, file) in std::mem::take(&mut self.durable_names) {
            if random.bool() {
                self.files.remove(&name);
                self.files.extend(file.map(|file| (name, file)));
            }
        }
        self.files.values_mut().for_each(|file| file.lose_power(random));
    }

    pub fn wipe(&mut self) {
        let coverage = std::mem::take(&mut self.coverage);
        *self = Self {
            operations: self.operations,
            capacity: self.capacity,
            coverage,
            ..Self::default()
        };
    }

    pub fn copy(&self) -> Self {
        Self { files: self.files.clone(), health: self.health, ..Self::default() }
    }

    pub fn is_sound(&self) -> bool {
        self.health == Health::Sound
    }

    pub fn files_read(&self) -> &[String] {
        &self.files_read
    }

    pub fn bytes(&self) -> usize {
        self.files.values().map(|file| file.bytes.len()).sum()
    }

    /// Spoils a file that the replica needs.
    pub fn damage(&mut self, name: &str, random: &mut Rng) {
        self.health = Health::Damaged;
        let file = self.file(name);
        if random.u8(..8) == 0 {
            file.unreadable_from = Some(random.usize(..file.bytes.len().min(SECTOR)));
            return self.coverage.hit("unreadable file");
        }
        let bytes = &mut file.bytes;
        let before = bytes.clone();
        let is_log = name.starts_with("log");
        // Part of a sector at the end of a log is a torn tail, whatever it holds.
        let at = random.usize(..bytes.len() - if is_log { bytes.len() % SECTOR } else { 0 });
        // Nothing can tell the clean loss of a log's latest writes from a power cut before them.
        let lost_from = if is_log { at % SECTOR } else { at };
        let sector = |at: usize| at / SECTOR * SECTOR..before.len().min((at / SECTOR + 1) * SECTOR);
        match random.u8(..8) {
            0 => return drop(self.files.remove(name)),
            1 => bytes.truncate(lost_from),
            2 => bytes[sector(lost_from)].fill(0),
            // A write that went to the wrong place.
            3 => bytes[sector(at)].iter_mut().zip(&before).for_each(|(to, from)| *to = *from),
            _ => {}
        }
        if *bytes == before {
            bytes[at] ^= 1 << random.u8(..8);
        }
    }

    pub fn on_opened(&mut self) {
        if std::mem::take(&mut self.health) == Health::Damaged {
            violated(Check::Storage, "damage went unnoticed");
        }
    }
}

/// The end of a file, or with `true` a part that the disk cannot read.
struct Ending(bool);

impl io::Read for Ending {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        if self.0 { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(0) }
    }
}

impl SimDisk {
    fn perform(
        &self,
        name: &str,
        change: Change,
    ) -> impl Future<Output = io::Result<String>> + use<> {
        let errno = Rc::new(Cell::new(None));
        {
            let directory = &mut *self.0.borrow_mut();
            directory.operations += 1;
            directory.running.push(Operation {
                id: OperationId(directory.operations),
                name: name.to_owned(),
                change,
                is_scheduled: false,
                errno: Rc::clone(&errno),
            });
        }
        let name = name.to_owned();
        let ended = std::future::poll_fn(move |_| errno.get().map_or(Poll::Pending, Poll::Ready));
        async {
            match ended.await {
                0 => Ok(name),
                errno => Err(io::Error::from_raw_os_error(errno)),
            }
        }
    }
}

impl Disk for SimDisk {
    type File = String;
    type Commit = Pin<Box<dyn Future<Output = (Sectors, io::Result<()>)>>>;

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.borrow().files.keys().cloned().collect())
    }

    fn forget_cache(&self, name: &str) -> io::Result<()> {
        let directory = &mut *self.0.borrow_mut();
        let file = directory.files.get_mut(name).ok_or(io::ErrorKind::NotFound)?;
        file.forget_cache();
        file.durable = None;
        Ok(())
    }

    fn claim(&self, claimed: u64) -> Space {
        self.0.borrow_mut().claimed = claimed;
        Space { free: self.0.borrow().free() as u64, claimed }
    }

    fn on_full(&self) {
        if let Some((capacity, reserve)) = &mut self.0.borrow_mut().capacity {
            *capacity += std::mem::take(reserve);
        }
    }

    fn read(&self, name: &str) -> io::Result<impl io::Read> {
        let directory = &mut *self.0.borrow_mut();
        let file = directory.files.get(name).ok_or(io::ErrorKind::NotFound)?;
        directory.files_read.push(name.to_owned());
        let readable = file.bytes[..file.unreadable_from.unwrap_or(file.bytes.len())].to_vec();
        Ok(io::Read::chain(io::Cursor::new(readable), Ending(file.unreadable_from.is_some())))
    }

    fn set_aside(&self) -> io::Result<String> {
        let directory = &mut *self.0.borrow_mut();
        if directory.is_sound() {
            violated(Check::Storage, "what a crash left was taken for damage");
        }
        directory.wipe();
        directory.health = Health::SetAside;
        directory.coverage.hit("damage found");
        Ok("aside".to_owned())
    }

    async fn create(&self, name: &str, _: Usage) -> io::Result<String> {
        self.perform(name, Change::Create).await
    }

    async fn reopen(&self, name: &str, length: u64) -> io::Result<String> {
        self.perform(name, Change::Reopen { length: length as usize }).await
    }

    fn commit(&self, file: &String, offset: u64, sectors: Sectors) -> Self::Commit {
        let change = Change::Write { offset: offset as usize, bytes: sectors.to_vec() };
        let writing = self.perform(file, change);
        Box::pin(async { (sectors, writing.await.map(drop)) })
    }

    async fn write(&self, file: &String, offset: u64, bytes: Vec<u8>) -> io::Result<()> {
        let change = Change::Write { offset: offset as usize, bytes };
        self.perform(file, change).await.map(drop)
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        self.perform(name, Change::Remove).await.map(drop)
    }
}
