//! A state machine together with the set of commands that have been applied to it.

use std::rc::Rc;

use super::machine::{Batch, Snapshot, StateMachine, check_time, effects_in, first_time};
use super::payloads::{Payload, Payloads};
use crate::base::codec::{Malformed, Put, Reader};
use crate::lattice::{CommandId, CommandSet, Seq, Stamp};

/// How many effects the machine is shown ahead of applying them.
const GROUP: usize = 32;
/// From this size on, an effect that has a batch to itself is worth keeping where it is.
const LARGE_BYTES: usize = 128 << 10;

pub struct Learner<M> {
    pub machine: M,
    pub applied: CommandSet,
    /// The highest logical time ever learned. It outlives the effects that had it.
    pub latest_time: u64,
    order: Vec<(u64, CommandId)>,
}

impl<M: StateMachine> Learner<M> {
    pub fn new(machine: M) -> Self {
        Self { machine, applied: CommandSet::default(), latest_time: 0, order: Vec::new() }
    }

    /// Applies what `learned` adds, all at once, or nothing if a payload is missing.
    pub fn catch_up(
        &mut self,
        learned: &CommandSet,
        seq: Seq,
        payloads: &mut Payloads,
    ) -> Result<(), Malformed> {
        self.order.clear();
        for id in learned.view().difference(self.applied.view()) {
            self.order.push((first_time(payloads.get(id).ok_or(Malformed)?), id));
        }
        // A batch is prepared against one state and stamped above it, so this order is causal.
        self.order.sort_unstable();
        for &(_, id) in &self.order {
            let Some(Payload { bytes: batch, .. }) = payloads.payload(id) else { continue };
            let large = LARGE_BYTES.max(batch.capacity() - batch.capacity() / 8);
            let mut effects = effects_in(batch, id.origin).map_while(Result::ok);
            let (mut group, mut stamps) = ([&[][..]; GROUP], [Stamp::ZERO; GROUP]);
            loop {
                let mut count = 0;
                for next in effects.by_ref().take(GROUP) {
                    (group[count], stamps[count]) = next;
                    count += 1;
                }
                let Some(last) = stamps[..count].last() else { break };
                self.latest_time = self.latest_time.max(last.time);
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
        // Only a retirement gives a set an origin's last possible id.
        let is_retired = |origin| learned.has(CommandId { origin, counter: u64::MAX });
        let retires_any = payloads.held().view().origins().any(is_retired);
        payloads.mark_learned(self.order.iter().map(|&(_, id)| id), learned, seq);
        if retires_any {
            // A retirement voids the batches of old incarnations that nobody proposed.
            payloads.shed(learned, |_| true);
        }
        self.applied.clone_from(learned);
        Ok(())
    }

    /// Chunks for an [`Image`]: first `seq`, the time and the applied set, then the machine's own.
    pub fn snapshot(&self, seq: Seq) -> Snapshot {
        let mut head = Vec::new();
        head.put_u64(seq.0);
        head.put_u64(self.latest_time);
        self.applied.put(&mut head);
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
        self.learner.latest_time = check_time(reader.u64()?)?;
        self.learner.applied = CommandSet::read(&mut reader)?;
        Ok(())
    }

    /// Known from the first chunk on.
    pub fn applied(&self) -> &CommandSet {
        &self.learner.applied
    }

    pub fn finish(mut self) -> Result<(Learner<M>, Seq), Malformed> {
        // Whatever the head said, nothing may be stamped below what the machine holds.
        let restored_time = check_time(self.learner.machine.restored_time())?;
        self.learner.latest_time = self.learner.latest_time.max(restored_time);
        Ok((self.learner, self.seq.ok_or(Malformed)?))
    }
}
