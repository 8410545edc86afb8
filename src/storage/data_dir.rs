//! A replica's data directory: its lock, whose it is, its roster, and a folder for each shard.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};

use super::identity::Identity;
use super::{Allowance, FORMAT};
use crate::lattice::ShardId;
use crate::membership::{Folder, Record};

const IDENTITY: &str = "identity";
const ROSTER: &str = "roster";
const DAMAGED_ROSTER: &str = "roster.damaged";
const RESTORING: &str = "restoring";
const SHARD: &str = "shard-";
/// The shards of the first shard count lie at the top, and those of later ones in such a folder.
const LAYOUT: &str = "layout-";

fn with_checksum(text: &str) -> String {
    format!("{text}# checksum {:08x}\n", crc32fast::hash(text.as_bytes()))
}

/// `None` if it is damaged.
fn checked(bytes: &[u8]) -> Option<&str> {
    let (text, checksum) = str::from_utf8(bytes).ok()?.rsplit_once("# checksum ")?;
    let is_sound =
        u32::from_str_radix(checksum.trim_end(), 16).ok()? == crc32fast::hash(text.as_bytes());
    is_sound.then_some(text)
}

fn number_after(prefix: &str, path: &Path) -> Option<u32> {
    path.file_name()?.to_str()?.strip_prefix(prefix)?.parse().ok()
}

/// Locked for as long as it lives.
pub struct DataDir {
    path: PathBuf,
    identity: Identity,
    /// As it was when the directory was opened.
    record: Option<Record>,
    /// Whether every shard has been given its files.
    is_complete: bool,
    /// Whether the identity file is as it should be. On a full disk, writing it costs reserve.
    has_identity: bool,
    allowance: Arc<Allowance>,
    lock: File,
}

impl Drop for DataDir {
    fn drop(&mut self) {
        self.allowance.stop();
    }
}

impl DataDir {
    pub fn open(path: &Path, identity: Identity) -> anyhow::Result<Self> {
        let mut dir = Self::lock(path, identity)?;
        dir.check().with_context(|| format!("cannot use the data directory {}", path.display()))?;
        Ok(dir)
    }

