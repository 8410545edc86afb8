//! A state machine, the set of commands that have been applied to it, and those that it holds.

use std::collections::VecDeque;
use std::rc::Rc;

use super::batch::{Content, Epoch, Terms, check_time, effects_in};
use super::docket::Docket;
use super::machine::{Batch, Snapshot, StateMachine};
use super::payloads::{Payload, Payloads};
use super::reach::Reach;
use super::turn::{Digest, Standing, Turn};
use crate::agreement::cuts::{Cuts, Stretch, Summit};
use crate::base::codec::{Malformed, Put, Reader};
use crate::base::group::{GROUP, next_group};
use crate::base::rules::Rule;
use crate::lattice::{CommandId, CommandSet, Seq, Stamp};

/// From this size on, an effect that has a batch to itself is worth keeping where it is.
const LARGE_BYTES: usize = 128 << 10;
/// A peer that is more cuts behind than this is compared once it has caught up.
const KEPT_DIGESTS: usize = 8192;

/// Names a learned set, by counting those that this replica has had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Step(u64);

/// Whoever may be waiting for a batch.
pub trait Author<U> {
    /// The update behind a command that is about to run.
    fn update(&mut self, id: CommandId, index: usize) -> Option<&mut U>;
    fn on_void(&mut self, id: CommandId);
}

impl<U> Author<U> for () {
    fn update(&mut self, _: CommandId, _: usize) -> Option<&mut U> {
        None
    }

    fn on_void(&mut self, _: CommandId) {}
}

pub struct Learner<M> {
    pub machine: M,
    pub cuts: Cuts,
    pub standing: Standing,
    pub docket: Docket,
    /// What was applied up to the seal, if that was applied here.
    #[cfg(feature = "internals")]
    pub sealed_set: Option<CommandSet>,
    /// The digests at the cuts before the last, oldest first.
    earlier_digests: VecDeque<u64>,
    step: Step,
    /// Learned and not applied, oldest first. Any but the first may be applied already.
    held: VecDeque<(Step, CommandId)>,
    /// Of the first so many of `held`.
    reach: (Box<Reach>, usize),
    stretch: Stretch,
    causal_order: Vec<(u64, CommandId)>,
}

impl<M: StateMachine> Learner<M> {
    pub fn new(machine: M) -> Self {
        Self {
            machine,
            cuts: Cuts::default(),
            standing: Standing::default(),
            docket: Docket::default(),
            #[cfg(feature = "internals")]
            sealed_set: None,
            earlier_digests: VecDeque::new(),
            step: Step::default(),
            held: VecDeque::new(),
            reach: (Box::new(Reach::NOTHING), 0),
            stretch: Stretch::default(),
            causal_order: Vec::new(),
        }
    }

    /// The same state, with nothing learned.
    pub fn into_next_era(self) -> Self {
        Self { standing: self.standing, ..Self::new(self.machine) }
    }

    fn voids_everything(&self) -> bool {
        self.docket.is_sealed && Rule::VoidAfterSeal.holds()
    }

    pub fn applied(&self) -> &CommandSet {
        self.cuts.applied()
    }

    /// That of the learned set.
    pub fn step(&self) -> Step {
        self.step
    }

    pub fn has_applied(&self, step: Step) -> bool {
        self.held.front().is_none_or(|&(oldest, _)| oldest > step)
    }

    /// Takes the place of `old`, all of whose learned sets it has applied.
    pub fn replace(mut self, old: &mut Self) {
        self.step = old.step;
        *old = self;
    }

    /// Whether this program is too old for the commands that have been applied.
    pub fn is_outdated(&self) -> bool {
        self.standing.level.0 > self.machine.level().max(1)
    }

    /// Whether we had this digest at its cut, if we know.
    pub fn agrees_with(&self, digest: Digest) -> Option<bool> {
        let ours = match self.standing.digest.cuts.checked_sub(digest.cuts)? as usize {
            0 => self.standing.digest.value,
            back => self.earlier_digests[self.earlier_digests.len().checked_sub(back)?],
        };
        Some(ours == digest.value)
    }

