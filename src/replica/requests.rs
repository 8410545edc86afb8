//! An operation's way through a replica: barrier (R1, R2), prepare, agreement, completion.

use std::collections::VecDeque;

use super::barrier::BarrierId;
use super::clocks::ClusterTime;
use super::machine::{Effects, StateMachine};
use super::window::Window;
use super::{Replica, Settings, payloads};
use crate::base::rules::Rule;
use crate::lattice::{CommandId, Stamp};

/// A batch is closed once it is this large.
const BATCH_BYTES: usize = 1 << 20;
/// An update up to this size does not queue behind larger ones.
const SMALL_BYTES: usize = 16 << 10;
const MAX_REQUESTS: usize = 1 << 17;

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
}

pub struct Completion<M: StateMachine, T> {
    pub token: T,
    pub request: Request<M>,
    /// Holds the answer, if it was a query.
    pub outcome: Result<Option<M::Answer>, Failure>,
}

struct Pending<M: StateMachine, T> {
    request: Request<M>,
    /// Absent for the machine's own upkeep.
    token: Option<T>,
    deadline_ms: u64,
}

impl<M: StateMachine, T> Pending<M, T> {
    /// About how much it will write, if that is known.
    fn size(&self) -> Option<usize> {
        match &self.request {
            Request::Update(update) => M::size_hint(update),
            Request::Query(_) => Some(0),
        }
    }

    fn is_small(&self) -> bool {
        self.size().is_some_and(|size| size <= SMALL_BYTES)
    }

    /// Whether what takes this long would end too near its deadline to be worth starting.
    fn is_too_late_for(&self, takes_ms: u64, now_ms: u64, settings: &Settings) -> bool {
        self.deadline_ms <= now_ms + takes_ms + settings.request_timeout_ms / 5
    }
}

struct Proposed<M: StateMachine, T> {
    pending: Pending<M, T>,
    batch: u64,
    resume: bool,
}

pub struct Requests<M: StateMachine, T> {
    waiting: VecDeque<(BarrierId, Pending<M, T>)>,
    /// Past their barrier, and waiting for room in the window.
    held: VecDeque<Pending<M, T>>,
    proposed: VecDeque<Proposed<M, T>>,
    done: VecDeque<Completion<M, T>>,
    open_batch: Vec<u8>,
    next_batch: u64,
    window: Window,
    issued_time: u64,
    upkeep_running: bool,
}

impl<M: StateMachine, T> Requests<M, T> {
    pub fn new(settings: &Settings) -> Self {
        Self {
            waiting: VecDeque::new(),
            held: VecDeque::new(),
            proposed: VecDeque::new(),
            done: VecDeque::new(),
            open_batch: Vec::new(),
            next_batch: 0,
            window: Window::new(settings),
            issued_time: 0,
            upkeep_running: false,
        }
    }

    pub fn len(&self) -> usize {
        self.waiting.len() + self.held.len() + self.proposed.len()
    }

    /// The counters of our batches that are not yet learned.
    pub fn unlearned_batches(&self) -> std::ops::Range<u64> {
        self.next_batch - self.window.batches() as u64..self.next_batch
    }

    fn finish(&mut self, pending: Pending<M, T>, outcome: Result<Option<M::Answer>, Failure>) {
        match pending.token {
            Some(token) => {
                self.done.push_back(Completion { token, request: pending.request, outcome })
            }
            None => self.upkeep_running = false,
        }
    }

    /// A refusal is better than a timeout, which leaves the outcome unknown, and best when early.
    fn refuse_excess(&mut self, now_ms: u64, settings: &Settings) {
        let mut bytes_ahead = 0;
        for _ in 0..self.held.len() {
            let Some(pending) = self.held.pop_front() else { return };
            let bytes = bytes_ahead + pending.size().unwrap_or(0);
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
        while let Some((_, pending)) = self.waiting.pop_front_if(|(_, it)| it.deadline_ms <= now_ms)
        {
            self.finish(pending, Err(Failure::Unavailable));
        }
        if self.proposed.iter().any(|it| it.pending.deadline_ms <= now_ms) {
            for proposed in std::mem::take(&mut self.proposed) {
                if proposed.pending.deadline_ms <= now_ms {
                    self.finish(proposed.pending, Err(Failure::Timeout));
                } else {
                    self.proposed.push_back(proposed);
                }
            }
        }
    }
}

impl<M: StateMachine, T> Replica<M, T> {
    /// Accepts an operation that arrived at `now_ms` or before. Exactly one completion follows.
    pub fn submit(&mut self, request: Request<M>, token: T, now_ms: u64) {
        self.enqueue(request, Some(token), now_ms);
    }

    pub fn poll_completion(&mut self) -> Option<Completion<M, T>> {
        self.requests.done.pop_front()
    }

    pub(super) fn submit_upkeep(&mut self, update: M::Update) {
        if !std::mem::replace(&mut self.requests.upkeep_running, true) {
            self.enqueue(Request::Update(update), None, self.now.monotonic_ms);
        }
    }

