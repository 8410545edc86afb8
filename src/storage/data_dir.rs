//! A replica's data directory: its lock, whose it is, and a folder for each shard.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};

use super::{Allowance, FORMAT, Owner, ReadError};
use crate::lattice::ShardId;

const IDENTITY: &str = "identity";
const RESTORING: &str = "restoring";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    format: u32,
    cluster_name: String,
    members: Vec<u32>,
    replica: u32,
    shards: u16,
}

impl Identity {
    pub fn new(cluster_name: String, members: Vec<u32>, replica: u32, shards: u16) -> Self {
        Self { format: FORMAT, cluster_name, members, replica, shards }
    }

    pub fn owner(&self, shard: ShardId) -> Owner {
        let numbers = [shard.0.into(), self.shards.into(), self.replica]
            .into_iter()
            .chain(self.members.iter().copied());
        let bytes: Vec<u8> =
            numbers.flat_map(u32::to_le_bytes).chain(self.cluster_name.bytes()).collect();
        Owner(xxhash_rust::xxh3::xxh3_64(&bytes))
    }

    fn to_text(&self) -> anyhow::Result<String> {
        let fields = toml::to_string(self)?;
        Ok(format!("{fields}# checksum {:08x}\n", crc32fast::hash(fields.as_bytes())))
    }

    /// `None` if it is damaged.
    fn parse(bytes: &[u8]) -> Option<toml::Table> {
        let (fields, checksum) = str::from_utf8(bytes).ok()?.rsplit_once("# checksum ")?;
        let sound = u32::from_str_radix(checksum.trim_end(), 16).ok()?
            == crc32fast::hash(fields.as_bytes());
        sound.then(|| fields.parse().ok())?
    }

    /// Returns its format.
    fn require(&self, stored: toml::Table) -> anyhow::Result<u32> {
        let format = stored.get("format").and_then(toml::Value::as_integer);
        ReadError::require_format(format.unwrap_or_default() as u32)?;
        let Self { format, cluster_name, members, replica, shards } = stored.try_into()?;
        ensure!(
            cluster_name == self.cluster_name,
            "it belongs to cluster {cluster_name:?}, not {:?}",
            self.cluster_name
        );
        ensure!(
            members == self.members,
            "it belongs to a cluster of replicas {members:?}, not {:?}",
            self.members
        );
        ensure!(replica == self.replica, "it belongs to replica {replica}, not {}", self.replica);
        ensure!(
            shards == self.shards,
            "it holds {shards} shards and the config says {}; to change `shards`, back up with the old \
             value and `larsm restore` with the new one",
            self.shards
        );
        Ok(format)
    }
}

/// Locked for as long as it lives.
pub struct DataDir {
    path: PathBuf,
    identity: Identity,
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
        data.retain(|name| name == IDENTITY || name.to_string_lossy().starts_with("shard-"));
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
        let bytes = match fs::read(self.path.join(IDENTITY)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            read => read?,
        };
        self.is_complete = true;
        match Identity::parse(&bytes) {
            Some(stored) => {
                // First, so that an earlier release refuses the directory and never reads a newer record.
                if self.identity.require(stored)? < FORMAT {
                    self.write(IDENTITY, &self.identity.to_text()?)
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

    /// Creates it if need be.
    pub fn shard_path(&self, shard: ShardId) -> io::Result<PathBuf> {
        let path = self.path.join(format!("shard-{}", shard.0));
        create_durably(&path).map(|()| path)
    }

    /// Records that every shard has its files, so that from now on their absence is damage.
    pub fn mark_complete(&self) -> anyhow::Result<()> {
        if !self.has_identity {
            self.write(IDENTITY, &self.identity.to_text()?)?;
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
