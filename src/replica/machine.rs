//! The interface between a replica and the state that it replicates.

use std::rc::Rc;

use super::clocks::ClusterTime;
use crate::base::codec::{Malformed, Put, Reader};
use crate::lattice::{Origin, Stamp};

/// An update-query state machine: one whose updates can be applied in any order.
///
/// An update runs in two steps. The replica that receives it [prepares](Self::prepare) it against
/// a state that includes every update that had finished before it began, which yields *effects*.
/// Every replica then [applies](Self::apply) each effect exactly once. An effect is applied after
/// all those that its `prepare` could see, but concurrent effects arrive in different orders on
/// different replicas, so **they must commute**.
///
/// The methods run on a shard's executor and must not block. A panic aborts the process.
pub trait StateMachine: 'static {
    /// A request to change the state.
    type Update: Send + 'static;
    /// A request to read the state.
    type Query: Send + 'static;
    /// What a query returns.
    type Answer: Send + 'static;

    /// Turns an update into effects. If it yields none, it finishes without an agreement.
    ///
    /// The caller gets `update` back, so anything that was read here can be left in it.
    fn prepare(&self, update: &mut Self::Update, effects: &mut Effects<'_>);

    /// About how many bytes of effects an update will yield, if that is known. Not part of the API.
    #[doc(hidden)]
    fn size_hint(update: &Self::Update) -> Option<usize> {
        let _ = update;
        None
    }

    /// Applies one effect. Effects are stored, so later versions of a program must read old ones.
    fn apply(&mut self, effect: &[u8], stamp: Stamp);

    /// As `apply`, for an effect that makes up nearly all of `batch`. Not part of the API.
    #[doc(hidden)]
    fn apply_large(&mut self, effect: &[u8], batch: &Batch, stamp: Stamp) {
        let _ = batch;
        self.apply(effect, stamp);
    }

    /// Shows the next few effects before they are applied, so that a large machine can have their
    /// cache misses overlap. It may not be called at all.
    fn prefetch(&self, effects: &[&[u8]]) {
        let _ = effects;
    }

    /// Reads a state that includes every update that had finished before the query began.
    fn query(&self, query: &Self::Query) -> Self::Answer;

    /// The state as it is now, in chunks. They are drawn one at a time while later effects are
    /// applied, and must not include those. Aim for chunks of well under a megabyte.
    fn snapshot(&self) -> Snapshot;

    /// No less than the bytes that a snapshot would take, if that is known. Not part of the API.
    #[doc(hidden)]
    fn size(&self) -> Option<usize> {
        None
    }

    /// Adds the next chunk of a snapshot to a machine that started empty.
    ///
    /// An error counts as damage: the replica sets those files aside and recovers from its peers.
    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>>;

    /// The highest logical time among the stamps that were restored. Not part of the API.
    #[doc(hidden)]
    fn restored_time(&self) -> u64 {
        0
    }

    /// Called several times a second, for work such as collecting tombstones. It must not change
    /// what any query or update sees.
    fn upkeep(&mut self, upkeep: &mut Upkeep<Self::Update>) {
        let _ = upkeep;
    }
}

/// A batch's bytes, which a machine may keep instead of copying a large value out of them.
pub struct Batch(pub(crate) Rc<Vec<u8>>);

pub type MachineFactory<M> = Rc<dyn Fn() -> M>;

/// The chunks of a [`StateMachine::snapshot`].
pub type Snapshot = Box<dyn Iterator<Item = Vec<u8>>>;

/// Collects the effects of an update. They are learned together, so no query sees only some.
pub struct Effects<'a> {
    batch: &'a mut Vec<u8>,
    last: Stamp,
    local_ms: u64,
    pub(crate) cluster: ClusterTime,
    pub(crate) pushed: bool,
    pub(crate) resume: bool,
}

impl<'a> Effects<'a> {
    /// Appends to `batch`, with stamps that follow `last`.
    pub(crate) fn new(
        batch: &'a mut Vec<u8>,
        last: Stamp,
        local_ms: u64,
        cluster: ClusterTime,
    ) -> Self {
        Self { batch, last, local_ms, cluster, pushed: false, resume: false }
    }

    pub(crate) fn last_stamp(&self) -> Stamp {
        self.last
    }

