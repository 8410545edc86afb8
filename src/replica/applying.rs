//! From what is learned to what is applied, and when.
//!
//! Applying a large set takes as long as a round trip or a sync. So the replica first starts what
//! those are needed for, and applies while they are under way. Only speed depends on this: a set
//! that is put off is as one that is learned a little later, and nothing is served meanwhile.

use super::Replica;
use super::machine::StateMachine;
use super::settings::TICK_MS;

impl<M: StateMachine, T> Replica<M, T> {
    /// Whether anything new had been learned, or could be applied.
    pub(super) fn apply_learned(&mut self) -> bool {
        let has_news = self.take_learned() || self.has_machine && self.learner.cuts.has_next();
        if !has_news {
            return false;
        }
        let last_cut = self.learner.cuts.last_obeyed();
        self.learner.apply(self.gla.seq(), &mut self.payloads, &mut self.requests);
        self.halt_if_outdated();
        self.truncate_history();
        if last_cut != self.learner.cuts.last_obeyed() {
            self.spread_cut();
        }
        true
    }

    pub(super) fn has_taken_learned(&self) -> bool {
        self.learner.cuts.learned() == self.gla.learned()
    }

    /// Shows the learner the learned set, if that is new.
    fn take_learned(&mut self) -> bool {
        if !self.has_machine || self.has_taken_learned() {
            return false;
        }
        self.clocks.on_learned(self.gla.seq(), self.settings.replicas, self.now);
        self.learner
            .learn(self.gla.learned(), &self.payloads)
            .expect("a ballot is handled only once its payloads are held");
        // Agreement tells only its voters at once, but a batch waits until its marker has learned it.
        if let Some(marker) = self.learner.cuts.marker()
            && self.settings.peers().contains(marker)
            && self.peers[marker].told_seq < self.gla.seq()
        {
            self.peers[marker].status_is_due |= self.awaits_cut();
        }
        true
    }

    /// A client waits until its replica has learned the cut.
    fn spread_cut(&mut self) {
        if self.learner.cuts.marker() == Some(self.settings.me) {
            for replica in self.settings.peers().iter() {
                let peer = &mut self.peers[replica];
                peer.news_is_due |= peer.told_seq < self.gla.seq();
            }
        }
    }

    fn awaits_cut(&self) -> bool {
        self.learner.cuts.awaits_cut(&self.payloads)
    }

    /// Whether this `advance` should leave its work to a later one. It never says so for over a tick.
    pub(super) fn puts_off_applying(&mut self) -> bool {
        let is_bulky = self.holds_much();
        if is_bulky {
            self.take_learned();
        }
        let (has_much, now_ms) = (is_bulky && self.learner.cuts.has_next(), self.now.monotonic_ms);
        self.put_off_until_ms = match self.put_off_until_ms {
            _ if !has_much => None,
            None => self.goes_ahead().then_some(now_ms + TICK_MS),
            Some(until_ms) => (now_ms < until_ms && self.expects_to_write()).then_some(until_ms),
        };
        self.put_off_until_ms.is_some()
    }

    fn holds_much(&self) -> bool {
        self.payloads.unapplied_bytes() >= self.settings.bulk_bytes
            && self.is_serving()
            && !self.is_sealed()
    }

    /// Proposes what needs nothing applied, and says whether there is anything to send or write.
    fn goes_ahead(&mut self) -> bool {
        // Plain writes are prepared from what is applied, and would miss an agreement that began now.
        if !self.learner.cuts.holds_ordered() {
            return self.owes_a_status();
        }
        self.order_arrivals(self.cluster_time());
        // An origin whose partner marks holds a batch only now, and so can claim only now.
        if self.awaits_cut() || self.learner.cuts.marker() != Some(self.settings.me) {
            self.mark();
        }
        // Not for a barrier, which this set may be enough for.
        self.gla.agree(false);
        self.has_write() || self.owes_a_status()
    }

    fn owes_a_status(&self) -> bool {
        self.settings.peers().iter().any(|to| self.is_status_due(to))
    }

    /// If applying is put off, how long until it is due.
    pub(super) fn put_off_for_ms(&self) -> Option<u64> {
        let left_ms = self.put_off_until_ms?.saturating_sub(self.now.monotonic_ms);
        Some(if self.expects_to_write() { left_ms } else { 0 })
    }

    /// Whether a peer is about to propose a cut, and no client here waits. Its sync should come first.
    fn expects_to_write(&self) -> bool {
        self.settings.has_disk
            && self.requests.len() == 0
            && !self.log.is_syncing()
            && self.learner.cuts.marker() != Some(self.settings.me)
            && self.awaits_cut()
    }
}
