//! One last-writer-wins register: a key, a hash field or a set member, with its stamp.

use std::rc::Rc;

use super::table::{Due, Hasher, Table};
use super::ticks::NEVER;
use crate::lattice::Stamp;

/// What fits beside the stamp in 56 bytes.
const INLINE: usize = 37;
const INLINE_DELETED: u8 = u8::MAX;

/// Cloning is cheap, because a record that a snapshot shares is copied on write.
#[derive(Clone)]
pub struct Record {
    /// Of the winning write. For a key, that is the last write of the *whole* key.
    pub stamp: Stamp,
    body: Body,
}

#[derive(Clone)]
enum Body {
    Inline {
        name_length: u8,
        value_length: u8,
        bytes: [u8; INLINE],
    },
    Shared {
        deleted: bool,
        name_length: u32,
        deadline: u64,
        bytes: Rc<[u8]>,
    },
    /// A large string, left in the batch that brought it. The value follows the name.
    InBatch {
        start: u32,
        name_length: u32,
        end: u32,
        deadline: u64,
        batch: Rc<Vec<u8>>,
    },
    Parts(Rc<Parts>),
}

/// What updates to part of a key have built since it was last written whole.
///
/// Racing first updates of different types are all kept, and `kind` picks the one that shows.
#[derive(Clone, Default)]
pub struct Parts {
    name: Box<[u8]>,
    pub hash: Table,
    pub set: Table,
    pub counter: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    Hash,
    Set,
    Counter,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Hash => "hash",
            Self::Set => "set",
            Self::Counter => "counter",
        }
    }
}

impl Parts {
    pub fn kind(&self) -> Option<Kind> {
        if self.hash.live() > 0 {
            Some(Kind::Hash)
        } else if self.set.live() > 0 {
            Some(Kind::Set)
        } else {
            self.counter.map(|_| Kind::Counter)
        }
    }

    pub fn members(&self, kind: Kind) -> &Table {
        if kind == Kind::Hash { &self.hash } else { &self.set }
    }

    pub fn members_mut(&mut self, kind: Kind) -> &mut Table {
        if kind == Kind::Hash { &mut self.hash } else { &mut self.set }
    }

    fn is_bare(&self) -> bool {
        self.hash.records() + self.set.records() == 0 && self.counter.is_none()
    }
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Deleted,
    String { bytes: &'a [u8], deadline: u64 },
    Parts(&'a Parts),
}

impl<'a> Value<'a> {
    pub fn kind(self) -> Option<Kind> {
        match self {
            Self::Deleted => None,
            Self::String { .. } => Some(Kind::String),
            Self::Parts(parts) => parts.kind(),
        }
    }

    pub fn bytes(self) -> Option<&'a [u8]> {
        if let Self::String { bytes, .. } = self { Some(bytes) } else { None }
    }
}

impl Body {
    #[inline]
    fn new(name: &[u8], value: Option<&[u8]>, deadline: u64) -> Self {
        let tail = value.unwrap_or_default();
        if name.len() + tail.len() <= INLINE && deadline == NEVER {
            let mut bytes = [0; INLINE];
            bytes[..name.len()].copy_from_slice(name);
            bytes[name.len()..][..tail.len()].copy_from_slice(tail);
            let value_length = value.map_or(INLINE_DELETED, |it| it.len() as u8);
            return Self::Inline { name_length: name.len() as u8, value_length, bytes };
        }
        let bytes = joined(name, tail);
        Self::Shared { deleted: value.is_none(), name_length: name.len() as u32, deadline, bytes }
    }
}

/// `Rc` can otherwise be filled only a byte at a time, or from a second copy.
fn joined(head: &[u8], tail: &[u8]) -> Rc<[u8]> {
    let mut bytes = Rc::new_uninit_slice(head.len() + tail.len());
    let place = Rc::get_mut(&mut bytes).expect("it is not shared yet");
    let (front, back) = place.split_at_mut(head.len());
    front.write_copy_of_slice(head);
    back.write_copy_of_slice(tail);
    // SAFETY: its two parts were both just written.
    unsafe { bytes.assume_init() }
}

impl Record {
    /// Stands for a name that has never been written.
    #[inline]
    pub fn unwritten() -> Self {
        Self { stamp: Stamp::ZERO, body: Body::new(b"", None, NEVER) }
    }

    #[inline]
    pub fn name(&self) -> &[u8] {
        match &self.body {
            Body::Inline { name_length, bytes, .. } => &bytes[..usize::from(*name_length)],
            Body::Shared { name_length, bytes, .. } => &bytes[..*name_length as usize],
            Body::InBatch { start, name_length, batch, .. } => {
                &batch[*start as usize..][..*name_length as usize]
            }
            Body::Parts(parts) => &parts.name,
        }
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        match &self.body {
            Body::Inline { value_length: INLINE_DELETED, .. }
            | Body::Shared { deleted: true, .. } => Value::Deleted,
            Body::Inline { name_length, value_length, bytes } => Value::String {
                bytes: &bytes[usize::from(*name_length)..][..usize::from(*value_length)],
                deadline: NEVER,
            },
            Body::Shared { name_length, deadline, bytes, .. } => {
                Value::String { bytes: &bytes[*name_length as usize..], deadline: *deadline }
            }
            Body::InBatch { start, name_length, end, deadline, batch } => Value::String {
                bytes: &batch[(start + name_length) as usize..*end as usize],
                deadline: *deadline,
            },
            Body::Parts(parts) => Value::Parts(parts),
        }
    }

