//! Frames that are well-formed, but that cannot be true of a sound cluster.

use larsm::internals::base::codec::Put;
use larsm::internals::lattice::{CommandId, CommandSet, Incarnation, Origin, ReplicaIndex};
use larsm::internals::replica::Halt;
use larsm::internals::replica::frames::{self, Body};
use larsm::internals::replica::message::{self, Envelope, Message, Status};

use crate::targets::cluster::{Cluster, request, settings};

/// A cluster of three, in which a test speaks to the first replica as the second.
struct Forger {
    cluster: Cluster,
    id: u64,
}

impl Forger {
    fn new() -> Self {
        let (mut cluster, mut id) = (Cluster::formed((0..3).map(|me| settings(me, 3, false))), 0);
        cluster.advance(1000);
        cluster.carry(1, 0, |_, body| id = message::access(body).unwrap().cluster.into());
        Self { cluster, id }
    }

    /// Whether the frame was taken as sound.
    fn send(&mut self, message: Message<'_>) -> bool {
        let (mut frame, now) = (Vec::new(), self.cluster.now);
        frames::write(&Envelope { cluster: self.id, message }, &mut frame);
        let body = Body::InPlace(frames::next_frame(&mut frame.as_slice()).unwrap().unwrap());
        let taken = self.cluster.nodes[0].receive(ReplicaIndex(1), body, now).is_ok();
        self.cluster.nodes[0].advance(now);
        taken
    }

    /// A batch of one empty effect.
    fn send_payload(&mut self, id: CommandId, time: u64) -> bool {
        let mut batch = Vec::new();
        batch.put_u64(time);
        batch.put_u32(0);
        self.send(Message::Payload { origin: id.origin.0, counter: id.counter, batch: &batch })
    }

    fn send_decide(&mut self, learned: &CommandSet, accepted: &CommandSet) -> bool {
        self.send(Message::Status(&Status {
            incarnations: [Incarnation::FIRST.bits(); 9],
            stored_incarnation: 0,
            voting: true,
            seq: 1,
            stored_seq: 0,
            learned: learned.view().words(),
            accepted: accepted.view().words(),
            vote: &[],
            has_vote: false,
            wants_vote: false,
            barrier: 0,
            barrier_answered: 0,
            clock_ms: 0,
            survey: 0,
            survey_answered: 0,
            buffered: &[],
        }))
    }

    fn assert_writes_work(mut self) {
        let write = request("set", "key value");
        self.cluster.nodes[0].submit(write, (), self.cluster.now.monotonic_ms);
        self.cluster.settle();
        assert!(self.cluster.nodes[0].poll_completion().is_some_and(|it| it.outcome.is_ok()));
    }
}

fn first_command_of(replica: u8) -> (CommandId, CommandSet) {
    let origin = Origin::new(ReplicaIndex(replica), Incarnation::FIRST);
    let (id, mut set) = (CommandId { origin, counter: 0 }, CommandSet::default());
    assert!(set.insert(id));
    (id, set)
}

#[test]
fn a_retirement_cannot_hide_a_missing_payload() {
    let (mut forger, (_, learned)) = (Forger::new(), first_command_of(2));
    let mut accepted = CommandSet::default();
    accepted.retire_before(Origin::new(ReplicaIndex(2), Incarnation::FIRST.next_boot()));
    forger.send_decide(&learned, &accepted);
    assert!(forger.cluster.nodes[0].gla().learned().is_empty());
    forger.assert_writes_work();
}

#[test]
fn a_stamp_at_the_end_of_time_is_refused() {
    let (mut forger, (id, set)) = (Forger::new(), first_command_of(1));
    let taken = forger.send_payload(id, u64::MAX);
    forger.send_decide(&set, &set);
    forger.assert_writes_work();
    assert!(!taken);
}

#[test]
fn a_command_of_ours_that_we_never_issued_is_refused() {
    let (mut forger, (id, _)) = (Forger::new(), first_command_of(0));
    assert!(!forger.send_payload(id, 1));
    forger.assert_writes_work();
}

/// What a replica hears when it starts a second time from one copy of its data. If it went on, its
/// next write would pass for that command, and be acknowledged but never applied by the others.
#[test]
fn a_replica_halts_if_its_incarnation_has_run_before() {
    let (mut forger, (_, learned)) = (Forger::new(), first_command_of(0));
    forger.send_decide(&learned, &learned);
    assert_eq!(forger.cluster.nodes[0].halted(), Some(Halt::Superseded));
}
