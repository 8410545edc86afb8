//! A value that one thread replaces now and then, and that others look at all the time.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use crate::base::lock;

pub struct Latest<T> {
    value: Mutex<Arc<T>>,
    /// So that a copy can be checked without the lock.
    version: AtomicU64,
}

/// The value as it was when last looked at.
pub struct Seen<T> {
    value: Arc<T>,
    version: u64,
}

impl<T> Deref for Seen<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Clone> Latest<T> {
    pub fn new(value: T) -> Self {
        Self { value: Mutex::new(Arc::new(value)), version: AtomicU64::new(0) }
    }

    pub fn get(&self) -> Seen<T> {
        let value = lock(&self.value);
        Seen { value: Arc::clone(&value), version: self.version.load(Ordering::Acquire) }
    }

    /// Returns the copy that it replaces, if that was out of date.
    #[inline]
    pub fn refresh(&self, copy: &mut Seen<T>) -> Option<Seen<T>> {
        (copy.version != self.version.load(Ordering::Acquire))
            .then(|| std::mem::replace(copy, self.get()))
    }

    pub fn update(&self, change: impl FnOnce(&mut T)) {
        let mut value = lock(&self.value);
        change(Arc::make_mut(&mut value));
        self.version.fetch_add(1, Ordering::Release);
    }
}