    #[inline]
    pub fn is_live(&self) -> bool {
        self.value().kind().is_some()
    }

    #[inline]
    pub fn deadline(&self) -> u64 {
        match self.body {
            Body::Shared { deadline, .. } | Body::InBatch { deadline, .. } => deadline,
            Body::Inline { .. } | Body::Parts(_) => NEVER,
        }
    }

    /// Brings both ends of the record into the cache.
    #[inline]
    pub fn touch(&self) {
        std::hint::black_box((self.stamp, std::mem::discriminant(&self.body)));
    }

    /// Roughly the memory that it takes, with its share of a table's empty buckets.
    #[inline]
    pub fn footprint(&self) -> usize {
        100 + match &self.body {
            Body::Inline { .. } => 0,
            Body::Shared { bytes, .. } => 16 + bytes.len(),
            Body::InBatch { batch, .. } => 40 + batch.capacity(),
            Body::Parts(parts) => 400 + parts.name.len() + parts.hash.bytes() + parts.set.bytes(),
        }
    }

    /// Writes or deletes the whole value, unless a later write is already there.
    #[inline]
    pub fn write(&mut self, name: &[u8], value: Option<&[u8]>, deadline: u64, stamp: Stamp) {
        if stamp < self.stamp {
            return;
        }
        self.stamp = stamp;
        if let Body::Inline { name_length, value_length, bytes } = &mut self.body
            && usize::from(*name_length) == name.len()
            && let Some(value) = value.filter(|_| deadline == NEVER)
            && let Some(place) = bytes.get_mut(name.len()..name.len() + value.len())
        {
            place.copy_from_slice(value);
            *value_length = value.len() as u8;
        } else if let Body::Shared { deleted: false, deadline: old_deadline, bytes, .. } =
            &mut self.body
            && let Some(value) = value.filter(|value| name.len() + value.len() == bytes.len())
            && let Some(bytes) = Rc::get_mut(bytes)
        {
            bytes[name.len()..].copy_from_slice(value);
            *old_deadline = deadline;
        } else {
            self.body = Body::new(name, value, value.map_or(NEVER, |_| deadline));
        }
    }

    /// As `write`, for a name and a value that lie side by side in `batch`.
    pub fn write_in(
        &mut self,
        batch: &Rc<Vec<u8>>,
        name: &[u8],
        value: &[u8],
        deadline: u64,
        stamp: Stamp,
    ) {
        if stamp >= self.stamp {
            let start = (name.as_ptr().addr() - batch.as_ptr().addr()) as u32;
            let (name_length, end) = (name.len() as u32, start + (name.len() + value.len()) as u32);
            let body = Body::InBatch { start, name_length, end, deadline, batch: Rc::clone(batch) };
            *self = Self { stamp, body };
        }
    }

    /// The parts, which start empty if the value was deleted or has expired.
    pub fn parts_mut(&mut self, name: &[u8]) -> &mut Parts {
        if !matches!(self.body, Body::Parts(_)) {
            self.body = Body::Parts(Rc::new(Parts { name: name.into(), ..Parts::default() }));
        }
        match &mut self.body {
            Body::Parts(parts) => Rc::make_mut(parts),
            _ => unreachable!("it was just made so"),
        }
    }

    /// When a sweep will next have work to do here.
    #[inline]
    pub fn due(&self) -> Due {
        match self.value() {
            Value::String { deadline, .. } => Due { deadline, ..Due::NEVER },
            Value::Parts(parts) if !parts.is_bare() => parts.hash.due().min(parts.set.due()),
            _ => Due { tombstone: self.stamp.time, ..Due::NEVER },
        }
    }

    /// Leaves a tombstone with the value's own stamp, which defeats no write that it had not.
    pub fn expire(&mut self) {
        self.body = Body::new(self.name(), None, NEVER);
    }

    /// Frees the tombstones up to a logical time, and says whether the record itself must stay.
    pub fn sweep(&mut self, hasher: Hasher, reached: u64, budget: &mut usize) -> bool {
        if self.due().tombstone > reached {
            return true;
        }
        let Body::Parts(parts) = &mut self.body else { return false };
        let parts = Rc::make_mut(parts);
        parts.hash.sweep(hasher, reached, budget);
        parts.set.sweep(hasher, reached, budget);
        !(parts.is_bare() && self.stamp.time <= reached)
    }
}

const _: () = assert!(size_of::<Record>() == 56);
