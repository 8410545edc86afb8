//! The one register in a shard that is not the machine's. Changes of members and shards are decided
//! in it, by *decrees*: ordered batches that each hold its next version.

use std::sync::Arc;

use crate::base::codec::{Malformed, Put, Reader};

const MAX_TEXT_BYTES: usize = 32 << 10;

/// Of several decrees for one version, the first in the order wins.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Version(u64);

impl Version {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Docket {
    pub version: Version,
    /// The machine is final: all that is applied after the cut that set this is void.
    pub is_sealed: bool,
    /// It means nothing here.
    pub text: Arc<[u8]>,
}

impl Docket {
    pub(super) fn enact(&mut self, decree: Self) {
        if decree.version == self.version.next() && decree.is_sealed >= self.is_sealed {
            *self = decree;
        }
    }

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.put_u64(self.version.0);
        out.push(self.is_sealed.into());
        out.put_bytes(&self.text);
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (version, is_sealed, text) = (reader.u64()?, reader.u8()? != 0, reader.bytes()?);
        let docket = || Self { version: Version(version), is_sealed, text: text.into() };
        (text.len() <= MAX_TEXT_BYTES).then(docket).ok_or(Malformed)
    }
}
