//! The schedules that break the paper's algorithm, on the real `Gla`. Each runs as shipped, and
//! again with the rule that it needs taken away.

use larsm::Lattice;
use larsm::internals::agreement::{Ballot, Gla};
use larsm::internals::base::rules::Rule;
use larsm::internals::lattice::{
    CommandId, CommandSet, Incarnation, Operand, Origin, ReplicaIndex, Seq, SetView,
};
use larsm::internals::replica::{BarrierId, Barriers};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const RING: [(usize, usize); 3] = [(A, B), (B, C), (C, A)];

/// A ballot on its way.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sent {
    from: ReplicaIndex,
    seq: Seq,
    learned: CommandSet,
    accepted: CommandSet,
    vote: Option<CommandSet>,
    wants_vote: bool,
}

impl Sent {
    pub fn new(from: usize, ballot: Ballot<'_>) -> Self {
        let owned = |view: SetView<'_>| {
            let mut set = CommandSet::default();
            view.copy_into(&mut set);
            set
        };
        Self {
            from: ReplicaIndex(from as u8),
            seq: ballot.seq,
            learned: owned(ballot.learned),
            accepted: owned(ballot.accepted),
            vote: ballot.vote.map(owned),
            wants_vote: ballot.wants_vote,
        }
    }

    pub fn answer(&self, barriers: &mut Barriers, id: BarrierId) {
        barriers.answer(self.from, id, self.seq, self.accepted.view(), 0);
    }

    pub fn deliver(&self, to: &mut Gla) {
        let ballot = Ballot {
            seq: self.seq,
            learned: self.learned.view(),
            accepted: self.accepted.view(),
            vote: self.vote.as_ref().map(CommandSet::view),
            wants_vote: self.wants_vote,
        };
        to.handle(self.from, &ballot);
    }
}

/// A replica's first command is its letter, and its second the letter three further on.
pub fn command(letter: char) -> CommandId {
    let number = letter as u8 - b'a';
    let origin = Origin::new(ReplicaIndex(number % 3), Incarnation::FIRST);
    CommandId { origin, counter: (number / 3).into() }
}

fn letters(set: &CommandSet) -> String {
    ('a'..='f').filter(|&letter| set.has(command(letter))).collect()
}

/// Three replicas. Each runs `Agree()` after every input, as a real one does.
struct Trio([Gla; 3]);

impl Trio {
    fn new(has_disk: bool, without: Option<Rule>) -> Self {
        Rule::remove(without);
        Self([0, 1, 2].map(|me| Gla::new(ReplicaIndex(me), 3, has_disk)))
    }

    fn write(&mut self, letter: char) {
        let gla = &mut self.0[command(letter).origin.replica().get()];
        gla.buffer(command(letter));
        gla.agree(false);
    }

    fn send(&mut self, from: usize, to: usize) -> Sent {
        let sent = Sent::new(from, self.0[from].ballot_for(ReplicaIndex(to as u8)));
        self.0[from].mark_sent(ReplicaIndex(to as u8));
        sent
    }

    fn deliver(&mut self, sent: &Sent, to: usize) {
        sent.deliver(&mut self.0[to]);
        self.0[to].agree(false);
    }

    fn tell(&mut self, from: usize, to: usize) {
        let sent = self.send(from, to);
        self.deliver(&sent, to);
    }

    fn sync(&mut self, at: usize) {
        self.0[at].begin_sync();
        self.0[at].end_sync();
    }

    /// Plenty of time in which nothing goes wrong among the replicas that are up.
    fn calm(&mut self, up: &[usize]) {
        for &from in up.iter().cycle().take(60) {
            self.0[from].tick();
            self.0[from].agree(false);
            self.sync(from);
            up.iter().filter(|&&to| to != from).for_each(|&to| self.tell(from, to));
        }
    }

    fn learned(&self) -> [String; 3] {
        self.0.each_ref().map(|gla| letters(gla.learned()))
    }
}

impl Drop for Trio {
    fn drop(&mut self) {
        Rule::remove(None);
    }
}

/// All three propose at once, and each is rejected by the next.
fn ring_of_rejections(without: Option<Rule>) -> Trio {
    let mut trio = Trio::new(false, without);
    "abc".chars().for_each(|letter| trio.write(letter));
    let proposals = RING.map(|(from, to)| (trio.send(from, to), to));
    proposals.iter().for_each(|(proposal, to)| trio.deliver(proposal, *to));
    let rejections = RING.map(|(to, from)| (trio.send(from, to), to));
    rejections.iter().for_each(|(rejection, to)| trio.deliver(rejection, *to));
    trio
}

