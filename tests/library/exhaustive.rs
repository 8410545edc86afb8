//! Every order in which three participants can get their messages, and every crash.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, Hash, Hasher};

use larsm::internals::base::rules::Rule;
use larsm::one_shot::{AcceptReject, Agreement, AsyncLa, Members};
use xxhash_rust::xxh3::Xxh3Default;

use crate::network::{Bits, Packet, check_safety, distinct_inputs};
use crate::schedules::{accept_reject_bound, async_la_bound};

const N: usize = 3;

trait Explorable: Agreement<Bits> + Clone + Hash {
    /// Whether a request whose answer would be ignored now can never get one that is not.
    const REQUESTS_EXPIRE: bool;
}

impl Explorable for AsyncLa<Bits> {
    const REQUESTS_EXPIRE: bool = true;
}

impl Explorable for AcceptReject<Bits> {
    const REQUESTS_EXPIRE: bool = false;
}

fn fingerprint(value: &impl Hash) -> u64 {
    let mut hasher = Xxh3Default::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Numbers distinct values, so that a whole world is a few small integers.
struct Catalogue<T> {
    items: Vec<T>,
    numbers: HashMap<u64, Number>,
}

type Number = u16;

impl<T: Hash> Catalogue<T> {
    fn new() -> Self {
        Self { items: Vec::new(), numbers: HashMap::new() }
    }

    fn number(&mut self, item: T) -> Number {
        *self.numbers.entry(fingerprint(&item)).or_insert_with(|| {
            self.items.push(item);
            Number::try_from(self.items.len() - 1).unwrap()
        })
    }

    fn get(&self, number: Number) -> &T {
        &self.items[usize::from(number)]
    }
}

#[derive(Clone, Default)]
struct World {
    states: [Number; N],
    flying: Vec<Number>,
}

/// A participant's next state, and the packets that it sends.
type Move = (Number, [Option<Number>; N]);

struct Search<A> {
    states: Catalogue<A>,
    packets: Catalogue<Packet>,
    /// By state and packet, so that the real code runs once for each pair.
    moves: Vec<Vec<Option<Move>>>,
}

impl<A: Explorable> Search<A> {
    fn transmit(&mut self, from: usize, mut participant: A) -> Move {
        let mut sent = Vec::new();
        while let Some((to, message)) = participant.poll_transmit() {
            sent.push(self.packets.number(Packet { from, to, message }));
        }
        assert!(sent.len() <= N);
        (self.states.number(participant), std::array::from_fn(|index| sent.get(index).copied()))
    }

    fn receive(&mut self, state: Number, packet: Number) -> Move {
        let (row, column) = (usize::from(state), usize::from(packet));
        if let Some(&Some(known)) = self.moves.get(row).and_then(|row| row.get(column)) {
            return known;
        }
        let Packet { from, to, message } = self.packets.get(packet).clone();
        let mut receiver = self.states.get(state).clone();
        receiver.handle(from, message).unwrap();
        let made = self.transmit(to, receiver);
        self.moves.resize(self.states.items.len(), Vec::new());
        self.moves[row].resize(self.packets.items.len(), None);
        self.moves[row][column] = Some(made);
        made
    }

    /// State only grows, so a message that would change nothing now never will. Dropping those is
    /// what keeps the search small.
    fn is_spent(&mut self, states: [Number; N], packet: Number) -> bool {
        let &Packet { from, to, .. } = self.packets.get(packet);
        let (next, sent) = self.receive(states[to], packet);
        let can_expire = A::REQUESTS_EXPIRE || self.states.get(states[from]).output().is_some();
        next == states[to]
            && sent.into_iter().flatten().all(|answer| can_expire && self.is_spent(states, answer))
    }

    fn deliver(&mut self, world: &World, index: usize, next: &mut World) {
        next.flying.clone_from(&world.flying);
        let packet = next.flying.remove(index);
        let to = self.packets.get(packet).to;
        let (state, sent) = self.receive(world.states[to], packet);
        next.states = world.states;
        next.states[to] = state;
        next.flying.extend(sent.into_iter().flatten());
        next.flying.retain(|&packet| !self.is_spent(next.states, packet));
        next.flying.sort_unstable();
    }

    /// Whichever one crashes here, the others must have decided or still have something to hear.
    fn is_live(&self, world: &World) -> bool {
        let has_decided = |me: usize| self.states.get(world.states[me]).output().is_some();
        (0..N).all(|crashed| {
            let mut flying = world.flying.iter().map(|&packet| self.packets.get(packet));
            flying.any(|it| it.from != crashed && it.to != crashed)
                || (0..N).all(|me| me == crashed || has_decided(me))
        })
    }
}

/// Every combination of outputs that can be reached, or the first property that can be broken.
fn explore<A: Explorable>(bound: u32) -> Result<BTreeSet<[u128; N]>, &'static str> {
    let (members, inputs) = (Members::new(N).unwrap(), distinct_inputs(N));
    let mut search =
        Search { states: Catalogue::new(), packets: Catalogue::new(), moves: Vec::new() };
    let mut next = World::default();
    for (me, &input) in inputs.iter().enumerate() {
        let (state, sent) = search.transmit(me, A::new(members, me, input).unwrap());
        next.states[me] = state;
        next.flying.extend(sent.into_iter().flatten());
    }
    let (mut seen, mut outcomes) = (hashbrown::HashSet::new(), BTreeSet::new());
    let mut stack = vec![next.clone()];
    while let Some(world) = stack.pop() {
        let participants = world.states.map(|state| search.states.get(state));
        let outputs = participants.map(|it| it.output().copied());
        check_safety(&outputs, &inputs)?;
        if !search.is_live(&world) {
            return Err("termination");
        } else if participants.iter().any(|it| it.round_trips() > bound) {
            return Err("round trips");
        } else if let [Some(first), Some(second), Some(third)] = outputs {
            outcomes.insert([first.0, second.0, third.0]);
            continue;
        }
        for index in 0..world.flying.len() {
            search.deliver(&world, index, &mut next);
            if seen.insert(seen.hasher().hash_one((next.states, &next.flying))) {
                stack.push(next.clone());
            }
        }
    }
    println!("{} states", seen.len());
    Ok(outcomes)
}

/// All three decide everything, or one or both of a pair decide only the pair's inputs.
const LEGAL_OUTCOMES: usize = 1 + 3 * 3;

#[test]
fn async_la_agrees_on_every_schedule_of_three() {
    let outcomes = explore::<AsyncLa<_>>(async_la_bound(N, 1));
    assert_eq!(outcomes.map(|all| all.len()), Ok(LEGAL_OUTCOMES));
}

#[test]
fn accept_reject_agrees_on_every_schedule_of_three() {
    let outcomes = explore::<AcceptReject<_>>(accept_reject_bound(N, 1));
    assert_eq!(outcomes.map(|all| all.len()), Ok(LEGAL_OUTCOMES));
}

#[test]
fn the_search_finds_the_need_for_a1_and_a2() {
    for rule in [Rule::A1, Rule::A2] {
        Rule::remove(Some(rule));
        let outcomes = explore::<AsyncLa<_>>(u32::MAX);
        Rule::remove(None);
        assert_eq!(outcomes, Err("comparability"), "{rule:?}");
    }
}