    /// Takes the next learned set. It fails if a payload is missing.
    pub fn learn(&mut self, learned: &CommandSet, payloads: &Payloads) -> Result<(), Malformed> {
        self.step.0 += 1;
        self.cuts.learn(learned, payloads, |id| self.held.push_back((self.step, id)))
    }

    /// Applies as much of what is learned as the cuts allow.
    pub fn apply(
        &mut self,
        seq: Seq,
        payloads: &mut Payloads,
        author: &mut impl Author<M::Update>,
    ) {
        let mut stretch = std::mem::take(&mut self.stretch);
        let mut has_moved = false;
        while self.cuts.next(payloads, &mut stretch) {
            if !Rule::O5.holds() {
                self.run_ordered(&stretch, payloads, author);
            }
            self.apply_commuting(&stretch.commuting, payloads, author);
            if Rule::O5.holds() {
                self.run_ordered(&stretch, payloads, author);
            }
            payloads.mark_applied(stretch.ids(), seq);
            has_moved = true;
        }
        self.stretch = stretch;
        if !has_moved {
            return;
        }
        let applied = self.cuts.applied();
        payloads.on_applied(applied);
        while self.held.pop_front_if(|(_, id)| applied.has(*id)).is_some() {}
        if std::mem::take(&mut self.reach.1) > 0 {
            *self.reach.0 = Reach::NOTHING;
        }
    }

    fn apply_commuting(
        &mut self,
        ids: &[CommandId],
        payloads: &Payloads,
        author: &mut impl Author<M::Update>,
    ) {
        self.causal_order.clear();
        for &id in ids {
            match payloads.content(id) {
                Some(Content::Commuting { epoch, first_time, .. })
                    if (epoch >= self.standing.epoch || !Rule::O7.holds())
                        && !self.voids_everything() =>
                {
                    self.causal_order.push((first_time, id));
                }
                _ => author.on_void(id),
            }
        }
        // A batch is prepared against one state and stamped above it, so this order is causal.
        self.causal_order.sort_unstable();
        for &(_, id) in &self.causal_order {
            let Some(Payload { bytes: batch, .. }) = payloads.payload(id) else { continue };
            let large = LARGE_BYTES.max(batch.capacity() - batch.capacity() / 8);
            let mut effects = effects_in(batch, id.origin);
            let (mut group, mut stamps) = ([&[][..]; GROUP], [Stamp::ZERO; GROUP]);
            loop {
                let mut count = 0;
                for next in effects.by_ref().take(GROUP) {
                    (group[count], stamps[count]) = next;
                    count += 1;
                }
                let Some(last) = stamps[..count].last() else { break };
                self.standing.latest_time = self.standing.latest_time.max(last.time);
                self.machine.prefetch(&group[..count]);
                for (effect, &stamp) in group[..count].iter().zip(&stamps) {
                    if effect.len() < large {
                        self.machine.apply(effect, stamp);
                    } else {
                        self.machine.apply_large(effect, &Batch(Rc::clone(batch)), stamp);
                    }
                }
            }
        }
    }

    fn run_ordered(
        &mut self,
        stretch: &Stretch,
        payloads: &Payloads,
        author: &mut impl Author<M::Update>,
    ) {
        let Some(Content::Cut { time_ms, .. }) = stretch.cut.and_then(|id| payloads.content(id))
        else {
            return;
        };
        // Replicas leave a sealed instance at different cuts, so those are not counted.
        let is_void = self.voids_everything();
        if !self.docket.is_sealed {
            if self.earlier_digests.len() == KEPT_DIGESTS {
                self.earlier_digests.pop_front();
            }
            self.earlier_digests.push_back(self.standing.digest.value);
            self.standing.digest.cuts += 1;
        }
        for &id in &stretch.ordered {
            let (terms, mut commands) = match payloads.content(id) {
                Some(Content::Ordered { terms, commands }) if !is_void => (terms, commands),
                Some(Content::Decree(mut text)) => {
                    Docket::read(&mut text).into_iter().for_each(|it| self.docket.enact(it));
                    continue;
                }
                _ => {
                    author.on_void(id);
                    continue;
                }
            };
            self.standing.level = self.standing.level.max(terms.level);
            if self.is_outdated() {
                return;
            }
            // Its origin may not have caught up, and a level never goes back.
            let terms = Terms { level: self.standing.level, ..terms };
            let (mut room, mut index) = ([&[][..]; GROUP], 0);
            while let group @ [_, ..] = next_group(&mut room, &mut commands) {
                self.machine.prefetch_commands(group);
                for command in group {
                    let turn = &mut Turn::new(&mut self.standing, (id, index), terms, time_ms);
                    self.machine.execute(command, turn, author.update(id, index));
                    index += 1;
                }
            }
        }
        #[cfg(feature = "internals")]
        if self.docket.is_sealed && !is_void {
            self.sealed_set = Some(self.applied().clone());
        }
    }