    /// Opens a directory that holds no data, or only what an interrupted restore left.
    pub fn open_for_restore(path: &Path, identity: Identity) -> anyhow::Result<Self> {
        let dir = Self::lock(path, identity)?;
        let mut data = fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name()))
            .collect::<io::Result<Vec<_>>>()?;
        let is_folder = |name: &str| name.starts_with(SHARD) || name.starts_with(LAYOUT);
        data.retain(|name| {
            name == IDENTITY || name == ROSTER || is_folder(&name.to_string_lossy())
        });
        ensure!(
            data.is_empty() || path.join(RESTORING).exists(),
            "{} already holds data; move it away, or restore into another directory",
            path.display()
        );
        dir.write(RESTORING, "")?;
        for path in data.iter().map(|name| path.join(name)) {
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
        }
        Ok(dir)
    }

    /// Lets another replica open it while this value is still shared. Nothing may write after this.
    pub fn unlock(&self) {
        self.allowance.stop();
        // Closing the file releases the lock in any case.
        let _ = self.lock.unlock();
    }

    fn lock(path: &Path, identity: Identity) -> anyhow::Result<Self> {
        // glommio cannot open a directory by a relative path.
        let path = &std::path::absolute(path)?;
        let lock = create_durably(path)
            .and_then(|()| File::create(path.join("lock")))
            .with_context(|| {
                format!(
                    "cannot write to the data directory {}; change its owner, or data_dir",
                    path.display()
                )
            })?;
        match lock.try_lock() {
            Ok(()) => {
                let (path, allowance) = (path.to_owned(), Allowance::watch(path.to_owned())?);
                Ok(Self {
                    path,
                    identity,
                    record: None,
                    is_complete: false,
                    has_identity: false,
                    allowance,
                    lock,
                })
            }
            Err(TryLockError::WouldBlock) => bail!(
                "the data directory {} is locked by another larsm; stop that one, or give each replica its own",
                path.display()
            ),
            Err(TryLockError::Error(error)) => {
                Err(error).context(format!("cannot lock {}", path.display()))
            }
        }
    }

    fn check(&mut self) -> anyhow::Result<()> {
        ensure!(
            !self.path.join(RESTORING).exists(),
            "a restore into it was interrupted; run `larsm restore` again"
        );
        self.check_identity()?;
        self.check_roster()
    }

    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        match fs::read(self.path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    fn check_roster(&mut self) -> anyhow::Result<()> {
        let bytes = self.read(ROSTER)?;
        let text = bytes.as_deref().and_then(checked);
        self.record = text.and_then(|it| serde_json::from_str(it).ok()).filter(Record::is_sound);
        if let Some(Record { id, .. }) = self.record {
            ensure!(
                id == self.identity.replica(),
                "it belongs to replica {id}, not {}",
                self.identity.replica()
            );
            // It is written only once every shard has its files.
            self.is_complete = true;
            return Ok(());
        }
        ensure!(
            self.shard_paths_outside(Folder::default())?.is_empty(),
            "its `{ROSTER}` file is missing or damaged; empty the directory to copy the data from the peers"
        );
        if bytes.is_some() {
            fs::rename(self.path.join(ROSTER), self.path.join(DAMAGED_ROSTER))?;
            tracing::warn!(
                "the roster file is damaged, and will be written again; it is now `{DAMAGED_ROSTER}`"
            );
        }
        Ok(())
    }

    fn check_identity(&mut self) -> anyhow::Result<()> {
        let Some(bytes) = self.read(IDENTITY)? else { return Ok(()) };
        self.is_complete = true;
        match checked(&bytes).and_then(|it| it.parse().ok()) {
            Some(stored) => {
                // First, so that an earlier release refuses the directory and never reads a newer record.
                if self.identity.adopt(stored)? < FORMAT {
                    self.store_identity()
                        .with_context(|| format!("cannot move it to format {FORMAT}"))?;
                    tracing::info!("the data directory is now in format {FORMAT}");
                }
                self.has_identity = true;
            }
            // Each shard's manifest says whose it is too.
            None => tracing::warn!("the identity file is damaged, and will be written again"),
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn allowance(&self) -> &Arc<Allowance> {
        &self.allowance
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub fn record(&self) -> Option<&Record> {
        self.record.as_ref()
    }

    pub fn store_record(&self, record: &Record) -> anyhow::Result<()> {
        self.write(ROSTER, &with_checksum(&(serde_json::to_string(record)? + "\n")))
    }

    fn store_identity(&self) -> anyhow::Result<()> {
        self.write(IDENTITY, &with_checksum(&toml::to_string(&self.identity)?))
    }

    pub fn shard_path(&self, folder: Folder, shard: ShardId) -> PathBuf {
        let mut path = self.path.clone();
        path.extend((folder != Folder::default()).then(|| format!("{LAYOUT}{}", folder.0)));
        path.push(format!("{SHARD}{}", shard.0));
        path
    }

    /// What holds the shards of every other shard count, earlier or abandoned.
    pub fn shard_paths_outside(&self, kept: Folder) -> io::Result<Vec<PathBuf>> {
        let mut paths =
            fs::read_dir(&self.path)?.map(|it| Ok(it?.path())).collect::<io::Result<Vec<_>>>()?;
        paths.retain(|path| {
            let folder = number_after(LAYOUT, path).or(number_after(SHARD, path).map(|_| 0));
            folder.is_some_and(|it| Folder(it) != kept)
        });
        Ok(paths)
    }

    /// Records that every shard has its files, so that from now on their absence is damage.
    pub fn mark_complete(&self) -> anyhow::Result<()> {
        if !self.has_identity {
            self.store_identity()?;
        }
        if self.path.join(RESTORING).exists() {
            fs::remove_file(self.path.join(RESTORING))?;
            File::open(&self.path)?.sync_all()?;
        }
        Ok(())
    }

    fn write(&self, name: &str, text: &str) -> anyhow::Result<()> {
        let write = || {
            let draft = self.path.join(format!("{name}.new"));
            let mut file = File::create(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            fs::rename(draft, self.path.join(name))?;
            File::open(&self.path)?.sync_all()
        };
        let written = write().or_else(|error| match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                self.allowance.free_slice();
                write()
            }
            _ => Err(error),
        });
        written.with_context(|| format!("cannot write {}", self.path.join(name).display()))
    }
}

/// Creates a directory and any missing parents, so that all of them survive a power cut.
pub fn create_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    File::open(parent)?.sync_all()
}
