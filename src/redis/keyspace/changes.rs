//! Changing what a key holds, element by element, so that the running digest sees it.

use std::ops::Deref;
use std::rc::Rc;

use super::chance::Chance;
use super::values::{Collection, Kind, Members, Pair, Variant};
use crate::base::unshared;
use crate::replica::Turn;

/// A list, a sorted set or a stream that a command may change. It reads as the structure itself.
pub struct Change<'a, 't, T> {
    pub(super) collection: &'a mut Rc<Collection>,
    pub(super) turn: &'a mut Turn<'t>,
    pub(super) existed: bool,
    pub(super) has_changed: bool,
    pub(super) structure: std::marker::PhantomData<T>,
}

impl<T: Variant> Deref for Change<'_, '_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        T::within(self.collection).expect("its type was checked")
    }
}

impl<T: Variant> Change<'_, '_, T> {
    /// Otherwise it is empty, and becomes a key only if it is written.
    pub fn existed(&self) -> bool {
        self.existed
    }

    /// For a hash table that the structure may need.
    pub fn seed(&self) -> u64 {
        self.turn.seed()
    }

    /// For one change, which `what` and `number` describe to the digest. A WATCH sees it.
    #[inline]
    pub fn write(&mut self, what: &[u8], number: u64) -> &mut T {
        self.has_changed = true;
        self.turn.record_with(what, number);
        T::within_mut(unshared(self.collection)).expect("its type was checked")
    }

    /// As `write`, for a change that may come to nothing. If it does not, it returns the number.
    #[inline]
    pub fn try_write(&mut self, what: &[u8], change: impl FnOnce(&mut T) -> Option<u64>) -> bool {
        let structure = T::within_mut(unshared(self.collection));
        let Some(number) = structure.and_then(change) else { return false };
        self.has_changed = true;
        self.turn.record_with(what, number);
        true
    }
}

/// A hash or a set that a command may change.
pub struct MembersEdit<'a, 't> {
    pub(super) members: &'a mut Members,
    pub(super) kind: Kind,
    pub(super) chance: &'a mut Chance,
    pub(super) turn: &'a mut Turn<'t>,
    pub(super) has_changed: bool,
}

impl MembersEdit<'_, '_> {
    pub fn has(&self, name: &[u8]) -> bool {
        self.members.has(name)
    }

    /// Says whether the name is new.
    #[inline]
    pub fn put(&mut self, pair @ (name, value): Pair<'_>) -> bool {
        let is_new = self.members.put(self.kind, pair, self.turn.seed());
        if is_new || self.kind == Kind::Hash {
            self.has_changed = true;
            self.turn.record(name);
            self.turn.record_with(value, is_new.into());
        }
        is_new
    }

    /// Says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let was_there = self.members.remove(name);
        if was_there {
            self.has_changed = true;
            self.turn.record(name);
        }
        was_there
    }

    /// Removes one at random, and returns its name.
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        let name = self.members.nth(self.chance.below(self.members.len()))?.0.to_vec();
        self.remove(&name).then_some(name)
    }
}
