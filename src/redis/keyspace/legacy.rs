//! A key of format 1, whose members each had a stamp.
//!
//! Effects of that format may still be learned, so such keys are kept as they were until the first
//! ordered command. That is a fence, and gives them their present form. Nothing reads one before.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::values::{Kind, Members};
use crate::lattice::Stamp;

const OVERHEAD: usize = 100;

type Register = (Stamp, Option<Box<[u8]>>);

/// A last-writer-wins register for each name.
#[derive(Clone, Default)]
pub struct Registers {
    all: BTreeMap<Box<[u8]>, Register>,
    live: usize,
    bytes: usize,
}

impl Registers {
    pub fn write(&mut self, name: &[u8], value: Option<&[u8]>, stamp: Stamp) {
        if self.all.get(name).is_some_and(|(newer, _)| *newer > stamp) {
            return;
        }
        let cost = |value: Option<&[u8]>| OVERHEAD + name.len() + value.map_or(0, <[u8]>::len);
        (self.live, self.bytes) =
            (self.live + usize::from(value.is_some()), self.bytes + cost(value));
        if let Some((_, old)) = self.all.insert(name.into(), (stamp, value.map(Box::from))) {
            self.live -= usize::from(old.is_some());
            self.bytes -= cost(old.as_deref());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn from(&self, least: &[u8]) -> impl Iterator<Item = (&[u8], Stamp, Option<&[u8]>)> {
        let rest = self.all.range::<[u8], _>((Bound::Included(least), Bound::Unbounded));
        rest.map(|(name, (stamp, value))| (&**name, *stamp, value.as_deref()))
    }
}

/// Racing first updates of different types are all kept, and `kind` picks the one that shows.
#[derive(Clone, Default)]
pub struct Legacy {
    hash: Registers,
    set: Registers,
    pub counter: Option<i64>,
}

impl Legacy {
    pub fn kind(&self) -> Option<Kind> {
        let collection =
            [Kind::Hash, Kind::Set].into_iter().find(|&it| self.registers(it).live > 0);
        collection.or(self.counter.map(|_| Kind::Counter))
    }

    pub fn registers(&self, kind: Kind) -> &Registers {
        if kind == Kind::Hash { &self.hash } else { &self.set }
    }

    pub fn registers_mut(&mut self, kind: Kind) -> &mut Registers {
        if kind == Kind::Hash { &mut self.hash } else { &mut self.set }
    }

    pub fn bytes(&self) -> usize {
        self.hash.bytes + self.set.bytes
    }

    pub fn members(&self, kind: Kind, seed: u64) -> Members {
        let mut members = Members::default();
        for (name, _, value) in self.registers(kind).from(b"") {
            value.into_iter().for_each(|value| _ = members.put(kind, (name, value), seed));
        }
        members
    }
}