    /// The machine, with what all that is held could touch in it.
    pub fn reach(&mut self, payloads: &Payloads) -> (&M, &Reach) {
        let (reach, done) = &mut self.reach;
        for &(_, id) in self.held.range(std::mem::replace(done, self.held.len())..) {
            let batch = payloads.get(id).filter(|_| !reach.has_everything()).unwrap_or_default();
            for (effect, stamp) in effects_in(batch, id.origin) {
                reach.latest_time = reach.latest_time.max(stamp.time);
                self.machine.reach_of_effect(effect, reach);
            }
            match Content::of(batch) {
                Ok(Content::Ordered { commands, .. }) => {
                    // A machine may make its first ordered command a fence, and change any key there.
                    if self.standing.epoch == Epoch(0) {
                        reach.add_everything();
                    }
                    commands.for_each(|command| self.machine.reach_of_command(command, reach));
                }
                Ok(Content::Decree(_)) => reach.add_everything(),
                _ => {}
            }
        }
        (&self.machine, reach)
    }

    /// Chunks for an [`Image`]: first what the learner knows, then the machine's own.
    pub fn snapshot(&self, seq: Seq) -> Snapshot {
        let mut head = Vec::new();
        // A sequence number goes only with the learned set.
        head.put_u64(if self.applied() == self.cuts.learned() { seq.0 } else { 0 });
        head.put_u64(self.standing.latest_time);
        self.applied().put(&mut head);
        self.standing.put_order(&mut head);
        self.cuts.applied_summit().put(&mut head);
        if self.docket != Docket::default() {
            self.docket.put(&mut head);
        }
        Box::new(std::iter::once(head).chain(self.machine.snapshot()))
    }
}

/// A learner being rebuilt from a snapshot, off the disk or from a peer.
pub struct Image<M> {
    learner: Learner<M>,
    seq: Option<Seq>,
}

impl<M: StateMachine> Image<M> {
    pub fn new(empty: M) -> Self {
        Self { learner: Learner::new(empty), seq: None }
    }

    pub fn absorb(&mut self, chunk: &[u8]) -> Result<(), Malformed> {
        if self.seq.is_some() {
            return self.learner.machine.restore(chunk).map_err(|error| {
                tracing::warn!(%error, "the state machine refused part of a snapshot");
                Malformed
            });
        }
        let mut reader = Reader(chunk);
        self.seq = Some(Seq(reader.u64()?));
        self.learner.standing.latest_time = check_time(reader.u64()?)?;
        let (applied, mut summit) = (CommandSet::read(&mut reader)?, Summit::default());
        // Format 1 ends here.
        if !reader.is_empty() {
            self.learner.standing.read_order(&mut reader)?;
            summit = Summit::read(&mut reader, &applied)?;
        }
        if !reader.is_empty() {
            self.learner.docket = Docket::read(&mut reader)?;
        }
        self.learner.cuts = Cuts::at(applied, summit);
        Ok(())
    }

    /// Known from the first chunk on.
    pub fn applied(&self) -> &CommandSet {
        self.learner.applied()
    }

    pub fn finish(mut self) -> Result<(Learner<M>, Seq), Malformed> {
        // Whatever the head said, nothing may be stamped below what the machine holds.
        let restored_time = check_time(self.learner.machine.restored_time())?;
        let latest_time = &mut self.learner.standing.latest_time;
        *latest_time = restored_time.max(*latest_time);
        Ok((self.learner, self.seq.ok_or(Malformed)?))
    }
}
