//! The operations that a replica has taken on, and what each waits for.

use std::collections::VecDeque;

use super::barrier::BarrierId;
use super::batch::Epoch;
use super::learner::{Author, Step};
use super::machine::StateMachine;
use super::settings::Settings;
use super::window::Window;
use crate::lattice::{CommandId, CommandSet, Origin};

/// An update up to this size does not queue behind larger ones.
pub const SMALL_BYTES: usize = 16 << 10;

pub enum Request<M: StateMachine> {
    Update(M::Update),
    Query(M::Query),
}

/// Why an operation did not finish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// The update may still take effect, once.
    #[error("no majority confirmed the update in time; it may still take effect")]
    Timeout,
    /// No majority answered in time. Nothing was changed.
    #[error("no majority answered in time; nothing was changed")]
    Unavailable,
    /// This replica is forming or recovering. Nothing was changed.
    #[error("this replica is forming or recovering; nothing was changed")]
    Loading,
    /// The limit of [`max_in_flight`](crate::Builder::max_in_flight) is reached, or updates come
    /// faster than the links and disks take them. Nothing was changed.
    #[error("too many operations are under way; nothing was changed")]
    Busy,
    /// This replica has stopped. An update may still take effect, once.
    #[error("this replica has stopped; an update may still take effect")]
    Stopped,
    /// The shard count has changed. No caller of the library sees this.
    #[doc(hidden)]
    #[error("the shard count has changed; nothing was changed")]
    Resharded,
}

pub struct Completion<M: StateMachine, T> {
    pub token: T,
    pub request: Request<M>,
    /// Holds the answer, if it was a query.
    pub outcome: Result<Option<M::Answer>, Failure>,
    /// Whether an earlier step of it has taken effect, whatever a failure says of the last.
    pub has_progressed: bool,
}

pub struct Pending<M: StateMachine, T> {
    pub request: Request<M>,
    /// Absent for the machine's own upkeep.
    pub token: Option<T>,
    pub deadline_ms: u64,
    /// About how much it will write, if that is known.
    pub size: Option<usize>,
    /// Whether an earlier step of it has taken effect.
    pub has_progressed: bool,
}

impl<M: StateMachine, T> Pending<M, T> {
    pub fn is_small(&self) -> bool {
        self.size.is_some_and(|size| size <= SMALL_BYTES)
    }

    pub fn update(&mut self) -> Option<&mut M::Update> {
        if let Request::Update(update) = &mut self.request { Some(update) } else { None }
    }

    /// Whether what takes this long would end too near its deadline to be worth starting.
    fn is_too_late_for(&self, takes_ms: u64, now_ms: u64, settings: &Settings) -> bool {
        self.deadline_ms <= now_ms + takes_ms + settings.request_timeout_ms / 5
    }
}

/// What follows once an operation's batch is applied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sequel {
    Finish,
    Resume,
    /// A fence or a seal came first.
    Redo,
    /// Its command has not run here, or a snapshot hides whether it was void.
    Unknown,
}

pub struct Proposed<M: StateMachine, T> {
    pub pending: Pending<M, T>,
    /// The counter of its batch once that is closed, and its place there.
    pub batch: u64,
    index: usize,
    /// In which it was prepared.
    pub epoch: Epoch,
    pub sequel: Sequel,
}

/// The batches of one kind: the one being filled, and who waits for them, oldest first.
pub struct Lane<M: StateMachine, T> {
    pub open: Vec<u8>,
    in_open: usize,
    pub proposed: VecDeque<Proposed<M, T>>,
}

impl<M: StateMachine, T> Lane<M, T> {
    fn new() -> Self {
        Self { open: Vec::new(), in_open: 0, proposed: VecDeque::new() }
    }

    /// For one that has just been written to the open batch.
    pub fn push(&mut self, pending: Pending<M, T>, epoch: Epoch, sequel: Sequel) {
        let index = self.in_open;
        self.proposed.push_back(Proposed { pending, batch: u64::MAX, index, epoch, sequel });
        self.in_open += 1;
    }

    /// Hands out the open batch, which is to have this counter.
    pub fn close(&mut self, counter: u64) -> Vec<u8> {
        let in_open = self.proposed.iter_mut().rev().take(std::mem::take(&mut self.in_open));
        in_open.for_each(|it| it.batch = counter);
        std::mem::take(&mut self.open)
    }
}

pub struct Requests<M: StateMachine, T> {
    pub waiting: VecDeque<(BarrierId, Pending<M, T>)>,
    /// Past their barrier, and waiting until what had been learned by then is applied.
    pub stalled: VecDeque<(Step, Pending<M, T>)>,
    /// Ordered, and waiting to hear from a majority.
    pub unheard: VecDeque<Pending<M, T>>,
    /// Waiting for room in the window.
    pub held: VecDeque<Pending<M, T>>,
    /// Waiting for the next era.
    pub limbo: VecDeque<Pending<M, T>>,
    pub commuting: Lane<M, T>,
    pub ordered: Lane<M, T>,
    pub done: VecDeque<Completion<M, T>>,
    /// That of our batches.
    pub origin: Option<Origin>,
    pub next_batch: u64,
    pub window: Window,
    pub issued_time: u64,
    pub upkeep_running: bool,
}

