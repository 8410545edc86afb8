//! How much one command may hand to a consumer.
//!
//! Every replica builds the reply, and the command cannot fail once it has begun to write. So past
//! this much it stops, as it would at a COUNT, and the other entries stay as they were.

use crate::redis::keyspace::values::stream::Entry;
use crate::redis::keyspace::{Editor, Served};

const MAX_BYTES: usize = 64 << 20;
/// An id in the reply, and its place among the pending entries.
const BYTES_PER_ID: usize = 128;

pub struct Allowance {
    used: usize,
}

impl Allowance {
    /// Runs a command's writes, unless its job has already built too much.
    pub fn within<R>(
        keys: &mut Editor<'_, '_>,
        deliver: impl FnOnce(&mut Editor<'_, '_>, &mut Self) -> Served<R>,
    ) -> Served<R> {
        keys.spend(1)?;
        let mut allowance = Self { used: 0 };
        let result = deliver(keys, &mut allowance);
        keys.charge(allowance.used / 2);
        // It is too late to refuse this command, and the next one will be.
        let _ = keys.spend(allowance.used);
        result
    }

    pub fn is_left(&self) -> bool {
        self.used < MAX_BYTES
    }

    pub fn take_id(&mut self) {
        self.used += BYTES_PER_ID;
    }

    pub fn take(&mut self, entry: &Entry<'_>) {
        self.used += BYTES_PER_ID + entry.fields.0.len();
    }
}
