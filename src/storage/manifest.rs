//! The manifest: one sector, rewritten in place, that says which files make up a shard.

use std::io::Read;

use super::sectors::{Generation, Group, SECTOR};
use super::{FORMAT, ReadError, read_up_to};
use crate::base::codec::{Put, Reader};

pub const NAME: &str = "manifest";
const MAGIC: &[u8; 8] = b"larsmMAN";

/// A digest of the cluster, replica and shard that some files belong to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub owner: Owner,
    /// The shard is this snapshot, then every log from the same generation up to `log`.
    pub snapshot: Generation,
    pub log: Generation,
    /// The logs reach at least this far, so an earlier end is damage however clean it looks.
    pub synced: Group,
}

impl Manifest {
    pub fn encode(&self) -> Vec<u8> {
        let mut sector = MAGIC.to_vec();
        sector.put_u32(FORMAT);
        [self.owner.0, self.snapshot.0, self.log.0, self.synced.0]
            .into_iter()
            .for_each(|it| sector.put_u64(it));
        sector.resize(SECTOR - 4, 0);
        sector.put_u32(crc32fast::hash(&sector));
        sector
    }

    /// `None` if its first write never finished.
    pub fn read(mut input: impl Read) -> Result<Option<Self>, ReadError> {
        let mut sector = Vec::new();
        let is_whole = read_up_to(&mut input, SECTOR, &mut sector)?;
        if !is_whole || sector.iter().all(|&byte| byte == 0) {
            return Ok(None);
        }
        let mut whole = Reader(&sector);
        let mut fields = Reader(whole.take(SECTOR - 4)?);
        if whole.u32()? != crc32fast::hash(fields.0) || fields.array()? != *MAGIC {
            return Err(ReadError::damaged("its checksum fails"));
        }
        ReadError::require_format(fields.u32()?)?;
        let (owner, snapshot) = (Owner(fields.u64()?), Generation(fields.u64()?));
        Ok(Some(Self {
            owner,
            snapshot,
            log: Generation(fields.u64()?),
            synced: Group(fields.u64()?),
        }))
    }
}
