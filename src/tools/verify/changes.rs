//! The fault that changes the cluster's members and shard count.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::faults::Injector;
use crate::lattice::MAX_REPLICAS;
use crate::tools::harness::{Durability, Process};

const MOST_SHARDS: u16 = 4;
/// About as long as a change of a small cluster takes.
const CHANGE_MS: u64 = 400;

/// Enough to replace any minority.
pub fn spares(replicas: u32) -> u32 {
    replicas.div_ceil(2)
}

impl Injector<'_> {
    /// Spares take the victims' places, and then give them back, since clients stay with one node.
    pub(super) fn reconfigure_twice(&mut self, victims: &[u32]) -> Result<()> {
        let founders: Vec<_> = self.cluster.ids().collect();
        let spares = self.cluster.ids_with_spares().skip(founders.len());
        let spares = spares.take(victims.len() + self.rng.usize(..2));
        let staying = founders.iter().copied().filter(|id| !victims.contains(id));
        let interim: Vec<_> = staying.chain(spares).take(MAX_REPLICAS).collect();
        let shards = self.cluster.spec().shards;
        let other_shards = if self.rng.bool() { shards } else { self.rng.u16(1..=MOST_SHARDS) };
        self.change(&founders, &interim, other_shards)?;
        self.linger(self.longest_fault)?;
        self.change(&interim, &founders, shards)
    }

    fn change(&mut self, from: &[u32], to: &[u32], shards: u16) -> Result<()> {
        self.note(format!("change to replicas {to:?} and {shards} shards"));
        self.cluster.set_shape(to, shards)?;
        for &id in to.iter().filter(|id| !from.contains(id)) {
            self.cluster.wipe(id)?;
            self.cluster.start(id)?;
        }
        if self.rng.bool() {
            self.interrupt(from, to)?;
        }
        self.cluster.reconfigure()?;
        for &id in from.iter().filter(|id| !to.contains(id)) {
            self.cluster.wait_for_removal(id)?;
        }
        to.iter().try_for_each(|&id| self.cluster.wait_until_serving(id))
    }

    /// Starts the command, and kills it together with one of the members that stay.
    fn interrupt(&mut self, from: &[u32], to: &[u32]) -> Result<()> {
        let log = self.cluster.dir().join("reconfigure.log");
        let command = Process::spawn(self.cluster.reconfigure_command(), &log)?;
        thread::sleep(Duration::from_millis(self.rng.u64(..CHANGE_MS)));
        drop(command);
        self.note("kill the command".to_owned());
        let staying: Vec<_> = to.iter().copied().filter(|id| from.contains(id)).collect();
        // In memory, it and a newcomer that is still empty could be more than a minority.
        if self.cluster.spec().durability == Durability::Fsync
            && let Some(id) = self.rng.choice(staying)
        {
            self.note(format!("kill [{id}] during the change"));
            self.cluster.kill(id);
            thread::sleep(Duration::from_millis(self.rng.u64(..CHANGE_MS)));
            self.cluster.start(id)?;
        }
        Ok(())
    }
}