#[test]
fn a_ring_of_rejections_goes_on_until_a_majority_accepts() {
    let mut trio = ring_of_rejections(None);
    assert_eq!(trio.learned(), ["", "", ""]);
    trio.calm(&[A, B, C]);
    assert_eq!(trio.learned(), ["abc", "abc", "abc"]);
}

#[test]
fn without_g1_a_ring_of_rejections_learns_incomparable_sets() {
    assert_eq!(ring_of_rejections(Some(Rule::G1)).learned(), ["ab", "bc", "ac"]);
}

/// After one write, every proposal reaches its second acceptor only once that one has moved on.
/// Returns how many agreements that leads to, up to a hundred.
fn agreements_with_late_proposals(without: Option<Rule>) -> u64 {
    let mut trio = Trio::new(false, without);
    trio.write('a');
    for (proposer, slow) in [(A, C), (C, A)].into_iter().cycle().take(100) {
        // After a tick, even the slow one is asked.
        trio.0[proposer].tick();
        let late = trio.send(proposer, slow);
        trio.tell(proposer, B);
        trio.tell(B, proposer);
        trio.tell(B, slow);
        trio.deliver(&late, slow);
    }
    assert_eq!(trio.learned(), ["a", "a", "a"]);
    trio.0[B].seq().0
}

#[test]
fn a_late_proposal_of_learned_commands_starts_nothing() {
    assert_eq!(agreements_with_late_proposals(None), 1);
}

#[test]
fn without_g2_late_proposals_never_let_the_cluster_go_idle() {
    assert_eq!(agreements_with_late_proposals(Some(Rule::G2)), 100);
}

/// C proposes late. B adopts its write, answers `decide`, and crashes.
fn stranded_write(without: Option<Rule>) -> Trio {
    let mut trio = Trio::new(false, without);
    trio.write('a');
    trio.tell(A, B);
    trio.tell(B, A);
    trio.write('c');
    trio.send(C, B).deliver(&mut trio.0[B]);
    trio.tell(B, C);
    trio.calm(&[A, C]);
    trio
}

#[test]
fn a_write_outlives_the_replica_that_adopted_it() {
    assert_eq!(stranded_write(None).learned()[C], "ac");
}

#[test]
fn without_g3_a_write_is_stranded() {
    let trio = stranded_write(Some(Rule::G3));
    assert_eq!(trio.learned()[C], "a");
    assert!(!trio.0[A].is_proposing() && !trio.0[C].is_proposing());
}

/// A learns less than the others in one sequence, and proposes in the next. Returns what A and C
/// have then learned in all. A set cannot shrink, so to `truncate` a replica is to replace it with
/// one that has only its sequence number.
fn proposal_after_learning_less(truncate: bool) -> [String; 2] {
    let mut trio = Trio::new(true, None);
    trio.write('a');
    trio.tell(A, B);
    [A, B].into_iter().for_each(|at| trio.sync(at));
    let slow_accept = trio.send(B, A);
    trio.write('c');
    trio.tell(C, B);
    trio.sync(B);
    trio.tell(B, C);
    trio.sync(C);
    trio.tell(C, B);
    trio.deliver(&slow_accept, A);
    assert_eq!(trio.learned(), ["a", "ac", "ac"]);

    let mut learned = trio.0.each_ref().map(|gla| gla.learned().clone());
    for (gla, me) in trio.0.iter_mut().zip(0..).filter(|_| truncate) {
        let (seq, nothing) = (gla.seq(), CommandSet::default());
        *gla = Gla::new(ReplicaIndex(me), 3, true);
        gla.resume(seq, &nothing, &nothing);
    }
    trio.write('d');
    trio.calm(&[A, B]);
    learned[A].join(trio.0[A].learned());
    [A, C].map(|at| letters(&learned[at]))
}

#[test]
fn a_proposal_that_lacks_a_learned_command_is_rejected() {
    assert_eq!(proposal_after_learning_less(false), ["acd", "ac"]);
}

#[test]
fn with_naive_truncation_learned_sets_are_incomparable() {
    assert_eq!(proposal_after_learning_less(true), ["ad", "ac"]);
}
