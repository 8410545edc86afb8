//! One replica of the model: the real agreement and barriers, and a disk.
//!
//! Each distinct replica state gets a number, and the real code runs once for each state and input.
//! A state of the whole system is then a few numbers, which makes the search many times faster.

use std::hash::Hash;

use hashbrown::HashMap;
use larsm::internals::agreement::Gla;
use larsm::internals::base::rules::Rule;
use larsm::internals::lattice::{CommandSet, ReplicaIndex, ReplicaSet, Seq};
use larsm::internals::replica::{BarrierId, Barriers, Now};

use crate::schedules::{Sent, command};

const LETTERS: [char; 3] = ['a', 'b', 'c'];
/// A read's barrier overlaps one that started before it and one that started after.
const EARLIER: BarrierId = BarrierId(1);
const THE_BARRIER: BarrierId = BarrierId(2);
const LATER: BarrierId = BarrierId(3);

/// A set of writes, with a bit for each replica's.
pub type Writes = u8;
/// Stands for any command that nobody wrote.
const INVENTED: Writes = 1 << LETTERS.len();

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BallotId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Input {
    /// A buffered write matters only once it is proposed, so this does both.
    Write,
    Agree,
    Hear(BallotId),
    BeginSync,
    EndSync,
    /// Loses everything but the writes that have ended.
    Restart,
    /// Once no crash is left, what is on the disk makes no difference.
    DropDisk,
    StartBarrier,
    Answer(NodeId),
    /// To the earlier barrier, with a ballot that may be from before the read began.
    AnswerEarlier(BallotId),
    DropBarrier,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Stored {
    seq: Seq,
    learned: CommandSet,
    accepted: CommandSet,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Node {
    me: ReplicaIndex,
    gla: Gla,
    barriers: Barriers,
    stored: Stored,
    writing: Option<Stored>,
}

/// What the rest of the model can see of a replica.
#[derive(Clone, Copy)]
pub struct Outside {
    pub seq: u8,
    pub learned: Writes,
    pub ballot: BallotId,
    /// The same, for a peer that is told of a proposal and not asked to vote.
    pub telling: BallotId,
    pub is_proposing: bool,
    pub wants_agreement: bool,
    pub needs_sync: bool,
    pub is_syncing: bool,
    pub is_asking: bool,
    pub has_passed: bool,
}

struct Numbered<T> {
    values: Vec<T>,
    numbers: HashMap<T, u32>,
}

impl<T: Clone + Eq + Hash> Numbered<T> {
    fn new() -> Self {
        Self { values: Vec::new(), numbers: HashMap::new() }
    }

    fn number(&mut self, value: T) -> u32 {
        *self.numbers.entry(value).or_insert_with_key(|value| {
            self.values.push(value.clone());
            self.values.len() as u32 - 1
        })
    }
}

pub struct Nodes {
    has_disk: bool,
    without: Option<Rule>,
    nodes: Numbered<Node>,
    ballots: Numbered<Sent>,
    outsides: Vec<Outside>,
    steps: HashMap<(NodeId, Input), NodeId>,
}

fn writes_in(set: &CommandSet) -> Writes {
    let bit = |id| LETTERS.iter().position(|&it| command(it) == id).map_or(INVENTED, |at| 1 << at);
    set.view().difference(CommandSet::default().view()).fold(0, |writes, id| writes | bit(id))
}

impl Nodes {
    pub fn new(has_disk: bool, without: Option<Rule>) -> Self {
        let (nodes, ballots) = (Numbered::new(), Numbered::new());
        Self { has_disk, without, nodes, ballots, outsides: Vec::new(), steps: HashMap::new() }
    }

    pub fn start(&mut self, me: u8) -> NodeId {
        self.number(self.started(ReplicaIndex(me), Stored::default()))
    }

    pub fn outside(&self, id: NodeId) -> Outside {
        self.outsides[id.0 as usize]
    }

    pub fn step(&mut self, id: NodeId, input: Input) -> NodeId {
        if let Some(&next) = self.steps.get(&(id, input)) {
            return next;
        }
        // The switch is per thread, and this is one of the checker's.
        Rule::remove(self.without);
        let node = self.run(self.nodes.values[id.0 as usize].clone(), input);
        Rule::remove(None);
        let next = self.number(node);
        self.steps.insert((id, input), next);
        next
    }

    fn started(&self, me: ReplicaIndex, stored: Stored) -> Node {
        let mut gla = Gla::new(me, 3, self.has_disk);
        gla.resume(stored.seq, &stored.learned, &stored.accepted);
        Node { me, gla, barriers: Barriers::new(me, 3), stored, writing: None }
    }

    fn run(&self, mut node: Node, input: Input) -> Node {
        let gla = &mut node.gla;
        match input {
            Input::Write => {
                gla.buffer(command(LETTERS[node.me.get()]));
                gla.agree(false);
            }
            Input::Agree => gla.agree(true),
            Input::Hear(ballot) => self.ballots.values[ballot.0 as usize].deliver(gla),
            Input::BeginSync => {
                let (learned, accepted) = (gla.learned().clone(), gla.accepted().clone());
                node.writing = Some(Stored { seq: gla.seq(), learned, accepted });
                gla.begin_sync();
            }
            Input::EndSync => {
                node.stored = node.writing.take().expect("a write is under way");
                gla.end_sync();
            }
            Input::Restart => return self.started(node.me, node.stored),
            Input::DropDisk => {
                node.stored = Stored::default();
                node.writing = node.writing.map(|_| Stored::default());
            }
            Input::StartBarrier => {
                for monotonic_ms in [0, 100, 200] {
                    assert!(node.barriers.start(gla, Now { monotonic_ms, wall_ms: 0 }));
                }
            }
            Input::AnswerEarlier(ballot) => {
                self.ballots.values[ballot.0 as usize].answer(&mut node.barriers, EARLIER);
            }
            Input::Answer(peer) => {
                let Node { me, gla, .. } = &self.nodes.values[peer.0 as usize];
                node.barriers.answer(*me, LATER, gla.seq(), gla.accepted().view(), 0);
            }
            Input::DropBarrier => node.barriers = Barriers::new(node.me, 3),
        }
        node.barriers.pass(&node.gla);
        node
    }

    fn number(&mut self, mut node: Node) -> NodeId {
        // Ballots are heard whether or not they are due, so what is due is no part of the state.
        ReplicaSet::all(3).iter().for_each(|peer| node.gla.mark_sent(peer));
        node.gla.drop_scratch();
        let number = self.nodes.number(node);
        if number as usize == self.outsides.len() {
            let Node { me, gla, barriers, writing, .. } = &self.nodes.values[number as usize];
            let peer = ReplicaIndex((me.0 + 1) % 3);
            let mut ballot = gla.ballot_for(peer);
            ballot.wants_vote = false;
            let telling = BallotId(self.ballots.number(Sent::new(me.get(), ballot)));
            // A proposer asks again and again.
            ballot.wants_vote = gla.is_proposing();
            self.outsides.push(Outside {
                seq: gla.seq().0 as u8,
                learned: writes_in(gla.learned()),
                ballot: BallotId(self.ballots.number(Sent::new(me.get(), ballot))),
                telling,
                is_proposing: gla.is_proposing(),
                wants_agreement: !gla.is_idle() || barriers.wants_agreement(),
                needs_sync: gla.needs_sync(),
                is_syncing: writing.is_some(),
                is_asking: barriers.question_for(peer).is_some(),
                has_passed: barriers.passed() >= THE_BARRIER,
            });
        }
        NodeId(number)
    }
}
