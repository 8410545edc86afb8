//! The interface between a replica and the state that it replicates.

use std::rc::Rc;

use super::batch::{self, Epoch};
use super::clocks::ClusterTime;
use super::estate::{Parts, Shards};
use super::reach::Reach;
use super::turn::Turn;
use crate::base::codec::Put;
use crate::lattice::Stamp;

/// A replicated state machine. Its updates either commute or are ordered.
///
/// A *commuting* update runs in two steps. The replica that receives it [prepares](Self::prepare)
/// it against a state that includes every update that had finished before it began, which yields
/// *effects*. Every replica then [applies](Self::apply) each effect exactly once. An effect is
/// applied after all those that its `prepare` could see, but concurrent effects arrive in different
/// orders on different replicas, so **they must commute**.
///
/// An *[ordered](Self::is_ordered)* update can read and write in one atomic step. It is
/// [encoded](Self::encode) as a command, which every replica [executes](Self::execute) against the
/// same state, so **that must be deterministic**. An effect may be prepared before a command runs and
/// be applied after it, unless the command is a [fence](Turn::fence).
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

    /// About how many bytes an update will yield, if that is known. Not part of the API.
    #[doc(hidden)]
    fn size_hint(&self, update: &Self::Update) -> Option<usize> {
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

    /// As `prefetch`, for ordered commands. Not part of the API.
    #[doc(hidden)]
    fn prefetch_commands(&self, commands: &[&[u8]]) {
        let _ = commands;
    }

    /// Whether an update is to be encoded and executed, instead of prepared. The answer must not
    /// depend on the state. It is asked again after a `prepare` that yields nothing.
    fn is_ordered(&self, update: &Self::Update) -> bool {
        let _ = update;
        false
    }

    /// Appends an ordered update's command, of at most 512 MiB, and leaves the bytes already there
    /// alone. Commands are stored, so later versions of a program must run old ones alike.
    fn encode(&self, update: &mut Self::Update, command: &mut Vec<u8>) {
        let _ = (update, command);
    }

    /// Runs a command. What it does may depend only on the state, `command` and `turn`: not on a
    /// clock, a setting, an address or the order of a hash table.
    ///
    /// `update` is present only where it was submitted, and only if its caller still waits. Leave
    /// the result in it, and read nothing from it that `command` does not also say.
    fn execute(&mut self, command: &[u8], turn: &mut Turn<'_>, update: Option<&mut Self::Update>) {
        let _ = (command, turn, update);
    }

    /// Undoes what the last `prepare` did to an update, whose effects a [fence](Turn::fence) has made
    /// void. The update then starts again, and may now be ordered, which no fence can void.
    fn rewind(&self, update: &mut Self::Update) {
        let _ = update;
    }

    /// Whether an update can be prepared or encoded again, after a [`rewind`](Self::rewind).
    ///
    /// A change of members or shards makes void the updates that are under way just then. They start
    /// again if this holds, and otherwise fail with [`Unavailable`](crate::Failure::Unavailable).
    fn is_repeatable(&self) -> bool {
        false
    }

    /// The highest version of its commands' meaning that this program knows, from 1. Commands run
    /// under a [level](Turn::level) only once every replica knows it, so a rolling upgrade or an old
    /// log gives the same results. A replica that meets a higher level than its own stops.
    fn level(&self) -> u32 {
        1
    }

    /// Adds what an effect touches. Not part of the API.
    #[doc(hidden)]
    fn reach_of_effect(&self, effect: &[u8], reach: &mut Reach) {
        let _ = effect;
        reach.add_everything();
    }

    /// Adds what a command could touch, now or after others in `reach`. Not part of the API.
    #[doc(hidden)]
    fn reach_of_command(&self, command: &[u8], reach: &mut Reach) {
        let _ = command;
        reach.add_everything();
    }

    /// Whether `prepare` would do the same once all that has been applied. Not part of the API.
    #[doc(hidden)]
    fn is_clear_of(&self, update: &Self::Update, reach: &Reach) -> bool {
        let _ = (update, reach);
        false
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

    /// Deals the state out to another number of shards, as chunks for [`restore`](Self::restore).
    /// If an empty machine gives `None` for any count, the cluster refuses to change its shard count.
    ///
    /// Each new machine starts empty, and restores its chunks from each old shard in turn. That
    /// must give the same state on every replica. No effect from before is applied afterwards.
    ///
    /// It is called once the change cannot be taken back. If it then gives `None` or a shard that
    /// does not exist, or `restore` refuses a chunk, the replica stops and keeps its old files.
    fn split(&self, shards: Shards) -> Option<Parts> {
        let _ = shards;
        None
    }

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
    epoch: Epoch,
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
        (epoch, last): (Epoch, Stamp),
        local_ms: u64,
        cluster: ClusterTime,
    ) -> Self {
        Self { batch, epoch, last, local_ms, cluster, pushed: false, resume: false }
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
            batch::start_commuting(self.epoch, self.last.time, self.batch);
        }
        self.batch.put_entry(append);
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

/// What [`StateMachine::upkeep`] may know and ask for.
pub struct Upkeep<U> {
    horizon: Stamp,
    local_ms: u64,
    pub(crate) cluster: ClusterTime,
    pub(crate) monotonic_ms: u64,
    pub(crate) again: bool,
    pub(crate) wants_horizon: bool,
    pub(crate) update: Option<U>,
}

impl<U> Upkeep<U> {
    pub(crate) fn new(horizon: Stamp, local_ms: u64) -> Self {
        let cluster = ClusterTime { reached_ms: local_ms, now_ms: local_ms };
        let (again, wants_horizon, update) = (false, false, None);
        Self { horizon, local_ms, cluster, monotonic_ms: 0, again, wants_horizon, update }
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
