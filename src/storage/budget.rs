//! When a shard takes a snapshot, given how its data changes and how full its disk is.
//!
//! Only a new snapshot frees the old one and the logs. So the room for it is claimed at all times,
//! and the log is not allowed to grow into it.

/// A disk, as one of its shards sees it.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub free: u64,
    /// By the next snapshots of all the shards.
    pub claimed: u64,
}

impl Space {
    /// What new data may take. With `margin` or less, it is refused.
    pub fn spare(self) -> u64 {
        self.free.saturating_sub(self.claimed)
    }
}

/// What to do about records that wait for the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Append,
    /// They would take the room of the snapshot under way.
    Wait,
    /// They would take the room of the next snapshot, which holds them anyway.
    Snapshot,
}

pub struct Budget {
    min_log_bytes: u64,
    pub log_bytes: u64,
    pub snapshot_bytes: u64,
    /// If the machine says: no less than a snapshot would take now, and the most that the files
    /// on disk have had to hold.
    data_bytes: Option<u64>,
    peak_bytes: u64,
}

/// What is kept free beyond the claims, for deletes and for writes that are already under way.
pub const fn margin(min_log_bytes: u64) -> u64 {
    min_log_bytes / 4
}

impl Budget {
    pub fn new(min_log_bytes: u64) -> Self {
        Self { min_log_bytes, log_bytes: 0, snapshot_bytes: 0, data_bytes: None, peak_bytes: 0 }
    }

    pub fn measure(&mut self, data_bytes: u64) {
        if self.data_bytes.is_none() {
            self.peak_bytes = self.snapshot_bytes + self.log_bytes;
        }
        (self.data_bytes, self.peak_bytes) = (Some(data_bytes), self.peak_bytes.max(data_bytes));
    }

    pub fn next_snapshot_bytes(&self) -> u64 {
        self.data_bytes.unwrap_or(self.snapshot_bytes)
    }

    fn has_room_for_snapshot(&self, space: Space) -> bool {
        space.free > self.next_snapshot_bytes() + margin(self.min_log_bytes) / 8
    }

    /// Whether a snapshot is worth taking with the next write.
    pub fn has_outgrown_snapshot(&self, space: Space) -> bool {
        self.log_bytes > self.min_log_bytes.max(self.snapshot_bytes)
            && self.has_room_for_snapshot(space)
    }

    /// Whether a snapshot is worth taking at once, to free space.
    pub fn wants_compaction(&self, space: Space) -> bool {
        let (least, next) = (self.min_log_bytes / 128 + 4096, self.next_snapshot_bytes());
        let has_shrunk = self.data_bytes.is_some() && self.peak_bytes > 2 * next + least;
        // Early enough that the writes which come meanwhile fit.
        let is_tight = space.spare().saturating_sub(margin(self.min_log_bytes)) < self.log_bytes;
        let would_gain = self.log_bytes > least || self.snapshot_bytes > next + least;
        (has_shrunk || is_tight && would_gain) && self.has_room_for_snapshot(space)
    }

    pub fn judge(&self, bytes: u64, space: Space, is_snapshotting: bool) -> Verdict {
        let kept = margin(self.min_log_bytes) / 4;
        if bytes + kept <= space.spare() {
            Verdict::Append
        } else if is_snapshotting {
            Verdict::Wait
        } else if bytes > kept && self.has_room_for_snapshot(space) {
            Verdict::Snapshot
        } else {
            // Deletes are the only way out, so they must go on.
            Verdict::Append
        }
    }

    pub fn on_checkpoint(&mut self) {
        (self.log_bytes, self.peak_bytes) = (0, self.next_snapshot_bytes());
    }

    /// The files that it would have replaced are all still there.
    pub fn on_snapshot_failed(&mut self) {
        self.log_bytes += self.min_log_bytes;
    }
}