    fn enqueue(&mut self, request: Request<M>, token: Option<T>, now_ms: u64) {
        let deadline_ms = now_ms.saturating_add(self.settings.request_timeout_ms);
        let pending = Pending { request, token, deadline_ms };
        if !self.is_serving() {
            self.requests.finish(pending, Err(Failure::Loading));
        } else if self.requests.len() >= MAX_REQUESTS {
            self.requests.finish(pending, Err(Failure::Unavailable));
        } else {
            // R1 and R2: nothing is read or stamped until a barrier that starts later is passed.
            let barrier =
                if Rule::R1.holds() { self.barriers.next_id() } else { self.barriers.passed() };
            self.requests.waiting.push_back((barrier, pending));
        }
    }

    /// Whether the newest operation still waits for its barrier to be started.
    pub(super) fn needs_barrier(&self) -> bool {
        self.requests.waiting.back().is_some_and(|(id, _)| *id == self.barriers.next_id())
    }

    pub(super) fn awaits_barrier(&self) -> bool {
        !self.requests.waiting.is_empty()
    }

    /// Finishes the operations that can finish, and prepares those that can start.
    pub(super) fn serve(&mut self) {
        if self.requests.len() == 0 && self.requests.window.batches() == 0 {
            return;
        }
        let (now, passed) = (self.now, self.barriers.passed());
        let time = self.clocks.read(self.settings.replicas, self.barriers.majority_clock_ms(), now);
        while self.requests.window.batches() > 0
            && self.learner.applied.has(self.own_id(self.requests.unlearned_batches().start))
        {
            self.requests.window.on_oldest_learned(now.monotonic_ms);
        }
        let learned_below = self.requests.unlearned_batches().start;
        while (self.requests.proposed.front())
            .is_some_and(|it| it.batch < learned_below && (!it.resume || self.has_room_for_small()))
            && let Some(Proposed { mut pending, resume, .. }) = self.requests.proposed.pop_front()
        {
            if resume {
                // Its barrier still holds, and it has made progress.
                pending.deadline_ms = now.monotonic_ms + self.settings.request_timeout_ms;
                self.run(pending, time);
            } else {
                self.requests.finish(pending, Ok(None));
            }
        }
        while self.requests.held.front().is_some_and(|it| self.has_room_for(it))
            && let Some(pending) = self.requests.held.pop_front()
        {
            self.run(pending, time);
        }
        while let Some((_, pending)) = self.requests.waiting.pop_front_if(|(id, _)| *id <= passed) {
            if (self.requests.held.is_empty() || pending.is_small()) && self.has_room_for(&pending)
            {
                self.run(pending, time);
            } else {
                self.requests.held.push_back(pending);
            }
        }
        self.close_batch();
    }

    fn has_room_for_small(&self) -> bool {
        self.requests.window.has_spare_batch()
            && self.requests.window.is_ajar(self.requests.open_batch.len())
            && !self.log.is_backed_up()
    }

    fn has_room_for(&self, pending: &Pending<M, T>) -> bool {
        let window = &self.requests.window;
        match pending.size() {
            // Even a read may need a tick.
            Some(0) => window.has_spare_batch(),
            Some(..=SMALL_BYTES) => self.has_room_for_small(),
            _ => self.has_room_for_small() && window.is_open(self.requests.open_batch.len()),
        }
    }

    fn run(&mut self, mut pending: Pending<M, T>, time: ClusterTime) {
        let origin = self.formation.origin();
        let requests = &mut self.requests;
        let update = match &mut pending.request {
            Request::Update(update) => update,
            Request::Query(query) => {
                let answer = self.learner.machine.query(query);
                return requests.finish(pending, Ok(Some(answer)));
            }
        };
        // R2: above every stamp learned or issued here.
        let learned_time = if Rule::R2.holds() { self.learner.latest_time } else { 0 };
        let last = Stamp { time: requests.issued_time.max(learned_time), origin };
        let mut effects = Effects::new(&mut requests.open_batch, last, self.now.wall_ms, time);
        self.learner.machine.prepare(update, &mut effects);
        if !effects.pushed {
            return requests.finish(pending, Ok(None));
        }
        let resume = effects.resume;
        requests.issued_time = effects.last_stamp().time;
        requests.proposed.push_back(Proposed { pending, batch: requests.next_batch, resume });
        if requests.open_batch.len() >= BATCH_BYTES {
            self.close_batch();
        }
    }

    fn close_batch(&mut self) {
        if self.requests.open_batch.is_empty() {
            return;
        }
        let id = self.own_id(self.requests.next_batch);
        let mut batch = std::mem::take(&mut self.requests.open_batch);
        self.requests.next_batch += 1;
        self.requests.window.on_closed(payloads::cost(&batch), self.now.monotonic_ms);
        self.counters
            .batch_effects
            .record(self.requests.issued_time + 1 - super::machine::first_time(&batch));
        let length = batch.len();
        self.payloads.take(id, &mut batch);
        self.log_payload(id);
        self.gla.buffer(id);
        // The next is likely of the same size, and growing would copy it.
        batch.shrink_to(2 * BATCH_BYTES);
        batch.reserve_exact((length + length / 16).min(2 * BATCH_BYTES));
        self.requests.open_batch = batch;
    }

    /// The id that the next batch issued here will have.
    #[cfg(feature = "internals")]
    pub fn next_command_id(&self) -> CommandId {
        self.own_id(self.requests.next_batch)
    }

    pub(super) fn own_id(&self, counter: u64) -> CommandId {
        CommandId { origin: self.formation.origin(), counter }
    }
}