    /// Adds an effect of at most 512 MiB, and returns the stamp that it will be applied with.
    pub fn push(&mut self, effect: &[u8]) -> Stamp {
        self.push_with(|out| out.extend_from_slice(effect))
    }

    /// As [`push`](Self::push), for an effect that `append` adds to the end of a buffer. It must
    /// leave the bytes already there alone.
    #[inline]
    pub fn push_with(&mut self, append: impl FnOnce(&mut Vec<u8>)) -> Stamp {
        self.last.time += 1;
        if self.batch.is_empty() {
            self.batch.put_u64(self.last.time);
        }
        self.batch.put_u32(0);
        let start = self.batch.len();
        append(self.batch);
        let length = (self.batch.len() - start) as u32;
        self.batch[start - 4..start].copy_from_slice(&length.to_le_bytes());
        self.pushed = true;
        self.last
    }

    /// Asks for `prepare` to be called again on this update once the effects pushed so far have
    /// been applied. It does nothing if there are none.
    pub fn resume_when_applied(&mut self) {
        self.resume = true;
    }

    /// This replica's clock, in milliseconds since the Unix epoch.
    pub fn local_clock_ms(&self) -> u64 {
        self.local_ms
    }

    /// A time that the clocks of a majority, this one among them, have all reached.
    pub fn majority_clock_ms(&self) -> u64 {
        self.cluster.reached_ms.min(self.local_ms)
    }
}

/// The effects in a batch, with their stamps: a first logical time, then length-prefixed effects.
pub(crate) fn effects_in(
    batch: &[u8],
    origin: Origin,
) -> impl Iterator<Item = Result<(&[u8], Stamp), Malformed>> {
    let mut time = first_time(batch);
    let mut reader = Reader(batch.get(8..).unwrap_or_default());
    std::iter::from_fn(move || {
        (!reader.is_empty()).then(|| {
            let effect = reader.u32().and_then(|length| reader.take(length as usize));
            let stamp = Stamp { time, origin };
            time = time.saturating_add(1);
            effect.map(|effect| (effect, stamp))
        })
    })
}

/// Checks a batch that comes from a peer or off the disk.
pub(crate) fn check_batch(batch: &[u8]) -> Result<(), Malformed> {
    check_time(first_time(batch))?;
    effects_in(batch, Origin::default()).try_for_each(|effect| effect.map(drop))
}

/// No cluster counts this far, and refusing such a logical time or sequence number keeps our own
/// from overflowing.
pub(crate) fn check_time(time: u64) -> Result<u64, Malformed> {
    if time < 1 << 63 { Ok(time) } else { Err(Malformed) }
}

pub(crate) fn first_time(batch: &[u8]) -> u64 {
    Reader(batch).u64().unwrap_or_default()
}

/// What [`StateMachine::upkeep`] may know and ask for.
pub struct Upkeep<U> {
    horizon: Stamp,
    local_ms: u64,
    pub(crate) cluster: ClusterTime,
    pub(crate) again: bool,
    pub(crate) wants_horizon: bool,
    pub(crate) update: Option<U>,
}

impl<U> Upkeep<U> {
    pub(crate) fn new(horizon: Stamp, local_ms: u64) -> Self {
        let cluster = ClusterTime { reached_ms: local_ms, now_ms: local_ms };
        Self { horizon, local_ms, cluster, again: false, wants_horizon: false, update: None }
    }

    /// Every effect up to this stamp has been applied here, and every effect still to come was
    /// prepared after seeing them all. It starts again from zero after a restart.
    pub fn horizon(&self) -> Stamp {
        self.horizon
    }

    /// Asks for the horizon to move on, which it does only while every replica is up.
    pub fn advance_horizon(&mut self) {
        self.wants_horizon = true;
    }

    /// This replica's clock, in milliseconds since the Unix epoch.
    pub fn local_clock_ms(&self) -> u64 {
        self.local_ms
    }

    /// Asks for the next call to come within milliseconds, because work is left.
    pub fn call_again(&mut self) {
        self.again = true;
    }

    /// Runs an update, unless one was submitted here recently. Its outcome is not reported.
    pub fn submit(&mut self, update: U) {
        self.update = Some(update);
    }
}
