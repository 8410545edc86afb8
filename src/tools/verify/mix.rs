//! The data types, and which writes race on each.

use super::model::{SLOTS, Ttl, When, Write};

/// So few of a key's turns append that its number never overflows.
const TURNS_PER_APPEND: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DataType {
    /// Plain SET and DEL
    String,
    /// COUNTER.ADD and DEL
    Counter,
    /// SADD, SREM, SPOP, EXPIRE and DEL
    Set,
    /// HSET, HDEL, HINCRBY, EXPIRE and DEL
    Hash,
    /// INCR, APPEND, conditional SETs, GETDEL and EXPIRE, against plain SET
    Number,
    /// SET NX and plain SET of strings that expire within milliseconds
    Lease,
    /// MULTI, WATCH, MSET and RENAME on three keys, against plain SET
    Transaction,
}

impl DataType {
    pub const ALL: [Self; 7] = [
        Self::String,
        Self::Counter,
        Self::Set,
        Self::Hash,
        Self::Number,
        Self::Lease,
        Self::Transaction,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Counter => "counter",
            Self::Set => "set",
            Self::Hash => "hash",
            Self::Number => "number",
            Self::Lease => "lease",
            Self::Transaction => "transaction",
        }
    }

    /// `turn` is positive and new to the key, so that a read names the write that it saw.
    pub fn random_write(self, turn: u64, rng: &mut fastrand::Rng) -> Write {
        // Far enough apart that increments seldom lead from one to another.
        let value = 1000 * turn;
        let has_slots = matches!(self, Self::Set | Self::Hash | Self::Transaction);
        let slot = if has_slots { rng.usize(..SLOTS) } else { 0 };
        let set = |when, ttl| Write::Set { slot, value, when, ttl };
        match (self, rng.u8(..20)) {
            (Self::Number, _) if turn.is_multiple_of(TURNS_PER_APPEND) => {
                Write::Append(rng.u64(1..10))
            }
            (Self::Transaction, 0..2) => Write::DeleteEach,
            (_, 0..2) | (Self::String | Self::Counter, 2..4) => Write::Delete,
            (Self::String, _) => Write::plain_set(slot, value),
            (Self::Counter, _) => Write::Add(rng.u64(1..1000)),

            (Self::Set | Self::Hash | Self::Number, 2) => Write::Expire(Ttl::Long),
            (Self::Set | Self::Hash | Self::Number | Self::Lease, 3) => Write::Expire(Ttl::None),
            (Self::Set | Self::Hash, 4..8) => Write::Put { slot, value: 0 },
            (Self::Set, 8..10) => Write::Fill(1),
            (Self::Set, 10..13) => Write::Pop { slot },
            (Self::Set, _) => Write::Put { slot, value: 1 },
            (Self::Hash, 8..10) => Write::Fill(value),
            (Self::Hash, 10..14) => Write::Increment { slot, delta: rng.u64(1..10) },
            (Self::Hash, _) => Write::Put { slot, value },

            (Self::Number | Self::Lease | Self::Transaction, 4..8) => Write::plain_set(slot, value),
            (Self::Number | Self::Lease, 8) => Write::Take,
            (Self::Number, 9) => set(When::Always, Ttl::Long),
            (Self::Number, 10..13) => set(When::Absent, Ttl::None),
            (Self::Number, 13) => set(When::Present, Ttl::None),
            (Self::Number, 14) => Write::Swap(value),
            (Self::Number, _) => Write::Increment { slot, delta: rng.u64(1..4) },

            (Self::Lease, 2) => Write::Expire(Ttl::Short),
            (Self::Lease, 9..14) => set(When::Always, Ttl::Short),
            (Self::Lease, _) => set(When::Absent, Ttl::Short),

            (Self::Transaction, 2..4) => Write::Rename { slot },
            (Self::Transaction, 8..10) => Write::SetEach(value),
            (Self::Transaction, 10) => Write::Increment { slot, delta: 1 },
            (Self::Transaction, 11..15) => Write::Transact { slot, number: value },
            // The client fills in what it sees.
            (Self::Transaction, _) => Write::CompareAndSet { slot, seen: 0, value },
        }
    }
}
