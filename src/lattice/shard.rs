//! Where a key lives: its Redis Cluster slot, and the shard that holds the slot.

pub const SLOTS: usize = 16384;
pub const MAX_SHARDS: u16 = 256;

/// One of the independent GLA_Δ instances. Each holds a contiguous range of slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub u16);

impl ShardId {
    #[inline]
    pub fn of_key(key: &[u8], shards: u16) -> Self {
        if shards == 1 { Self(0) } else { Self::of_slot(slot_of(key), shards) }
    }

    #[inline]
    pub fn of_slot(slot: usize, shards: u16) -> Self {
        Self((slot * usize::from(shards) / SLOTS) as u16)
    }

    pub fn get(self) -> usize {
        usize::from(self.0)
    }
}

/// Only the first `{hash tag}` counts, if there is one and it is not empty.
pub fn slot_of(key: &[u8]) -> usize {
    let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let inside = &key[open + 1..];
        inside.iter().position(|&byte| byte == b'}').map(|close| &inside[..close])
    });
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    usize::from(crc16::State::<crc16::XMODEM>::calculate(hashed)) % SLOTS
}
