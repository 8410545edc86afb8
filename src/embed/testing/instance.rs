//! One copy of a machine, driven as a replica would drive it.

use crate::lattice::{CommandId, Origin, Stamp};
use crate::replica::{ClusterTime, Effects, Standing, StateMachine, Terms, Turn, effects_in};

pub type Stamped = Vec<(Vec<u8>, Stamp)>;

#[derive(Clone, Copy)]
pub struct Clocks {
    pub local_ms: u64,
    pub majority_ms: u64,
}

/// An encoded update, with all that its [`Turn`] will give it.
pub struct Command {
    pub bytes: Vec<u8>,
    terms: Terms,
    majority_ms: u64,
}

pub struct Instance<M> {
    pub machine: M,
    pub standing: Standing,
}

/// The effects, and whether the update asked to be resumed.
pub fn prepare<M: StateMachine>(
    machine: &M,
    update: &mut M::Update,
    last: Stamp,
    Clocks { local_ms, majority_ms }: Clocks,
) -> (Stamped, bool) {
    let mut batch = Vec::new();
    let cluster = ClusterTime { reached_ms: majority_ms, now_ms: local_ms };
    let mut effects = Effects::new(&mut batch, (Default::default(), last), local_ms, cluster);
    machine.prepare(update, &mut effects);
    let resume = effects.resume;
    let effects = effects_in(&batch, last.origin);
    (effects.map(|(effect, stamp)| (effect.to_vec(), stamp)).collect(), resume)
}

impl<M: StateMachine> Instance<M> {
    pub fn new(machine: M) -> Self {
        Self { machine, standing: Standing::default() }
    }

    /// Yields nothing for an update that is ordered from the start.
    pub fn prepare(&self, update: &mut M::Update, last: Stamp, clocks: Clocks) -> (Stamped, bool) {
        if self.machine.is_ordered(update) {
            return (Vec::new(), false);
        }
        prepare(&self.machine, update, last, clocks)
    }

    pub fn encode(&self, update: &mut M::Update, terms: Terms, majority_ms: u64) -> Command {
        let mut bytes = Vec::new();
        self.machine.encode(update, &mut bytes);
        Command { bytes, terms, majority_ms }
    }

    pub fn apply(&mut self, effects: &Stamped) {
        for (effect, stamp) in effects {
            self.standing.latest_time = self.standing.latest_time.max(stamp.time);
            self.machine.apply(effect, *stamp);
        }
    }

    pub fn execute(&mut self, command: &Command, update: Option<&mut M::Update>) {
        // The salt alone tells one command's seed from another's.
        let place = (CommandId { origin: Origin(0), counter: 0 }, 0);
        let turn = &mut Turn::new(&mut self.standing, place, command.terms, command.majority_ms);
        self.machine.execute(&command.bytes, turn, update);
    }
}
