//! The records that wait for the disk, and what the disk is known to hold.

use super::formation::CrashVector;
use super::payloads::Payload;
use super::seat::Seat;
use super::settings::Settings;
use crate::base::codec::Put;
use crate::base::rope::Rope;
use crate::lattice::{CommandId, Incarnation, ReplicaIndex, Seq};

pub const PAYLOAD: u8 = 1;
pub const BLANK: u8 = 2;
pub const MEMBER: u8 = 3;
/// As `MEMBER`, followed by the applied set and the last cut that was obeyed.
pub const ORDERING_MEMBER: u8 = 4;
/// Whose the next state record is. If it names the next era, that begins here.
pub const SEAT: u8 = 5;

/// Payload records are written once there are this many bytes, even if nothing waits for them.
const EAGER_BYTES: usize = 1 << 20;

/// Numbers the writes of one run, from one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// What a write lets the replica claim, once it is synced.
#[derive(Clone, Copy, Default)]
pub struct Vouched {
    pub member: bool,
    pub seq: Seq,
    pub incarnations: CrashVector,
}

pub struct Log {
    settings: Settings,
    records: Rope,
    wanted: bool,
    afresh: bool,
    spans_eras: bool,
    written: (Ticket, Vouched),
    synced: (Ticket, Vouched),
}

impl Log {
    pub fn new(settings: Settings) -> Self {
        let (records, written, synced) = Default::default();
        Self { settings, records, wanted: false, afresh: true, spans_eras: false, written, synced }
    }

    pub fn has_synced(&self, ticket: Ticket) -> bool {
        self.synced.0 >= ticket
    }

    pub fn last_synced(&self) -> Ticket {
        self.synced.0
    }

    pub fn is_syncing(&self) -> bool {
        self.synced.0 < self.written.0
    }

    pub fn stored(&self) -> &Vouched {
        &self.synced.1
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.records.len()
    }

    /// A stalled disk must not fill the memory.
    pub fn is_backed_up(&self) -> bool {
        self.records.len() > EAGER_BYTES + 2 * self.settings.history_bytes
    }

    pub fn wants_write(&self) -> bool {
        self.wanted || self.afresh || self.records.len() >= EAGER_BYTES
    }

    pub fn starts_afresh(&self) -> bool {
        self.afresh
    }

    /// The next write starts a log that does not follow on from the last, so needs a snapshot.
    pub fn start_afresh(&mut self) {
        self.afresh = true;
        self.records.clear(EAGER_BYTES);
    }

    /// The next write follows on from the log that was loaded.
    pub fn resume(&mut self) {
        self.afresh = false;
    }

    /// A log that starts afresh gets its payloads with its snapshot.
    pub fn append(&mut self, id: CommandId, batch: &Payload) {
        if !self.afresh {
            put_payload(&mut self.records, id, batch);
        }
    }

    /// Follows the last state record of an era with the start of the next.
    pub fn append_succession(&mut self, last_state: &[u8], seat: Seat) {
        if !self.afresh {
            self.records.own.extend_from_slice(last_state);
            put_seat(seat, &mut self.records.own);
            self.spans_eras = true;
        }
    }

    /// Whether the records that wait could not follow a snapshot of the present state.
    pub fn spans_eras(&self) -> bool {
        self.spans_eras
    }

    /// What was stored in one seat counts for nothing in another.
    pub fn forget_vouches(&mut self) {
        (self.written.1, self.synced.1) = Default::default();
    }

    /// Returns the ticket of a write that will hold the present state.
    pub fn request_sync(&mut self) -> Ticket {
        self.wanted = true;
        Ticket(if self.settings.has_disk { self.written.0.0 + 1 } else { 0 })
    }

    /// Peers keep history for us until we have stored what we learned.
    pub fn store_seq(&mut self, seq: Seq) {
        self.wanted |= self.written.1.seq != seq;
    }

    pub fn store_incarnation(&mut self, replica: ReplicaIndex, incarnation: Incarnation) {
        self.wanted |= self.written.1.incarnations[replica.get()] != incarnation;
    }

    /// Begins a write that will vouch for this, and hands out its payload records.
    pub fn begin_write(&mut self, vouched: Vouched, spare: Rope) -> (Ticket, Rope) {
        (self.wanted, self.afresh, self.spans_eras) = (false, false, false);
        self.written = (Ticket(self.written.0.0 + 1), vouched);
        (self.written.0, std::mem::replace(&mut self.records, spare))
    }

    /// Returns what was stored before, unless this is not the latest write.
    pub fn end_write(&mut self, ticket: Ticket) -> Option<Vouched> {
        (ticket == self.written.0).then(|| std::mem::replace(&mut self.synced, self.written).1)
    }
}

pub fn put_payload(out: &mut Rope, id: CommandId, batch: &Payload) {
    out.own.push(PAYLOAD);
    out.own.put_u64(id.origin.0);
    out.own.put_u64(id.counter);
    out.own.put_length(batch.bytes.len());
    out.append(&batch.bytes);
}

pub fn put_seat(seat: Seat, out: &mut Vec<u8>) {
    out.push(SEAT);
    seat.put(out);
}
