//! Barriers: catching up with everything that anyone had learned when an operation arrived.
//!
//! Whatever was learned had been accepted by a majority, so a majority's accepted sets cover it.
//! They may also name commands that are never learned. Finishing the sequence after their highest
//! therefore passes a barrier too.
//!
//! Barriers overlap. An answer to one counts for all earlier ones, since it came after them too.

use std::collections::VecDeque;

use super::Now;
use crate::agreement::Gla;
use crate::base::rules::Rule;
use crate::lattice::{CommandSet, Lattice, ReplicaIndex, ReplicaSet, Seq, SetView, Word};

/// Barriers that are started and not passed. Beyond that, no new one is started.
const MAX_OPEN: usize = 128;
/// A barrier overlaps one that has asked for this long. Sooner, an answer is likely on its way,
/// and the messages would cost more than the wait.
pub const OVERLAP_MS: u64 = 2;

/// Counts from one within an incarnation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BarrierId(pub u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Barrier {
    id: BarrierId,
    started_ms: u64,
    heard: ReplicaSet,
    target: CommandSet,
    seq: Seq,
    lowest_clock_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Barriers {
    me: ReplicaIndex,
    replicas: usize,
    started: BarrierId,
    /// Oldest first, as are the answered ones, which are all older.
    asking: VecDeque<Barrier>,
    answered: VecDeque<Barrier>,
    spare: Vec<CommandSet>,
    passed: BarrierId,
    majority_clock_ms: u64,
    quickest: ReplicaSet,
}

impl Barriers {
    pub fn new(me: ReplicaIndex, replicas: usize) -> Self {
        Self {
            me,
            replicas,
            started: BarrierId::default(),
            asking: VecDeque::new(),
            answered: VecDeque::new(),
            spare: Vec::new(),
            passed: BarrierId::default(),
            majority_clock_ms: 0,
            quickest: ReplicaSet::all(replicas),
        }
    }

    /// The barrier that an operation arriving now must pass. One barrier serves them all.
    pub fn next_id(&self) -> BarrierId {
        BarrierId(self.started.0 + 1)
    }

    /// The highest that has been passed, which stands for all lower ones too.
    pub fn passed(&self) -> BarrierId {
        self.passed
    }

    /// The lowest clock among those who answered the last barrier passed.
    pub fn majority_clock_ms(&self) -> u64 {
        self.majority_clock_ms
    }

    /// The majority that answered first last time, and so is the one to ask first.
    pub fn quickest(&self) -> ReplicaSet {
        self.quickest
    }

    /// When the oldest barrier that still asks was started.
    pub fn asking_since_ms(&self) -> Option<u64> {
        self.asking.front().map(|it| it.started_ms)
    }

    pub fn newest_asking(&self) -> Option<BarrierId> {
        self.asking.back().map(|it| it.id)
    }

    /// Starts the next barrier with our own answer, unless it is too soon.
    pub fn start(&mut self, gla: &Gla, now: Now) -> bool {
        if self.asking.back().is_some_and(|it| now.monotonic_ms < it.started_ms + OVERLAP_MS)
            || self.asking.len() + self.answered.len() >= MAX_OPEN
        {
            return false;
        }
        self.started = self.next_id();
        let mut target = self.spare.pop().unwrap_or_default();
        target.clear();
        self.asking.push_back(Barrier {
            id: self.started,
            started_ms: now.monotonic_ms,
            target,
            lowest_clock_ms: now.wall_ms,
            ..Barrier::default()
        });
        self.answer(self.me, self.started, gla.seq(), gla.accepted().view(), now.wall_ms);
        true
    }

    /// The newest barrier, if it still wants this replica's answer.
    pub fn question_for(&self, replica: ReplicaIndex) -> Option<BarrierId> {
        self.asking.back().filter(|it| !it.heard.contains(replica)).map(|it| it.id)
    }

    pub fn answer(
        &mut self,
        from: ReplicaIndex,
        id: BarrierId,
        seq: Seq,
        accepted: SetView<'_, impl Word>,
        clock_ms: u64,
    ) {
        if id > self.started {
            return;
        }
        let counts_for = |it: &&mut Barrier| it.id <= id || !Rule::AnswerAfterQuestion.holds();
        for barrier in self.asking.iter_mut().take_while(counts_for) {
            if !barrier.heard.contains(from) {
                barrier.heard.insert(from);
                barrier.target.union(accepted);
                barrier.seq = barrier.seq.max(seq);
                barrier.lowest_clock_ms = barrier.lowest_clock_ms.min(clock_ms);
            }
        }
        let replicas = self.replicas;
        while let Some(barrier) = self.asking.pop_front_if(|it| it.heard.is_majority_of(replicas)) {
            self.quickest = barrier.heard;
            self.answered.push_back(barrier);
        }
    }

    /// Discards the answers of a replica that has started again.
    pub fn forget(&mut self, replica: ReplicaIndex) {
        for barrier in &mut self.asking {
            barrier.heard.remove(replica);
        }
    }

    /// Passes every barrier that what has been learned allows.
    pub fn pass(&mut self, gla: &Gla) {
        let last_seq =
            |it: &Barrier| if Rule::BarrierWaitsOneMore.holds() { it.seq.next() } else { it.seq };
        let holds = |it: &Barrier| gla.learned().contains(&it.target) || gla.seq() > last_seq(it);
        let Some(last) = self.answered.iter().rposition(holds) else { return };
        for barrier in self.answered.drain(..=last) {
            self.passed = barrier.id;
            self.majority_clock_ms = barrier.lowest_clock_ms;
            self.spare.push(barrier.target);
        }
    }

    /// Whether only agreements stand between some barrier and its passing.
    pub fn wants_agreement(&self) -> bool {
        !self.answered.is_empty()
    }

    /// Gives up the barriers under way, when nobody waits for them any more.
    pub fn abandon(&mut self) {
        let dropped = self.answered.drain(..).chain(self.asking.drain(..));
        self.spare.extend(dropped.map(|barrier| barrier.target));
    }
}
