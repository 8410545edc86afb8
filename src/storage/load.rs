//! Opening a shard: rebuild its replica from the files, or find that they are absent or damaged.

use std::io;
use std::rc::Rc;

use super::blocks::BlockReader;
use super::draft::SNAPSHOT_MAGIC;
use super::journal::Journal;
use super::manifest::{self, Manifest, Owner};
use super::sectors::{self, Generation, SECTOR};
use super::{Disk, ReadError};
use crate::base::rules::Rule;
use crate::replica::{Loader, Replica, StateMachine};

#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    State,
    /// The replica starts without state, and gets it back from its peers.
    Damage {
        cause: String,
        moved_to: String,
    },
}

/// Opens a shard's directory. `blank` makes the replica to start from. `expected` says that the
/// shard has been opened before, so that finding nothing is damage too.
pub async fn open<D: Disk, M: StateMachine, T>(
    disk: Rc<D>,
    owner: Owner,
    min_log_bytes: u64,
    expected: bool,
    mut blank: impl FnMut() -> Replica<M, T>,
) -> Result<(Replica<M, T>, Journal<D>, Found), ReadError> {
    let mut journal = Journal::new(Rc::clone(&disk), owner, min_log_bytes);
    let loaded = match read_manifest(&*disk, expected) {
        Ok(Some(manifest)) if manifest.owner != owner => {
            return Err(ReadError::Refused(
                "it belongs to another cluster, replica or shard".to_owned(),
            ));
        }
        Ok(Some(manifest)) => replay(&*disk, manifest, blank(), &mut journal),
        Ok(None) => return Ok((blank(), journal, Found::Nothing)),
        Err(error) => Err(error),
    };
    match loaded {
        Ok((replica, length)) => {
            for name in disk.list()?.into_iter().filter(|name| is_leftover(name, &journal.stored)) {
                disk.remove(&name).await?;
            }
            journal.manifest_file = Some(disk.reopen(manifest::NAME, SECTOR as u64).await?);
            let file = disk.reopen(&journal.generation.log_name(), length).await?;
            journal.appender.resume(file, length);
            Ok((replica, journal, Found::State))
        }
        Err(ReadError::Damaged(cause)) => {
            let replica = blank().having_lost_state();
            if replica.settings().peers().is_empty() {
                let advice = "a cluster of one has no peer to repair it from, so restore a backup";
                return Err(ReadError::Refused(format!("{cause}; {advice}")));
            }
            let found = Found::Damage { cause, moved_to: disk.set_aside()? };
            Ok((replica, Journal::new(disk, owner, min_log_bytes), found))
        }
        Err(error) => Err(error),
    }
}

fn read_medium(disk: &impl Disk, name: &str) -> io::Result<impl io::Read> {
    if Rule::ReplayTheMedium.holds() {
        disk.forget_cache(name)?;
    }
    disk.read(name)
}

fn read_manifest(disk: &impl Disk, expected: bool) -> Result<Option<Manifest>, ReadError> {
    let name = manifest::NAME;
    naming(name, || {
        let manifest = match read_medium(disk, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            input => Manifest::read(input?)?,
        };
        if manifest.is_none() && expected {
            return Err(ReadError::damaged("it is missing, empty or cut short"));
        }
        Ok(manifest)
    })
}

/// Puts a file's name into whatever goes wrong while it is read.
fn naming<R>(name: &str, read: impl FnOnce() -> Result<R, ReadError>) -> Result<R, ReadError> {
    read().map_err(|error| match error {
        ReadError::Damaged(cause) => ReadError::Damaged(format!("{name} is damaged: {cause}")),
        ReadError::Refused(cause) => ReadError::Refused(format!("{name}: {cause}")),
        ReadError::Io(error) if error.kind() == io::ErrorKind::NotFound => {
            ReadError::Damaged(format!("{name} is missing"))
        }
        // What the disk or the file system says of a part that it cannot give back.
        ReadError::Io(error)
            if matches!(error.raw_os_error(), Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG)) =>
        {
            ReadError::Damaged(format!("{name} is damaged: {error}"))
        }
        ReadError::Io(error) => io::Error::new(error.kind(), format!("{name}: {error}")).into(),
    })
}

/// Also returns the length of the last log without its torn tail.
fn replay<D: Disk, M: StateMachine, T>(
    disk: &D,
    manifest: Manifest,
    blank: Replica<M, T>,
    journal: &mut Journal<D>,
) -> Result<(Replica<M, T>, u64), ReadError> {
    let mut loader = Loader::new(blank);
    let name = manifest.snapshot.snapshot_name();
    journal.budget.snapshot_bytes = naming(&name, || {
        let (mut blocks, generation) =
            BlockReader::start(SNAPSHOT_MAGIC, read_medium(disk, &name)?)?;
        if generation != manifest.snapshot.0 {
            return Err(ReadError::damaged("it is another generation's"));
        }
        while let Some(chunk) = blocks.next_block()? {
            loader.chunk(chunk)?;
        }
        Ok(blocks.bytes_read)
    })?;
    let (mut last, mut length) = (None, 0);
    for log in (manifest.snapshot.0..=manifest.log.0).map(Generation) {
        let name = log.log_name();
        length = naming(&name, || {
            let length = sectors::read(read_medium(disk, &name)?, log, &mut last, |records| {
                Ok(loader.records(records)?)
            })?;
            if length == 0 || log == manifest.log && last < Some(manifest.synced) {
                return Err(ReadError::damaged("it ends before a write that was synced"));
            }
            Ok(length)
        })?;
        journal.budget.log_bytes += length;
    }
    (journal.stored, journal.wanted) = (manifest, manifest);
    (journal.generation, journal.group) = (manifest.log, last.unwrap_or_default());
    Ok((naming(&manifest.log.log_name(), || Ok(loader.finish()?))?, length))
}

/// Whether a file is one of ours that the manifest does not name.
fn is_leftover(name: &str, manifest: &Manifest) -> bool {
    let generation = |prefix| {
        name.strip_prefix(prefix).and_then(|digits: &str| digits.parse().ok()).map(Generation)
    };
    generation("snapshot-").is_some_and(|it| it != manifest.snapshot)
        || generation("log-").is_some_and(|it| !(manifest.snapshot..=manifest.log).contains(&it))
}