impl<M: StateMachine, T> Requests<M, T> {
    pub fn new(settings: &Settings) -> Self {
        Self {
            waiting: VecDeque::new(),
            stalled: VecDeque::new(),
            unheard: VecDeque::new(),
            held: VecDeque::new(),
            limbo: VecDeque::new(),
            commuting: Lane::new(),
            ordered: Lane::new(),
            done: VecDeque::new(),
            origin: None,
            next_batch: 0,
            window: Window::new(settings),
            issued_time: 0,
            upkeep_running: false,
        }
    }

    pub fn len(&self) -> usize {
        let before = self.waiting.len() + self.stalled.len() + self.unheard.len() + self.held.len();
        before + self.limbo.len() + self.commuting.proposed.len() + self.ordered.proposed.len()
    }

    pub fn move_unstarted_to_limbo(&mut self) {
        self.limbo.extend(self.held.drain(..).chain(self.unheard.drain(..)));
        self.limbo.extend(self.stalled.drain(..).map(|(_, it)| it));
        self.limbo.extend(self.waiting.drain(..).map(|(_, it)| it));
    }

    /// `old` must have all its operations in limbo or done.
    pub fn take_over_from(&mut self, old: &mut Self) {
        self.limbo.append(&mut old.limbo);
        self.done.append(&mut old.done);
        self.upkeep_running = old.upkeep_running;
    }

    pub fn open_bytes(&self) -> usize {
        self.commuting.open.len() + self.ordered.open.len()
    }

    /// The counters of our batches that are not yet applied.
    pub fn unapplied_batches(&self) -> std::ops::Range<u64> {
        self.next_batch - self.window.batches() as u64..self.next_batch
    }

    pub fn finish(&mut self, pending: Pending<M, T>, outcome: Result<Option<M::Answer>, Failure>) {
        let Pending { token, request, has_progressed, .. } = pending;
        match token {
            Some(token) => {
                self.done.push_back(Completion { token, request, outcome, has_progressed })
            }
            None => self.upkeep_running = false,
        }
    }

    /// A refusal is better than a timeout, which leaves the outcome unknown, and best when early.
    fn refuse_excess(&mut self, now_ms: u64, settings: &Settings) {
        let mut bytes_ahead = 0;
        for _ in 0..self.held.len() {
            let Some(pending) = self.held.pop_front() else { return };
            let bytes = bytes_ahead + pending.size.unwrap_or(0);
            // One that has waited this long is not given up on a mere forecast.
            let is_young = pending.deadline_ms > now_ms + settings.request_timeout_ms / 2;
            let takes_ms = self.window.forecast_ms(bytes, now_ms).filter(|_| is_young).unwrap_or(0);
            if pending.is_too_late_for(takes_ms, now_ms, settings) {
                self.finish(pending, Err(Failure::Busy));
            } else {
                bytes_ahead = bytes;
                self.held.push_back(pending);
            }
        }
    }

    pub fn expire(&mut self, now_ms: u64, settings: &Settings) {
        self.refuse_excess(now_ms, settings);
        let is_due = |it: &Pending<M, T>| it.deadline_ms <= now_ms;
        while let Some((_, pending)) = self.waiting.pop_front_if(|(_, it)| is_due(it)) {
            self.finish(pending, Err(Failure::Unavailable));
        }
        let stalled = take_those(&mut self.stalled, |(_, it)| is_due(it)).map(|(_, it)| it);
        let unstarted = [&mut self.unheard, &mut self.limbo].map(|it| take_those(it, is_due));
        for pending in stalled.chain(unstarted.into_iter().flatten()) {
            self.finish(pending, Err(Failure::Unavailable));
        }
        let lanes = [&mut self.commuting, &mut self.ordered];
        let late = lanes.map(|lane| take_those(&mut lane.proposed, |it| is_due(&it.pending)));
        for proposed in late.into_iter().flatten() {
            self.finish(proposed.pending, Err(Failure::Timeout));
        }
    }

    /// The state is now a peer's copy. It does not tell which batches a fence or a seal made void.
    pub fn on_copied(&mut self, applied: &CommandSet, epoch: Epoch, is_sealed: bool) {
        let Some(origin) = self.origin else { return };
        for proposed in &mut self.commuting.proposed {
            if (is_sealed || proposed.epoch != epoch)
                && applied.has(CommandId { origin, counter: proposed.batch })
            {
                proposed.sequel = Sequel::Unknown;
            }
        }
    }
}

fn take_those<E>(all: &mut VecDeque<E>, is_taken: impl Fn(&E) -> bool) -> std::vec::IntoIter<E> {
    let mut taken = Vec::new();
    if all.iter().any(&is_taken) {
        for one in std::mem::take(all) {
            if is_taken(&one) { taken.push(one) } else { all.push_back(one) }
        }
    }
    taken.into_iter()
}

impl<M: StateMachine, T> Author<M::Update> for Requests<M, T> {
    fn update(&mut self, id: CommandId, index: usize) -> Option<&mut M::Update> {
        let all = Some(&mut self.ordered.proposed).filter(|_| self.origin == Some(id.origin))?;
        let at = all.binary_search_by_key(&(id.counter, index), |it| (it.batch, it.index)).ok()?;
        all[at].sequel = Sequel::Finish;
        all[at].pending.update()
    }

    fn on_void(&mut self, id: CommandId) {
        if self.origin != Some(id.origin) {
            return;
        }
        for all in [&mut self.commuting.proposed, &mut self.ordered.proposed] {
            let first = all.partition_point(|it| it.batch < id.counter);
            let void = all.range_mut(first..).take_while(|it| it.batch == id.counter);
            void.for_each(|it| it.sequel = Sequel::Redo);
        }
    }
}
