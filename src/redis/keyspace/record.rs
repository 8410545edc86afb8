//! One key with its value, its deadline and its stamp.

use std::rc::Rc;

use super::legacy::Legacy;
use super::ticks::NEVER;
use super::values::{Collection, Kind, Members};
use crate::base::bytes::is_same;
use crate::base::rules::Rule;
use crate::base::unshared;
use crate::lattice::Stamp;

/// What fits beside the stamp in 56 bytes.
const INLINE: usize = 37;
const INLINE_DELETED: u8 = u8::MAX;
/// From this size on, a string that is changed in part gets a buffer that can grow.
const GROWING_BYTES: usize = 512;

/// Cloning is cheap, because a record that a snapshot shares is copied on write.
#[derive(Clone)]
pub struct Record {
    /// Of the last write. One of an ordered write only dates it, and defeats nothing.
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
    /// A string in the batch that brought it, or in a buffer of its own. The value follows the name.
    InBuffer {
        start: u32,
        name_length: u32,
        end: u32,
        deadline: u64,
        buffer: Rc<Vec<u8>>,
    },
    Members {
        kind: Kind,
        deadline: u64,
        name: Rc<[u8]>,
        members: Rc<Members>,
    },
    Collection {
        deadline: u64,
        name: Rc<[u8]>,
        collection: Rc<Collection>,
    },
    /// As the two above, with one allocation less.
    ShortMembers {
        kind: Kind,
        deadline: u64,
        name: ShortName,
        members: Rc<Members>,
    },
    ShortCollection {
        deadline: u64,
        name: ShortName,
        collection: Rc<Collection>,
    },
    Counter {
        counter: Counter,
        name: Rc<[u8]>,
    },
    Legacy {
        name: Rc<[u8]>,
        parts: Rc<Legacy>,
    },
}

#[derive(Clone, Copy, Default)]
struct ShortName {
    length: u8,
    bytes: [u8; 21],
}

