//! What a replica hands to its disk, and how it is rebuilt from that.
//!
//! A write is some payload records and then one state record. Nothing in a write is vouched for,
//! by a vote or otherwise, until [`Replica::synced`] has been called for it.

use super::formation::{Cluster, Role};
use super::learner::Image;
use super::machine::{Snapshot, StateMachine, check_batch, check_time};
use super::payloads::Payload;
use super::{Replica, Settings};
use crate::base::codec::{Malformed, Put, Reader};
use crate::base::rope::Rope;
use crate::lattice::{
    CommandId, CommandSet, Incarnation, Lattice, MAX_REPLICAS, Origin, ReplicaIndex, Seq,
};

const PAYLOAD: u8 = 1;
const BLANK: u8 = 2;
const MEMBER: u8 = 3;

/// Payload records are written once there are this many bytes, even if nothing waits for them.
const EAGER_BYTES: usize = 1 << 20;

/// Numbers the writes of one run, from one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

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

#[derive(Clone, Copy, Default)]
struct Vouched {
    ticket: Ticket,
    member: bool,
    seq: Seq,
    incarnations: [Incarnation; MAX_REPLICAS],
}

pub struct Log {
    records: Rope,
    wanted: bool,
    afresh: bool,
    written: Vouched,
    synced: Vouched,
}

impl Log {
    pub fn new() -> Self {
        let (written, synced) = Default::default();
        Self { records: Rope::default(), wanted: false, afresh: true, written, synced }
    }

    pub fn has_synced(&self, ticket: Ticket) -> bool {
        self.synced.ticket >= ticket
    }

    pub fn last_synced(&self) -> Ticket {
        self.synced.ticket
    }

    pub fn is_syncing(&self) -> bool {
        self.synced.ticket < self.written.ticket
    }

    /// A stalled disk must not fill the memory.
    pub fn is_backed_up(&self, settings: &Settings) -> bool {
        self.records.len() > EAGER_BYTES + 2 * settings.history_bytes
    }
}

fn put_payload(out: &mut Rope, id: CommandId, batch: &Payload) {
    out.own.push(PAYLOAD);
    out.own.put_u64(id.origin.0);
    out.own.put_u64(id.counter);
    out.own.put_length(batch.bytes.len());
    out.append(&batch.bytes);
}

impl<M: StateMachine, T> Replica<M, T> {
    /// What is on disk stays blank until a recovery has finished.
    fn is_logging(&self) -> bool {
        self.settings.has_disk && !matches!(self.role, Role::Recovering { .. })
    }

    /// The next write starts a log that does not follow on from the last, so needs a snapshot.
    pub fn start_log_afresh(&mut self) {
        self.log.afresh = true;
        self.log.records.clear(EAGER_BYTES);
    }

    pub fn starts_log_afresh(&self) -> bool {
        self.log.afresh
    }

    pub fn unwritten_bytes(&self) -> u64 {
        self.log.records.len() as u64
    }

    pub(super) fn log_payload(&mut self, id: CommandId) {
        if self.is_logging()
            && !self.log.afresh
            && let Some(batch) = self.payloads.payload(id)
        {
            put_payload(&mut self.log.records, id, batch);
        }
    }

    /// Returns the ticket of a write that will hold the present state.
    pub fn request_sync(&mut self) -> Ticket {
        self.log.wanted = true;
        Ticket(if self.settings.has_disk { self.log.written.ticket.0 + 1 } else { 0 })
    }

    /// Peers keep history for us until we have stored what we learned.
    pub(super) fn log_lazily(&mut self) {
        self.log.wanted |= self.log.written.seq != self.gla.seq();
    }

    pub(super) fn has_stored_membership(&self) -> bool {
        !self.settings.has_disk || self.log.synced.member
    }

    pub(super) fn stored_incarnation(&self, replica: ReplicaIndex) -> Incarnation {
        let known =
            if self.settings.has_disk { &self.log.synced.incarnations } else { &self.incarnations };
        known[replica.get()]
    }

    pub(super) fn store_incarnation_of(&mut self, replica: ReplicaIndex) {
        self.log.wanted |=
            self.log.written.incarnations[replica.get()] != self.incarnations[replica.get()];
    }

    pub fn has_write(&self) -> bool {
        let log = &self.log;
        self.is_logging()
            && self.halt.is_none()
            && (self.has_machine() || !log.afresh)
            && (log.wanted
                || log.afresh
                || log.records.len() >= EAGER_BYTES
                || self.gla.needs_sync())
    }

    /// The next write, if one is wanted. Writes must reach the disk in order. `spare` is an empty
    /// buffer to reuse, and `checkpoint` asks for a snapshot.
    pub fn take_write(&mut self, spare: Rope, checkpoint: bool) -> Option<Write> {
        if !self.has_write() {
            return None;
        }
        self.apply_learned();
        let mut records = std::mem::replace(&mut self.log.records, spare);
        let continues = !std::mem::take(&mut self.log.afresh);
        let checkpoint = (checkpoint && self.has_machine() || !continues).then(|| {
            for (id, batch) in self.payloads.unlearned(self.gla.learned()) {
                put_payload(&mut records, id, batch);
            }
            Checkpoint { snapshot: self.learner.snapshot(self.gla.seq()), continues }
        });
        self.put_state(&mut records.own);
        self.gla.begin_sync();
        self.log.wanted = false;
        self.log.written = Vouched {
            ticket: Ticket(self.log.written.ticket.0 + 1),
            member: matches!(self.role, Role::Member),
            seq: self.gla.seq(),
            incarnations: self.incarnations,
        };
        Some(Write { ticket: self.log.written.ticket, records, checkpoint })
    }

