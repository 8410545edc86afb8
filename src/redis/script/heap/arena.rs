//! Objects of one type, by number.

use std::mem;

/// Slots that stay allocated from one run to the next.
const SPARE_SLOTS: usize = 1024;
const REACHABLE: &str = "an object in use is reachable from a stack";

pub struct Arena<T> {
    slots: Vec<Option<T>>,
    vacant: Vec<u32>,
    /// Empty between collections.
    marks: Vec<bool>,
    /// How many of the first slots belong to the library, and outlive every run.
    permanent: usize,
}

impl<T> Default for Arena<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), vacant: Vec::new(), marks: Vec::new(), permanent: 0 }
    }
}

impl<T> Arena<T> {
    #[inline]
    pub fn insert(&mut self, object: T) -> u32 {
        if let Some(id) = self.vacant.pop() {
            self.slots[id as usize] = Some(object);
            return id;
        }
        self.slots.push(Some(object));
        self.slots.len() as u32 - 1
    }

    #[inline(always)]
    pub fn get(&self, id: u32) -> &T {
        self.slots[id as usize].as_ref().expect(REACHABLE)
    }

    #[inline(always)]
    pub fn get_mut(&mut self, id: u32) -> &mut T {
        self.slots[id as usize].as_mut().expect(REACHABLE)
    }

    pub fn make_permanent(&mut self) {
        self.permanent = self.slots.len();
    }

    /// Leaves only what is permanent, so that every run numbers its objects alike.
    pub fn reset(&mut self) {
        self.slots.truncate(self.permanent);
        self.slots.shrink_to(self.permanent + SPARE_SLOTS);
        self.vacant = Vec::new();
    }

    /// Gives the number of slots that the sweep will visit.
    pub fn start_marking(&mut self) -> usize {
        self.marks = vec![false; self.slots.len()];
        self.slots.len()
    }

    /// Whether this is the first time.
    pub fn mark(&mut self, id: u32) -> bool {
        !mem::replace(&mut self.marks[id as usize], true)
    }

    /// Frees what is not marked, and adds up the sizes that `on_free` gives.
    pub fn sweep(&mut self, mut on_free: impl FnMut(u32, T) -> usize) -> usize {
        let (marks, mut freed) = (mem::take(&mut self.marks), 0);
        for id in (self.permanent..marks.len()).rev().filter(|&id| !marks[id]) {
            if let Some(object) = self.slots[id].take() {
                freed += on_free(id as u32, object);
                self.vacant.push(id as u32);
            }
        }
        freed
    }
}
