//! Frames that are well-formed, but that cannot be true of a sound cluster.

use larsm::StateMachine;
use larsm::internals::base::codec::Put;
use larsm::internals::lattice::{CommandId, CommandSet, Incarnation, Origin, ReplicaIndex};
use larsm::internals::redis::keyspace::Store;
use larsm::internals::replica::Halt;
use larsm::internals::replica::frames::{self, Body};
use larsm::internals::replica::message::{self, Envelope, Message, Status};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::seeded;
use crate::targets::cluster::{Cluster, TIMEOUT_MS, Worded, request, settings};

/// A cluster of three, in which a test speaks to the first replica as the second.
struct Forger {
    cluster: Cluster,
    id: u64,
}

impl Forger {
    fn new() -> Self {
        let (mut cluster, mut id) = (<Cluster>::formed((0..3).map(|me| settings(me, 3, false))), 0);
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
        let seq = self.cluster.nodes[0].gla().seq().next().0;
        self.send(Message::Status(&Status {
            incarnations: [Incarnation::FIRST.bits(); 9],
            stored_incarnation: 0,
            voting: true,
            seq,
            stored_seq: 0,
            learned: learned.view().words(),
            accepted: accepted.view().words(),
            vote: &[],
            has_vote: false,
            wants_vote: false,
            barrier: 0,
            barrier_answered: 0,
            clock_ms: 0,
            learned_ms: 0,
            level: 1,
            digests: [[0; 2]; 2],
            survey: 0,
            survey_answered: 0,
            buffered: &[],
        }))
    }

    /// Has the first replica learn a batch as the second's next, if it takes it.
    fn teach(&mut self, counter: u64, batch: &Forged) -> bool {
        let (id, batch) = (id_of(1, counter), &batch.encode());
        let mut learned = self.cluster.nodes[0].gla().accepted().clone();
        self.send(Message::Payload { origin: id.origin.0, counter, batch })
            && learned.insert(id)
            && self.send_decide(&learned, &learned)
    }

    /// Writes in both ways, among the two replicas that are sound. Says whether each write worked.
    fn write_beside_the_forger(mut self) -> Vec<bool> {
        for (name, args) in [("set", "key value"), ("incr", "number")] {
            self.cluster.nodes[0].submit(request(name, args), (), self.cluster.now.monotonic_ms);
        }
        for _ in 0..=TIMEOUT_MS / 20 {
            self.cluster.settle_among([0, 2].into_iter());
            self.cluster.advance(20);
        }
        let done = std::iter::from_fn(|| self.cluster.nodes[0].poll_completion());
        done.map(|it| it.outcome.is_ok()).collect()
    }

    fn assert_writes_work(mut self) {
        let write = request("set", "key value");
        self.cluster.nodes[0].submit(write, (), self.cluster.now.monotonic_ms);
        self.cluster.settle();
        assert!(self.cluster.nodes[0].poll_completion().is_some_and(|it| it.outcome.is_ok()));
    }
}

/// A batch in the layout of `docs/storage.md`. The ids in a cut are the second replica's.
#[derive(Clone, Debug)]
enum Forged {
    Commuting { epoch: u64, first_time: u64 },
    Ordered { level: u32, clock_ms: u64, command: (&'static str, &'static str) },
    Claim { round: u64 },
    Cut { round: u64, time_ms: u64, parent: Option<u64>, seen: u8 },
}

impl Forged {
    const INCR: Self = Self::Ordered { level: 1, clock_ms: 0, command: ("incr", "number") };