impl ShortName {
    fn new(name: &[u8]) -> Option<Self> {
        let mut short = Self { length: name.len() as u8, ..Self::default() };
        short.bytes.get_mut(..name.len())?.copy_from_slice(name);
        Some(short)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counter {
    pub sum: i64,
    /// How many adds it has had, which WATCH compares.
    pub adds: u64,
}

impl Counter {
    /// Wrapping is the only rule for overflow that gives one result in every order.
    pub fn add(&mut self, delta: i64) {
        *self = Self { sum: self.sum.wrapping_add(delta), adds: self.adds.wrapping_add(1) };
    }
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Missing,
    String(&'a [u8]),
    Members(Kind, &'a Rc<Members>),
    Collection(&'a Rc<Collection>),
    Counter(Counter),
    Legacy(&'a Rc<Legacy>),
}

impl Value<'_> {
    #[inline]
    pub fn kind(self) -> Option<Kind> {
        match self {
            Self::Missing => None,
            Self::String(_) => Some(Kind::String),
            Self::Members(kind, members) => (!members.is_empty()).then_some(kind),
            Self::Collection(collection) => Some(collection.kind()),
            Self::Counter(_) => Some(Kind::Counter),
            Self::Legacy(parts) => parts.kind(),
        }
    }

    /// Roughly the memory that it takes. It is the same on every replica.
    pub fn bytes(self) -> usize {
        match self {
            Self::Missing | Self::Counter(_) => 0,
            Self::String(bytes) => bytes.len(),
            Self::Members(_, members) => members.bytes(),
            Self::Collection(collection) => collection.bytes(),
            Self::Legacy(parts) => parts.bytes(),
        }
    }
}

/// The lowest logical time among some tombstones, and the earliest deadline among some values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Due {
    pub tombstone: u64,
    pub deadline: u64,
}

impl Due {
    pub const NEVER: Self = Self { tombstone: u64::MAX, deadline: u64::MAX };

    #[inline]
    pub fn min(self, other: Self) -> Self {
        Self {
            tombstone: self.tombstone.min(other.tombstone),
            deadline: self.deadline.min(other.deadline),
        }
    }
}

impl Default for Due {
    fn default() -> Self {
        Self::NEVER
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

    #[inline(always)]
    pub fn name(&self) -> &[u8] {
        match &self.body {
            Body::Inline { name_length, bytes, .. } => &bytes[..usize::from(*name_length)],
            Body::Shared { name_length, bytes, .. } => &bytes[..*name_length as usize],
            Body::InBuffer { start, name_length, buffer, .. } => {
                &buffer[*start as usize..][..*name_length as usize]
            }
            Body::ShortMembers { name, .. } | Body::ShortCollection { name, .. } => {
                &name.bytes[..usize::from(name.length)]
            }
            Body::Members { name, .. }
            | Body::Collection { name, .. }
            | Body::Counter { name, .. }
            | Body::Legacy { name, .. } => name,
        }
    }

    #[inline(always)]
    pub fn is_named(&self, name: &[u8]) -> bool {
        is_same(self.name(), name)
    }

    #[inline(always)]
    pub fn value(&self) -> Value<'_> {
        match &self.body {
            Body::Inline { value_length: INLINE_DELETED, .. }
            | Body::Shared { deleted: true, .. } => Value::Missing,
            Body::Inline { name_length, value_length, bytes } => {
                Value::String(&bytes[usize::from(*name_length)..][..usize::from(*value_length)])
            }
            Body::Shared { name_length, bytes, .. } => {
                Value::String(&bytes[*name_length as usize..])
            }
            Body::InBuffer { start, name_length, end, buffer, .. } => {
                Value::String(&buffer[(start + name_length) as usize..*end as usize])
            }
            Body::Members { kind, members, .. } | Body::ShortMembers { kind, members, .. } => {
                Value::Members(*kind, members)
            }
            Body::Collection { collection, .. } | Body::ShortCollection { collection, .. } => {
                Value::Collection(collection)
            }
            Body::Counter { counter, .. } => Value::Counter(*counter),
            Body::Legacy { parts, .. } => Value::Legacy(parts),
        }
    }

    #[inline(always)]
    pub fn is_live(&self) -> bool {
        self.value().kind().is_some()
    }

    #[inline]
    pub fn deadline(&self) -> u64 {
        match self.body {
            Body::Shared { deadline, .. }
            | Body::InBuffer { deadline, .. }
            | Body::Members { deadline, .. }
            | Body::ShortMembers { deadline, .. }
            | Body::ShortCollection { deadline, .. }
            | Body::Collection { deadline, .. } => deadline,
            Body::Inline { .. } | Body::Counter { .. } | Body::Legacy { .. } => NEVER,
        }
    }

    /// Whether its last write was ordered. A plain write that is applied later is then later in
    /// the order too, whatever its stamp, so such a record needs no tombstone.
    #[inline]
    pub fn is_ordered(&self) -> bool {
        self.stamp == Stamp::last_at(self.stamp.time)
    }

    /// Whether a plain write with this stamp replaces it.
    #[inline]
    pub fn yields_to(&self, stamp: Stamp) -> bool {
        stamp >= self.stamp || self.is_ordered() && Rule::O6.holds()
    }

    /// Brings both ends of the record into the cache.
    #[inline]
    pub fn touch(&self) {
        std::hint::black_box((self.stamp, std::mem::discriminant(&self.body)));
    }

    /// Roughly the memory that it takes, with its share of a table's empty buckets.
    #[inline(always)]
    pub fn footprint(&self) -> usize {
        100 + match &self.body {
            Body::Inline { .. } => 0,
            Body::Shared { bytes, .. } | Body::Counter { name: bytes, .. } => 16 + bytes.len(),
            Body::InBuffer { buffer, .. } => 40 + buffer.capacity(),
            Body::Members { name, members, .. } => 72 + name.len() + members.bytes(),
            Body::Collection { name, collection, .. } => 96 + name.len() + collection.bytes(),
            Body::ShortMembers { members, .. } => 56 + members.bytes(),
            Body::ShortCollection { collection, .. } => 80 + collection.bytes(),
            Body::Legacy { name, parts } => 400 + name.len() + parts.bytes(),
        }
    }

    /// When a sweep will next have work to do here.
    #[inline]
    pub fn due(&self) -> Due {
        match self.value() {
            Value::Missing => Due { tombstone: self.stamp.time, ..Due::NEVER },
            _ => Due { deadline: self.deadline(), ..Due::NEVER },
        }
    }

    /// Makes it a string, or with `None` a tombstone.
    #[inline]
    pub fn set_string(&mut self, name: &[u8], value: Option<&[u8]>, deadline: u64) {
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

    /// As `set_string`, for a name and a value that lie side by side in `batch`.
    pub fn set_string_in(&mut self, batch: &Rc<Vec<u8>>, name: &[u8], value: &[u8], deadline: u64) {
        let start = (name.as_ptr().addr() - batch.as_ptr().addr()) as u32;
        let (name_length, end) = (name.len() as u32, start + (name.len() + value.len()) as u32);
        self.body = Body::InBuffer { start, name_length, end, deadline, buffer: Rc::clone(batch) };
    }

    /// Overwrites part of a string, which is padded with zeros as far as need be.
    pub fn splice_string(&mut self, name: &[u8], offset: usize, part: &[u8]) {
        let deadline = self.deadline();
        let mut bytes = match &mut self.body {
            Body::InBuffer { start: 0, buffer, .. } if Rc::strong_count(buffer) == 1 => {
                std::mem::take(Rc::make_mut(buffer))
            }
            _ => [name, if let Value::String(old) = self.value() { old } else { b"" }].concat(),
        };
        let place = name.len() + offset..name.len() + offset + part.len();
        if place.end > bytes.capacity() {
            bytes.reserve_exact(place.end + bytes.len() / 4 - bytes.len());
        }
        bytes.resize(place.end.max(bytes.len()), 0);
        bytes[place].copy_from_slice(part);
        let (name_length, end) = (name.len() as u32, bytes.len() as u32);
        self.body = match bytes.len() {
            ..GROWING_BYTES => Body::new(name, Some(&bytes[name.len()..]), deadline),
            _ => Body::InBuffer { start: 0, name_length, end, deadline, buffer: Rc::new(bytes) },
        };
    }

    /// Makes it a copy of any value.
    pub fn set(&mut self, name: &[u8], value: Value<'_>, deadline: u64) {
        self.body = match value {
            Value::Missing => return self.set_string(name, None, NEVER),
            Value::String(bytes) => return self.set_string(name, Some(bytes), deadline),
            Value::Members(kind, members) => {
                let members = Rc::clone(members);
                match ShortName::new(name) {
                    Some(name) => Body::ShortMembers { kind, deadline, name, members },
                    None => Body::Members { kind, deadline, name: name.into(), members },
                }
            }
            Value::Collection(collection) => {
                let collection = Rc::clone(collection);
                match ShortName::new(name) {
                    Some(name) => Body::ShortCollection { deadline, name, collection },
                    None => Body::Collection { deadline, name: name.into(), collection },
                }
            }
            Value::Counter(counter) => Body::Counter { counter, name: name.into() },
            Value::Legacy(parts) => Body::Legacy { name: name.into(), parts: Rc::clone(parts) },
        };
    }

    /// A counter takes none.
    pub fn set_deadline(&mut self, new: u64) {
        match &mut self.body {
            Body::Shared { deadline, .. }
            | Body::InBuffer { deadline, .. }
            | Body::Members { deadline, .. }
            | Body::ShortMembers { deadline, .. }
            | Body::ShortCollection { deadline, .. }
            | Body::Collection { deadline, .. } => *deadline = new,
            _ => {
                if let Value::String(bytes) = self.value() {
                    self.body = Body::new(self.name(), Some(bytes), new);
                }
            }
        }
    }

    #[inline]
    pub fn members_mut(&mut self) -> Option<&mut Members> {
        if let Body::Members { members, .. } | Body::ShortMembers { members, .. } = &mut self.body {
            Some(unshared(members))
        } else {
            None
        }
    }

    #[inline]
    pub fn collection_mut(&mut self) -> Option<&mut Rc<Collection>> {
        if let Body::Collection { collection, .. } | Body::ShortCollection { collection, .. } =
            &mut self.body
        {
            Some(collection)
        } else {
            None
        }
    }

    pub fn counter_mut(&mut self) -> Option<&mut Counter> {
        if let Body::Counter { counter, .. } = &mut self.body { Some(counter) } else { None }
    }

    /// The parts start empty if the value was deleted or has expired.
    pub fn edit_legacy(&mut self, name: &[u8], edit: impl FnOnce(&mut Legacy)) {
        if !matches!(self.body, Body::Legacy { .. }) {
            self.set(name, Value::Legacy(&Rc::default()), NEVER);
        }
        if let Body::Legacy { parts, .. } = &mut self.body {
            edit(Rc::make_mut(parts));
        }
    }

    /// Leaves a tombstone with the value's own stamp, which defeats no write that it had not.
    pub fn expire(&mut self) {
        self.body = Body::new(self.name(), None, NEVER);
    }
}

const _: () = assert!(size_of::<Record>() == 56);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_collection_keeps_a_name_of_any_length_and_its_deadline() {
        let (members, list) = (Rc::default(), Rc::new(Collection::empty(Kind::List)));
        for name in (0..300).map(|length| vec![7; length]) {
            for value in [Value::Members(Kind::Hash, &members), Value::Collection(&list)] {
                let mut record = Record::unwritten();
                record.set(&name, value, 1);
                record.set_deadline(2);
                assert_eq!((record.name(), record.deadline()), (&name[..], 2));
                assert_ne!(record.members_mut().is_some(), record.collection_mut().is_some());
            }
        }
    }
}
