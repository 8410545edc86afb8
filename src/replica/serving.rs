//! An operation's way through a replica.
//!
//! A read or a commuting update passes a barrier (R1, R2), and the update is then prepared and
//! proposed. An ordered update is proposed at once, and runs at a cut.

use super::batch::{self, Level, Terms};
use super::clocks::ClusterTime;
use super::machine::{Effects, StateMachine};
use super::marker::Company;
use super::requests::{Completion, Failure, Pending, Proposed, Request, SMALL_BYTES, Sequel};
use super::settings::TICK_MS;
use super::{Replica, payloads};
use crate::base::codec::Put;
use crate::base::rules::Rule;
use crate::lattice::{CommandId, ReplicaSet, Stamp};

/// A batch is closed once it is this large.
const BATCH_BYTES: usize = 1 << 20;
const MAX_REQUESTS: usize = 1 << 17;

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
        let size = match &request {
            Request::Update(update) => self.learner.machine.size_hint(update),
            Request::Query(_) => Some(0),
        };
        self.admit(Pending { request, token, deadline_ms, size, has_progressed: false });
    }

    pub(super) fn leave_limbo(&mut self) {
        while !self.requests.limbo.is_empty()
            && !self.is_between_eras()
            && let Some(pending) = self.requests.limbo.pop_front()
        {
            self.admit(pending);
        }
    }

    #[inline]
    fn admit(&mut self, mut pending: Pending<M, T>) {
        if self.requests.len() >= MAX_REQUESTS {
            self.requests.finish(pending, Err(Failure::Unavailable));
        } else if self.is_between_eras() {
            self.requests.limbo.push_back(pending);
        } else if !self.is_serving() {
            self.requests.finish(pending, Err(Failure::Loading));
        } else if pending.update().is_some_and(|it| self.learner.machine.is_ordered(it)) {
            self.requests.unheard.push_back(pending);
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
        let (passed, time) = (self.barriers.passed(), self.cluster_time());
        while self.requests.window.batches() > 0
            && self.learner.applied().has(self.own_id(self.requests.unapplied_batches().start))
        {
            self.requests.window.on_oldest_learned(self.now.monotonic_ms);
        }
        if self.is_sealed() {
            return self.suspend_requests();
        }
        self.conclude_commuting(time);
        self.conclude_ordered();
        while self.requests.held.front().is_some_and(|it| self.has_room_for(it))
            && let Some(pending) = self.requests.held.pop_front()
        {
            self.run(pending, time);
        }
        while let Some((_, pending)) =
            self.requests.stalled.pop_front_if(|(step, _)| self.learner.has_applied(*step))
        {
            self.run_if_room(pending, time);
        }
        while let Some((_, pending)) = self.requests.waiting.pop_front_if(|(id, _)| *id <= passed) {
            self.run_on_learned(pending, time);
        }
        self.order_arrivals(time);
    }

    /// Takes in the ordered updates, which look at no state until their cut, and closes the batches.
    pub(super) fn order_arrivals(&mut self, time: ClusterTime) {
        if !self.requests.unheard.is_empty() && self.may_order() {
            while let Some(pending) = self.requests.unheard.pop_front() {
                self.run_if_room(pending, time);
            }
        }
        self.close_commuting();
        self.close_ordered();
    }

    /// An isolated replica must not store up commands that fire when the network heals. And one that
    /// is behind might find its own inside a peer's copy, which does not tell their replies.
    pub(super) fn may_order(&self) -> bool {
        let in_step = self.peers.in_step(self.now.monotonic_ms);
        in_step.with(ReplicaSet::of(self.settings.me)).is_majority_of(self.settings.replicas)
            && !self.downloads.is_running()
    }

    pub(super) fn cluster_time(&self) -> ClusterTime {
        self.clocks.read(self.settings.replicas, self.barriers.majority_clock_ms(), self.now)
    }

    fn conclude_commuting(&mut self, time: ClusterTime) {
        let applied_below = self.requests.unapplied_batches().start;
        while let Some(&Proposed { batch, epoch, sequel, .. }) =
            self.requests.commuting.proposed.front()
        {
            let is_applied = batch < applied_below;
            let is_sure = is_applied
                || self.gla.learned().has(self.own_id(batch))
                    && (!Rule::AcknowledgedIsNeverVoid.holds()
                        || epoch == self.learner.standing.epoch
                            && !self.learner.reach(&self.payloads).1.may_fence());
            let goes_on = matches!(sequel, Sequel::Resume | Sequel::Redo);
            let may_end = |_: &mut _| is_sure;
            if goes_on && !self.has_room_for_small() {
                return;
            }
            let Some(Proposed { mut pending, .. }) =
                self.requests.commuting.proposed.pop_front_if(may_end)
            else {
                return;
            };
            if goes_on {
                // Its barrier still holds, and it has made progress.
                pending.deadline_ms = self.now.monotonic_ms + self.settings.request_timeout_ms;
                pending.has_progressed |= sequel == Sequel::Resume;
            }
            match sequel {
                Sequel::Finish => self.requests.finish(pending, Ok(None)),
                Sequel::Unknown => self.requests.finish(pending, Err(Failure::Timeout)),
                Sequel::Resume if is_applied => self.run(pending, time),
                Sequel::Resume => self.run_on_learned(pending, time),
                Sequel::Redo => {
                    self.counters.voided += 1;
                    pending.update().into_iter().for_each(|it| self.learner.machine.rewind(it));
                    self.run(pending, time);
                }
            }
        }
    }

    fn conclude_ordered(&mut self) {
        let applied_below = self.requests.unapplied_batches().start;
        while let Some(Proposed { pending, sequel, .. }) =
            self.requests.ordered.proposed.pop_front_if(|it| it.batch < applied_below)
        {
            let outcome = if sequel == Sequel::Finish { Ok(None) } else { Err(Failure::Timeout) };
            self.requests.finish(pending, outcome);
        }
    }

    /// For an operation that must see all that is learned. Some of that may wait for a cut.
    #[inline]
    fn run_on_learned(&mut self, mut pending: Pending<M, T>, time: ClusterTime) {
        let step = self.learner.step();
        if !self.learner.has_applied(step) {
            let (machine, reach) = self.learner.reach(&self.payloads);
            let is_clear = pending.update().is_some_and(|it| machine.is_clear_of(it, reach));
            if !is_clear && Rule::HeldIsLookedAt.holds() {
                return self.requests.stalled.push_back((step, pending));
            }
            self.requests.issued_time = self.requests.issued_time.max(reach.latest_time);
        }
        self.run_if_room(pending, time);
    }

    #[inline]
    fn run_if_room(&mut self, pending: Pending<M, T>, time: ClusterTime) {
        if (self.requests.held.is_empty() || pending.is_small()) && self.has_room_for(&pending) {
            self.run(pending, time);
        } else {
            self.requests.held.push_back(pending);
        }
    }

    fn has_room_for_small(&self) -> bool {
        self.requests.window.has_spare_batch()
            && self.requests.window.is_ajar(self.requests.open_bytes())
            && !self.log.is_backed_up()
    }

    fn has_room_for(&self, pending: &Pending<M, T>) -> bool {
        let window = &self.requests.window;
        match pending.size {
            // Even a read may need a tick.
            Some(0) => window.has_spare_batch(),
            Some(..=SMALL_BYTES) => self.has_room_for_small(),
            _ => self.has_room_for_small() && window.is_open(self.requests.open_bytes()),
        }
    }

    fn run(&mut self, mut pending: Pending<M, T>, time: ClusterTime) {
        let origin = self.formation.origin();
        let (requests, machine) = (&mut self.requests, &self.learner.machine);
        let update = match &mut pending.request {
            Request::Update(update) => update,
            Request::Query(query) => {
                let answer = machine.query(query);
                return requests.finish(pending, Ok(Some(answer)));
            }
        };
        if machine.is_ordered(update) {
            return self.order(pending, time);
        }
        // R2: above every stamp learned or issued here.
        let standing = &self.learner.standing;
        let learned_time = if Rule::R2.holds() { standing.latest_time } else { 0 };
        let last = Stamp { time: requests.issued_time.max(learned_time), origin };
        let batch = &mut requests.commuting.open;
        let mut effects = Effects::new(batch, (standing.epoch, last), self.now.wall_ms, time);
        machine.prepare(update, &mut effects);
        if !effects.pushed && machine.is_ordered(update) {
            return self.order(pending, time);
        } else if !effects.pushed {
            return requests.finish(pending, Ok(None));
        }
        let sequel = if effects.resume { Sequel::Resume } else { Sequel::Finish };
        requests.issued_time = effects.last_stamp().time;
        requests.commuting.push(pending, standing.epoch, sequel);
        if requests.commuting.open.len() >= BATCH_BYTES {
            self.close_commuting();
        }
    }

    fn order(&mut self, mut pending: Pending<M, T>, time: ClusterTime) {
        if self.requests.ordered.open.is_empty() {
            let terms =
                Terms { level: self.level(), clock_ms: time.now_ms, salt: self.random.u64(..) };
            batch::start_ordered(terms, &mut self.requests.ordered.open);
        }
        let (lane, machine) = (&mut self.requests.ordered, &self.learner.machine);
        lane.open.put_entry(|out| {
            pending.update().into_iter().for_each(|update| machine.encode(update, out));
        });
        lane.push(pending, self.learner.standing.epoch, Sequel::Unknown);
        self.counters.ordered += 1;
        if lane.open.len() >= BATCH_BYTES {
            self.close_ordered();
        }
    }

    /// The highest that every member knows, or that has been used before.
    fn level(&self) -> Level {
        let peers = self.settings.peers().iter().map(|peer| self.peers[peer].level);
        let shared = peers.fold(Level(self.learner.machine.level()), Level::min);
        shared.max(self.learner.standing.level).max(Level::FIRST)
    }

    fn close_commuting(&mut self) {
        if let Ok(batch::Content::Commuting { first_time, .. }) =
            batch::Content::of(&self.requests.commuting.open)
        {
            self.counters.batch_effects.record(self.requests.issued_time + 1 - first_time);
            let batch = self.requests.commuting.close(self.requests.next_batch);
            self.requests.commuting.open = self.issue(batch);
        }
    }

    fn close_ordered(&mut self) {
        if !self.requests.ordered.open.is_empty() {
            let (id, bytes) =
                (self.own_id(self.requests.next_batch), self.requests.ordered.open.len());
            self.marker.on_own_ordering(id, bytes, self.now.monotonic_ms);
            let batch = self.requests.ordered.close(self.requests.next_batch);
            self.requests.ordered.open = self.issue(batch);
        }
    }

    /// Proposes a claim or a cut, if one is due. No limit holds it back: it is what frees the rest.
    pub(super) fn mark(&mut self) {
        let cuts = &self.learner.cuts;
        if cuts.highest_mark().is_none() && !cuts.holds_ordered() {
            return;
        }
        let (me, now_ms) = (self.formation.origin(), self.now.monotonic_ms);
        let (heard, incarnations) = (self.peers.heard(now_ms), self.formation.incarnations());
        let is_busy =
            self.requests.ordered.proposed.len() >= self.settings.crowd && !self.gla.is_slow();
        let is_partner_outrun = self.gla.is_favourite_outrun();
        let (barriers, log) = (&self.barriers, &self.log);
        let company =
            Company { me, heard, incarnations, barriers, log, is_busy, is_partner_outrun, now_ms };
        let mark = self.marker.next(cuts, company);
        let has_just_spoken = |it: &_| now_ms <= self.peers[*it].status_ms + TICK_MS;
        self.gla.favour(self.marker.partner().filter(has_just_spoken));
        let Some(mut mark) = mark else { return };
        // A cut's tick must not be from before its commands were sent. Another claim gets a new one.
        let learned_ms = self.clocks.learned_ms();
        mark.cut.take_if(|_| learned_ms == 0);
        let time_ms =
            learned_ms.max(self.clocks.read(self.settings.replicas, 0, self.now).reached_ms);
        self.marker.on_proposed(self.own_id(self.requests.next_batch), now_ms);
        self.counters.marks += 1;
        self.counters.claims += u64::from(mark.cut.is_none());
        let mut batch = std::mem::take(&mut self.requests.ordered.open);
        batch::put_mark(&mark, time_ms, &mut batch);
        self.requests.ordered.open = self.issue(batch);
    }

    /// Hands a batch to the agreement under the next id, and returns an empty buffer for another.
    pub(super) fn issue(&mut self, mut batch: Vec<u8>) -> Vec<u8> {
        let (id, length) = (self.own_id(self.requests.next_batch), batch.len());
        (self.requests.origin, self.requests.next_batch) = (Some(id.origin), id.counter + 1);
        self.requests.window.on_closed(payloads::cost(&batch), self.now.monotonic_ms);
        self.payloads.take(id, &mut batch);
        self.log_payload(id);
        self.gla.buffer(id);
        self.peers
            .iter_mut()
            .for_each(|it| it.unsent_bytes = it.unsent_bytes.saturating_add(length));
        // The next is likely of the same size, and growing would copy it.
        batch.shrink_to(2 * BATCH_BYTES);
        batch.reserve_exact((length + length / 16).min(2 * BATCH_BYTES));
        batch
    }

    /// Who waits for which batch, and whether that is ordered.
    #[cfg(feature = "internals")]
    pub fn proposed(&self) -> impl Iterator<Item = (&T, &M::Update, CommandId, bool)> {
        let lanes = [(&self.requests.commuting, false), (&self.requests.ordered, true)];
        lanes.into_iter().flat_map(move |(lane, is_ordered)| {
            lane.proposed.iter().filter_map(move |it| {
                let Request::Update(update) = &it.pending.request else { return None };
                Some((it.pending.token.as_ref()?, update, self.own_id(it.batch), is_ordered))
            })
        })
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
