//! Tables: the items from 1 on, and then other keys in the order in which they came.

use std::hash::BuildHasher;
use std::mem;
use std::sync::LazyLock;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::value::{TableId, Value};

/// Up to this many entries are searched one by one.
const FEW_ENTRIES: usize = 8;

/// Seeded at random, which cannot show: an index only finds entries, and never orders them.
static HASHER: LazyLock<DefaultHashBuilder> = LazyLock::new(DefaultHashBuilder::default);

#[inline]
fn hash(key: Value) -> u64 {
    HASHER.hash_one(key.identity())
}

#[derive(Default)]
pub struct Table {
    /// May hold nil. The key after the last is never among the entries.
    items: Vec<Value>,
    /// A removed key keeps its place, with nil, so that a traversal can go on from it.
    entries: Vec<(Value, Value)>,
    index: HashTable<u32>,
    removed: u32,
    pub metatable: Option<TableId>,
    pub is_read_only: bool,
}

impl Table {
    pub const ITEM_SIZE: usize = 24;
    const ENTRY_SIZE: usize = 56;
    const OVERHEAD: usize = 160;

    pub fn of_items(items: Vec<Value>) -> Self {
        Self { items, ..Self::default() }
    }

    #[inline]
    pub fn size(&self) -> usize {
        Self::OVERHEAD + Self::ITEM_SIZE * self.items.len() + Self::ENTRY_SIZE * self.entries.len()
    }

    /// Where a key would lie among the items, were there enough of them.
    #[inline(always)]
    fn item_index(key: Value) -> Option<usize> {
        let Value::Number(number) = key else { return None };
        let whole = number as u32;
        (f64::from(whole) == number && whole > 0).then(|| whole as usize - 1)
    }

    #[inline]
    fn entry_index(&self, key: Value) -> Option<usize> {
        match key {
            Value::Text(text) => self.find(key, |it| matches!(it, Value::Text(it) if *it == text)),
            _ => self.find(key, |it| *it == key),
        }
    }

    #[inline(always)]
    fn find(&self, key: Value, is_key: impl Fn(&Value) -> bool) -> Option<usize> {
        if self.entries.len() <= FEW_ENTRIES {
            return self.entries.iter().position(|entry| is_key(&entry.0));
        }
        let found = self.index.find(hash(key), |&at| is_key(&self.entries[at as usize].0));
        found.map(|&at| at as usize)
    }

    #[inline(always)]
    pub fn get(&self, key: impl Into<Value>) -> Value {
        let key = key.into();
        if let Some(item) = Self::item_index(key).and_then(|at| self.items.get(at)) {
            return *item;
        }
        self.entry_index(key).map_or(Value::Nil, |at| self.entries[at].1)
    }

    pub fn items(&self) -> &[Value] {
        &self.items
    }

    pub fn items_mut(&mut self) -> &mut [Value] {
        &mut self.items
    }

    /// The key is neither nil nor NaN.
    #[inline]
    pub(super) fn set(&mut self, key: Value, value: Value) {
        match Self::item_index(key) {
            Some(at) if at < self.items.len() => self.items[at] = value,
            Some(at) if at == self.items.len() && !value.is_nil() => self.push(value),
            _ => match self.entry_index(key) {
                Some(at) => drop(self.replace_entry(at, value)),
                None if value.is_nil() => {}
                None => self.add_entry(key, value),
            },
        }
    }

    /// Stores the items of a constructor, where even nil takes a place: `#{1, nil, 3}` is 3.
    pub(super) fn set_items(&mut self, stored: usize, values: &[Value]) {
        self.items.reserve(values.len());
        for (index, &value) in (stored..).zip(values) {
            match self.items.get_mut(index) {
                Some(item) => *item = value,
                None => self.push(value),
            }
        }
    }

    #[inline]
    fn push(&mut self, value: Value) {
        self.items.push(value);
        while self.entries.len() > self.removed as usize
            && let Some(at) = self.entry_index((self.items.len() + 1).into())
            && !self.entries[at].1.is_nil()
        {
            let item = self.replace_entry(at, Value::Nil);
            self.items.push(item);
        }
    }

    #[inline]
    fn replace_entry(&mut self, at: usize, value: Value) -> Value {
        let old = mem::replace(&mut self.entries[at].1, value);
        self.removed = self.removed + u32::from(value.is_nil()) - u32::from(old.is_nil());
        old
    }

    fn add_entry(&mut self, key: Value, value: Value) {
        if self.removed as usize > self.entries.len() / 2 {
            self.entries.retain(|entry| !entry.1.is_nil());
            self.entries.shrink_to(2 * self.entries.len() + 1);
            (self.index, self.removed) = (HashTable::new(), 0);
        }
        self.entries.push((key, value));
        if self.entries.len() > FEW_ENTRIES {
            let hash_at = |at: &u32| hash(self.entries[*at as usize].0);
            for at in self.index.len() as u32..self.entries.len() as u32 {
                self.index.insert_unique(hash_at(&at), at, hash_at);
            }
        }
    }

    /// What `#` gives: an index that is not nil, or zero, and is followed by nil.
    #[inline]
    pub fn length(&self) -> usize {
        let (mut filled, mut empty) = (0, self.items.len());
        if self.items.last().is_none_or(|last| !last.is_nil()) {
            return empty;
        }
        while empty - filled > 1 {
            let middle = filled.midpoint(empty);
            if self.items[middle - 1].is_nil() { empty = middle } else { filled = middle }
        }
        filled
    }

    /// How many places a traversal passes, empty ones included.
    pub fn places(&self) -> usize {
        self.items.len() + self.entries.len()
    }

    /// The place after that of a key, or the first after nil.
    #[inline]
    pub fn place_after(&self, key: Value) -> Option<usize> {
        match Self::item_index(key) {
            _ if key.is_nil() => Some(0),
            Some(at) if at < self.items.len() => Some(at + 1),
            _ => self.entry_index(key).map(|at| self.items.len() + at + 1),
        }
    }

    /// The key and value at a place, unless it is empty.
    #[inline]
    pub fn pair_at(&self, place: usize) -> Option<(Value, Value)> {
        let pair = match self.items.get(place) {
            Some(item) => ((place + 1).into(), *item),
            None => *self.entries.get(place - self.items.len())?,
        };
        (!pair.1.is_nil()).then_some(pair)
    }

    pub fn pairs(&self) -> impl Iterator<Item = (Value, Value)> {
        (0..self.places()).filter_map(|place| self.pair_at(place))
    }
}