    fn put_state(&self, out: &mut Vec<u8>) {
        if let Role::Blank(roll) = &self.role {
            out.extend([BLANK, roll.may_found.into()]);
            out.put_u64(roll.nonce);
            return out.put_u64(roll.seed);
        }
        out.push(MEMBER);
        for replica in 0..self.settings.replicas {
            out.put_u64(self.cluster.founders[replica]);
            out.put_u64(self.incarnations[replica].bits());
        }
        out.put_u64(self.gla.seq().0);
        self.gla.learned().put(out);
        self.gla.accepted().put(out);
    }

    /// Reports that everything up to this write is safely on disk. Only the latest write counts.
    pub fn synced(&mut self, ticket: Ticket) {
        if ticket != self.log.written.ticket {
            return;
        }
        let before = std::mem::replace(&mut self.log.synced, self.log.written);
        self.gla.end_sync();
        for to in self.settings.peers().iter() {
            let news = before.member != self.log.synced.member
                || before.incarnations[to.get()] != self.log.synced.incarnations[to.get()];
            self.peers[to.get()].status_is_due |= news || self.survey_answer_for(to) != 0;
        }
    }
}

/// Rebuilds a replica: give it the snapshot's chunks, then each write since, then `finish`.
pub struct Loader<M: StateMachine, T> {
    replica: Replica<M, T>,
    image: Option<Image<M>>,
    stored: Option<(Seq, CommandSet)>,
    has_state: bool,
}

impl<M: StateMachine, T> Loader<M, T> {
    pub fn new(blank: Replica<M, T>) -> Self {
        let image = Some(Image::new((blank.new_machine)()));
        Self { replica: blank, image, stored: None, has_state: false }
    }

    pub fn chunk(&mut self, chunk: &[u8]) -> Result<(), Malformed> {
        self.image.as_mut().ok_or(Malformed)?.absorb(chunk)
    }

    pub fn records(&mut self, records: &[u8]) -> Result<(), Malformed> {
        if let Some(image) = self.image.take() {
            let (learner, seq) = image.finish()?;
            self.replica.payloads.reset(&learner.applied, |_| false);
            self.stored = Some((seq, learner.applied.clone()));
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
                BLANK => {
                    let Role::Blank(roll) = &mut self.replica.role else { return Err(Malformed) };
                    (roll.may_found, roll.nonce, roll.seed) =
                        (reader.u8()? != 0, reader.u64()?, reader.u64()?);
                    self.has_state = true;
                }
                MEMBER => self.member(&mut reader)?,
                _ => return Err(Malformed),
            }
        }
        Ok(())
    }

    fn member(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        let replica = &mut self.replica;
        for index in 0..replica.settings.replicas {
            replica.cluster.founders[index] = reader.u64()?;
            replica.incarnations[index] = Incarnation::from_bits(reader.u64()?);
        }
        let (seq, learned, accepted) =
            (Seq(check_time(reader.u64()?)?), CommandSet::read(reader)?, CommandSet::read(reader)?);
        if !learned.contains(&replica.learner.applied) || !accepted.contains(&learned) {
            return Err(Malformed);
        }
        replica.learner.catch_up(&learned, seq, &mut replica.payloads)?;
        replica.payloads.truncate(Seq(0), replica.settings.history_bytes);
        replica.role = Role::Member;
        self.stored = Some((seq, accepted));
        self.has_state = true;
        Ok(())
    }

    pub fn finish(self) -> Result<Replica<M, T>, Malformed> {
        let mut replica = self.replica;
        let (seq, accepted) = self.stored.filter(|_| self.has_state).ok_or(Malformed)?;
        replica.log.afresh = false;
        if matches!(replica.role, Role::Member) {
            if replica.payloads.first_missing(accepted.view()).is_some() {
                return Err(Malformed);
            }
            replica.cluster = Cluster::founded_by(replica.cluster.founders);
            replica.gla.resume(seq, &replica.learner.applied, &accepted);
            // Ids that were issued but never synced must not be issued again.
            let own = &mut replica.incarnations[replica.settings.me.get()];
            *own = own.next_boot();
            replica.request_sync();
        }
        // Whatever its checksums say, such a state would swallow the writes of this run or a later one.
        let own = replica.origin();
        let held = replica.payloads.unlearned(&replica.learner.applied);
        let mut origins = accepted.view().origins().chain(held.iter().map(|(id, _)| id.origin));
        if origins.any(|origin| origin.replica() == own.replica() && origin >= own) {
            return Err(Malformed);
        }
        Ok(replica)
    }
}
