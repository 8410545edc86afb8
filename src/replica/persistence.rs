//! What a replica hands to its disk, and how it is rebuilt from that.
//!
//! A write is some payload records and then one state record. Nothing in a write is vouched for,
//! by a vote or otherwise, until [`Replica::synced`] has been called for it.

use super::Replica;
use super::batch::{check_batch, check_time};
use super::learner::Image;
use super::log::{
    BLANK, MEMBER, ORDERING_MEMBER, PAYLOAD, SEAT, Ticket, Vouched, put_payload, put_seat,
};
use super::machine::{Snapshot, StateMachine};
use super::seat::Seat;
use crate::base::codec::{Malformed, Put, Reader};
use crate::base::rope::Rope;
use crate::lattice::{CommandId, CommandSet, Incarnation, Lattice, Origin, ReplicaIndex, Seq};

pub struct Write {
    pub ticket: Ticket,
    pub records: Rope,
    /// If present, `records` start a new log, which needs only this snapshot before it.
    pub checkpoint: Option<Checkpoint>,
}

pub struct Checkpoint {
    pub snapshot: Snapshot,
    /// Whether the new log also follows on from the old one. If not, nothing in it is synced
    /// until the snapshot is.
    pub continues: bool,
}

impl<M: StateMachine, T> Replica<M, T> {
    /// What is on disk stays blank until a recovery has finished.
    pub(super) fn is_logging(&self) -> bool {
        self.settings.has_disk && !self.formation.is_recovering()
    }

    /// The next write starts a log that does not follow on from the last, so needs a snapshot.
    pub fn start_log_afresh(&mut self) {
        self.log.start_afresh();
    }

    pub fn starts_log_afresh(&self) -> bool {
        self.log.starts_afresh()
    }

    pub fn unwritten_bytes(&self) -> u64 {
        self.log.unwritten_bytes() as u64
    }

    /// Returns the ticket of a write that will hold the present state.
    pub fn request_sync(&mut self) -> Ticket {
        self.log.request_sync()
    }

    pub(super) fn log_payload(&mut self, id: CommandId) {
        if self.is_logging()
            && let Some(batch) = self.payloads.payload(id)
        {
            self.log.append(id, batch);
        }
    }

    pub(super) fn log_succession(&mut self, seat: Seat) {
        let mut last_state = Vec::new();
        self.put_state(&mut last_state);
        self.log.append_succession(&last_state, seat);
    }

    pub(super) fn stored_incarnation(&self, replica: ReplicaIndex) -> Incarnation {
        let (stored, known) = (&self.log.stored().incarnations, self.formation.incarnations());
        if self.settings.has_disk { stored[replica.get()] } else { known[replica.get()] }
    }

    pub fn has_write(&self) -> bool {
        self.is_logging()
            && self.halted().is_none()
            && (self.has_machine || !self.log.starts_afresh())
            && (self.log.wants_write() || self.gla.needs_sync())
    }

    /// The next write, if one is wanted. Writes must reach the disk in order. `spare` is an empty
    /// buffer to reuse, and `checkpoint` asks for a snapshot.
    pub fn take_write(&mut self, spare: Rope, checkpoint: bool) -> Option<Write> {
        if !self.has_write() {
            return None;
        }
        let continues = !self.log.starts_afresh();
        // A state record can say that more is learned than applied, and a snapshot cannot.
        if self.put_off_until_ms.is_none() || checkpoint || !continues {
            self.apply_learned();
        }
        if self.halted().is_some() {
            return None;
        }
        let checkpoint = checkpoint && !self.log.spans_eras();
        let (member, incarnations) = (self.formation.is_member(), *self.formation.incarnations());
        let vouched = Vouched { member, seq: self.gla.seq(), incarnations };
        let (ticket, mut records) = self.log.begin_write(vouched, spare);
        let checkpoint = (checkpoint && self.has_machine() || !continues).then(|| {
            for (id, batch) in self.payloads.unapplied(self.learner.applied()) {
                put_payload(&mut records, id, batch);
            }
            Checkpoint { snapshot: self.learner.snapshot(self.gla.seq()), continues }
        });
        self.put_state(&mut records.own);
        self.gla.begin_sync();
        Some(Write { ticket, records, checkpoint })
    }

    fn put_state(&self, out: &mut Vec<u8>) {
        put_seat(self.settings.seat(), out);
        if self.formation.is_blank() {
            out.push(BLANK);
            return self.formation.put(out);
        }
        let (applied, last_cut) = (self.learner.applied(), self.learner.cuts.last_obeyed());
        let is_ordering = last_cut.is_some() || applied != self.gla.learned();
        out.push(if is_ordering { ORDERING_MEMBER } else { MEMBER });
        self.formation.put(out);
        out.put_u64(self.gla.seq().0);
        self.gla.learned().put(out);
        self.gla.accepted().put(out);
        if is_ordering {
            applied.put(out);
            CommandId::put_optional(last_cut, out);
        }
    }

    /// Reports that everything up to this write is safely on disk. Only the latest write counts.
    pub fn synced(&mut self, ticket: Ticket) {
        let Some(before) = self.log.end_write(ticket) else { return };
        self.gla.end_sync();
        let stored = self.log.stored();
        for to in self.settings.peers().iter() {
            self.peers[to].status_is_due |= before.member != stored.member
                || before.incarnations[to.get()] != stored.incarnations[to.get()]
                || self.surveys.answer_for(to, &self.log) != 0;
        }
    }
}