    fn any() -> impl Strategy<Value = Self> {
        let extremes = || select(&[0, (1 << 62) - 1, (1 << 63) - 1, u64::MAX][..]);
        let number = || prop_oneof![5 => 0..3u64, 1 => extremes()];
        let level = prop_oneof![9 => Just(1), 1 => select(&[0, 2, u32::MAX][..])];
        // A job is encoded unchecked, so these get past what a connection would refuse.
        let commands = &[
            ("incr", "number"),
            ("flushall", ""),
            ("set", "key value px 9223372036854775807"),
            ("expire", "number 9"),
            ("mset", "odd number of"),
            ("hset", "odd number of words"),
            ("swapdb", "0 99"),
            ("setrange", "key -1 x"),
            ("counter.add", "key many"),
            ("del", ""),
        ][..];
        let seen = prop_oneof![any::<u8>(), (0..8u8).prop_map(|count| (1 << count) - 1)];
        prop_oneof![
            1 => (number(), number()).prop_map(|(epoch, first_time)| Self::Commuting { epoch, first_time }),
            3 => (level, number(), select(commands))
                .prop_map(|(level, clock_ms, command)| Self::Ordered { level, clock_ms, command }),
            1 => number().prop_map(|round| Self::Claim { round }),
            3 => (number(), number(), proptest::option::of(0..8u64), seen)
                .prop_map(|(round, time_ms, parent, seen)| Self::Cut { round, time_ms, parent, seen }),
        ]
    }

    fn encode(&self) -> Vec<u8> {
        let words = |words: &[u64]| words.iter().flat_map(|it| it.to_le_bytes()).collect();
        let mut out: Vec<u8>;
        match *self {
            Self::Commuting { epoch, first_time } => {
                out = words(&[u64::MAX, epoch, first_time]);
                out.put_entry(|_| {});
            }
            Self::Ordered { level, clock_ms, command: (name, args) } => {
                out = words(&[u64::MAX - 1]);
                out.put_u32(level);
                out.extend(words(&[clock_ms, 0]));
                out.put_entry(|out| Store::empty().encode(&mut Store::update(name, args), out));
            }
            Self::Claim { round } => out = words(&[u64::MAX - 2, round]),
            Self::Cut { round, time_ms, parent, seen } => {
                out = words(&[u64::MAX - 3, round, time_ms]);
                CommandId::put_optional(parent.map(|it| id_of(1, it)), &mut out);
                let (mut set, counters) = (CommandSet::default(), 0..u8::BITS.into());
                assert!(
                    counters.filter(|it| seen >> it & 1 == 1).all(|it| set.insert(id_of(1, it)))
                );
                set.put(&mut out);
            }
        }
        out
    }
}

fn id_of(replica: u8, counter: u64) -> CommandId {
    CommandId { origin: Origin::new(ReplicaIndex(replica), Incarnation::FIRST), counter }
}

fn first_command_of(replica: u8) -> (CommandId, CommandSet) {
    let (id, mut set) = (id_of(replica, 0), CommandSet::default());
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

/// Says whether an INCR runs at a cut that follows it and a claim, so that only `0b11` can be seen.
fn is_obeyed(seen: u8, parent: Option<u64>) -> bool {
    let mut forger = Forger::new();
    let cut = Forged::Cut { round: 1, time_ms: 0, parent, seen };
    for (counter, batch) in (0..).zip([Forged::INCR, Forged::Claim { round: 1 }, cut]) {
        assert!(forger.teach(counter, &batch));
    }
    forger.cluster.nodes[0].machine().query(&()).keys == 1
}

#[test]
fn a_cut_that_sees_what_it_cannot_have_seen_is_not_obeyed() {
    assert!(is_obeyed(0b11, None));
    assert!(!is_obeyed(0b111, None), "itself");
    assert!(!is_obeyed(0b1011, None), "what nobody has learned");
}

#[test]
fn a_parent_that_is_no_earlier_cut_ends_the_walk() {
    for parent in [0, 1, 2, 7] {
        assert!(is_obeyed(0b11, Some(parent)), "{parent}");
    }
}

#[test]
fn a_claim_that_no_cut_follows_is_overtaken() {
    let mut forger = Forger::new();
    assert!(forger.teach(0, &Forged::Claim { round: 1 << 40 }));
    assert_eq!(forger.write_beside_the_forger(), [true, true]);
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn after_any_batches_and_marks_every_write_ends_once(batches in vec(Forged::any(), 1..8)) {
        let (mut forger, mut counter) = (Forger::new(), 0);
        batches.iter().for_each(|batch| counter += u64::from(forger.teach(counter, batch)));
        prop_assert_eq!(forger.write_beside_the_forger().len(), 2);
    }
}