/// Rebuilds a replica: give it the snapshot's chunks, then each write since, then `finish`.
pub struct Loader<M: StateMachine, T> {
    replica: Replica<M, T>,
    image: Option<Image<M>>,
    /// The sequence, the learned set and the accepted set.
    stored: Option<(Seq, CommandSet, CommandSet)>,
    has_state: bool,
}

impl<M: StateMachine, T> Loader<M, T> {
    pub fn new(mut blank: Replica<M, T>) -> Self {
        if blank.settings.seat() != blank.settings.first_seat {
            blank.reseat(blank.settings.first_seat);
        }
        let image = Some(Image::new((blank.new_machine)()));
        Self { replica: blank, image, stored: None, has_state: false }
    }

    pub fn chunk(&mut self, chunk: &[u8]) -> Result<(), Malformed> {
        self.image.as_mut().ok_or(Malformed)?.absorb(chunk)
    }

    pub fn records(&mut self, records: &[u8]) -> Result<(), Malformed> {
        if let Some(image) = self.image.take() {
            let (learner, seq) = image.finish()?;
            self.replica.payloads.reset(learner.applied(), |_| false);
            self.stored = Some((seq, learner.applied().clone(), learner.applied().clone()));
            self.replica.learner = learner;
        }
        let mut reader = Reader(records);
        while !reader.is_empty() {
            match reader.u8()? {
                PAYLOAD => {
                    let id = CommandId { origin: Origin(reader.u64()?), counter: reader.u64()? };
                    let (batch, payloads) = (reader.bytes()?, &mut self.replica.payloads);
                    check_batch(batch)?;
                    if payloads.is_new(id) {
                        payloads.insert(id, batch);
                    }
                }
                SEAT => self.seat(Seat::read(&mut reader)?)?,
                BLANK => {
                    self.replica.formation.read_blank(&mut reader)?;
                    self.has_state = true;
                }
                tag @ (MEMBER | ORDERING_MEMBER) => {
                    self.member(&mut reader, tag == ORDERING_MEMBER)?
                }
                _ => return Err(Malformed),
            }
        }
        Ok(())
    }

    fn seat(&mut self, seat: Seat) -> Result<(), Malformed> {
        if seat == self.replica.settings.seat() {
            return Ok(());
        }
        let old = self.replica.reseat(seat);
        if !self.has_state {
            (self.replica.learner, self.replica.payloads) = (old.learner, old.payloads);
        } else if old.is_sealed() && seat.era == old.settings.era.next() {
            (self.replica.learner, self.has_state) = (old.learner.into_next_era(), false);
        } else {
            return Err(Malformed);
        }
        Ok(())
    }

    fn member(&mut self, reader: &mut Reader<'_>, is_ordering: bool) -> Result<(), Malformed> {
        let replica = &mut self.replica;
        replica.formation.read_member(reader)?;
        let (seq, learned, accepted) =
            (Seq(check_time(reader.u64()?)?), CommandSet::read(reader)?, CommandSet::read(reader)?);
        let (applied, last_cut) = match is_ordering {
            true => (&CommandSet::read(reader)?, CommandId::read_optional(reader)?),
            false => (&learned, None),
        };
        let Replica { learner, payloads, .. } = replica;
        let nested = [&accepted, &learned, applied, learner.applied()];
        if !nested.is_sorted_by(|outer, inner| outer.contains(inner)) {
            return Err(Malformed);
        }
        // Replay goes exactly as far as the run did. What that held is learned at the next turn.
        learner.learn(applied, payloads)?;
        last_cut.into_iter().for_each(|cut| learner.cuts.obey(cut, payloads));
        learner.apply(seq, payloads, &mut ());
        if learner.applied() != applied {
            return Err(Malformed);
        }
        payloads.truncate(Seq(0), replica.settings.history_bytes);
        self.stored = Some((seq, learned, accepted));
        self.has_state = true;
        Ok(())
    }

    pub fn finish(self) -> Result<Replica<M, T>, Malformed> {
        let mut replica = self.replica;
        let (seq, learned, accepted) = self.stored.filter(|_| self.has_state).ok_or(Malformed)?;
        replica.log.resume();
        if !replica.formation.is_blank() {
            if [&accepted, &learned]
                .iter()
                .any(|it| replica.payloads.first_missing(it.view()).is_some())
            {
                return Err(Malformed);
            }
            replica.gla.resume(seq, &learned, &accepted);
        }
        if replica.formation.is_member() {
            replica.formation.begin_next_boot();
            replica.request_sync();
        }
        // Whatever its checksums say, such a state would swallow the writes of this run or a later one.
        let own = replica.formation.origin();
        let held = replica.payloads.unapplied(replica.learner.applied());
        let mut origins = accepted.view().origins().chain(held.iter().map(|(id, _)| id.origin));
        if origins.any(|origin| origin.replica() == own.replica() && origin >= own) {
            return Err(Malformed);
        }
        replica.halt_if_outdated();
        Ok(replica)
    }
}
