//! What one server would do with a pair of keys, as a model for the linearizability checker.
//!
//! A command is split into *steps*, each of which takes effect at one moment, exactly as far as the
//! product's promises allow: a count comes from a read just before the write, and several members
//! or keys are written one by one. The steps of one pipeline on one key form a *lane*, and keep
//! their order.

use std::cell::Cell;

use larsm::internals::redis::commands::Listing;
use larsm::internals::redis::keyspace::Kind;
use larsm::internals::tools::client::Reply;

use crate::clocks::Window;
use crate::commands::{Change, Key, MEMBERS, Member, Query, Text};

thread_local! {
    /// Steps that the checker may still try. A timeout would depend on the machine.
    pub static BUDGET: Cell<u64> = const { Cell::new(0) };
}

type Members = [Option<Text>; MEMBERS as usize];

/// What a key holds. Racing first writes of different types are all kept, and one shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Value {
    pub string: Option<Text>,
    /// The least and the most that it can be.
    pub deadline_ms: Option<(u64, u64)>,
    hash: Members,
    set: Members,
    counter: Option<i64>,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// Of one key, or of both at once.
    Read(Vec<(Key, Query, Reply)>),
    /// The read before a write. It decides which parts are written.
    Prepare(Key, Change, Option<Reply>),
    /// One part of the change that the lane last prepared.
    Commit(Key, Change, usize),
    Write(Key, Value),
    /// What is left of the lane never happened.
    Abandon,
}

#[derive(Clone, Copy, Debug)]
pub struct Position {
    pub key: Key,
    pub lane: u32,
    /// How many of the lane's steps come first, and how many it has.
    pub after: u8,
    pub length: u8,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub action: Action,
    pub window: Window,
    pub positions: Vec<Position>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Lane {
    id: u32,
    done: u8,
    parts_to_write: u8,
    is_abandoned: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    values: [Value; 2],
    /// Those under way, in order of id.
    lanes: Vec<Lane>,
}

pub fn wrong_type() -> Reply {
    Reply::Error("WRONGTYPE".to_owned())
}

fn integer(number: impl TryInto<i64>) -> Reply {
    Reply::Integer(number.try_into().unwrap_or(i64::MAX))
}

fn bulk(text: Option<Text>) -> Reply {
    text.map_or(Reply::Null, |it| Reply::Bulk(it.spelled().into_bytes()))
}

/// Puts a listing in one order and one shape, whichever protocol it came in.
pub fn sorted(reply: Reply, listing: Listing) -> Reply {
    let items = match reply {
        Reply::Array(items) | Reply::Set(items) => items,
        Reply::Map(pairs) => pairs.into_iter().flat_map(<[Reply; 2]>::from).collect(),
        other => return other,
    };
    let mut entries: Vec<_> = items.chunks(if listing == Listing::Both { 2 } else { 1 }).collect();
    entries.sort_by_key(|entry| entry[0].as_bytes());
    Reply::Array(entries.concat())
}

impl Value {
    pub fn string(text: Text, deadline_ms: Option<(u64, u64)>) -> Self {
        Self { string: Some(text), deadline_ms, ..Self::default() }
    }

    fn kind(&self) -> Option<Kind> {
        let any = |members: &Members| members.iter().any(Option::is_some);
        let held = [self.string.is_some(), any(&self.hash), any(&self.set), self.counter.is_some()];
        let kinds = [Kind::String, Kind::Hash, Kind::Set, Kind::Counter];
        held.iter().position(|&it| it).map(|first| kinds[first])
    }

    fn admits(&self, kind: Kind) -> bool {
        self.kind().is_none_or(|it| it == kind)
    }

    fn members(&self, kind: Kind) -> &Members {
        if kind == Kind::Hash { &self.hash } else { &self.set }
    }

    fn answer(&self, query: &Query) -> Reply {
        let spelled = || self.string.map(Text::spelled).unwrap_or_default();
        let has = |kind, member: &Member| integer(self.members(kind)[member.get()].is_some());
        let field = |member: &Member| bulk(self.hash[member.get()]);
        let (kind, reply) = match query {
            Query::GetIfString => return bulk(self.string),
            Query::Type => return Reply::Status(self.kind().map_or("none", Kind::name).to_owned()),
            Query::Exists => return integer(self.kind().is_some()),
            Query::Ttl { .. } => return integer(if self.kind().is_some() { -1 } else { -2 }),
            Query::Get => (Kind::String, bulk(self.string)),
            Query::Strlen => (Kind::String, integer(spelled().len())),
            Query::Prefix(length) => {
                (Kind::String, Reply::Bulk(spelled().bytes().take(*length).collect()))
            }
            Query::Field(member) => (Kind::Hash, field(member)),
            Query::Fields(members) => {
                (Kind::Hash, Reply::Array(members.iter().map(field).collect()))
            }
            Query::Has(kind, member) => (*kind, has(*kind, member)),
            Query::HasEach(members) => {
                (Kind::Set, Reply::Array(members.iter().map(|it| has(Kind::Set, it)).collect()))
            }
            Query::Count(kind) => (*kind, integer(self.members(*kind).iter().flatten().count())),
            Query::List(kind, listing) => (*kind, self.list(*kind, *listing)),
            Query::Counter => (Kind::Counter, integer(self.counter.unwrap_or(0))),
        };
        if self.admits(kind) { reply } else { wrong_type() }
    }

    fn list(&self, kind: Kind, listing: Listing) -> Reply {
        let mut items = Vec::new();
        for (member, text) in (0..MEMBERS).map(Member).zip(*self.members(kind)) {
            items.extend(
                text.filter(|_| listing != Listing::Values).map(|_| Reply::bulk(member.name())),
            );
            items.extend(text.filter(|_| listing != Listing::Names).map(|_| bulk(text)));
        }
        sorted(Reply::Array(items), listing)
    }

    fn explains(&self, query: &Query, reply: &Reply, window: &Window) -> bool {
        match (query, self.deadline_ms, reply) {
            (Query::Ttl { unit_ms }, Some((least, most)), _) => {
                let left =
                    |deadline: u64, now| (deadline.saturating_sub(now) + unit_ms / 2) / unit_ms;
                let possible =
                    left(least, window.fastest_ms) as i64..=left(most, window.slowest_ms) as i64;
                reply.as_integer().is_some_and(|it| possible.contains(&it))
            }
            _ => self.answer(query) == *reply,
        }
    }

    /// The reply, and which parts are to be written.
    fn prepare(&self, change: &Change) -> (Reply, u8) {
        match change {
            Change::Delete => (integer(self.kind().is_some()), self.kind().is_some().into()),
            Change::Add(_) if self.admits(Kind::Counter) => (Reply::ok(), 1),
            Change::Members { kind, members } if self.admits(*kind) => {
                let (mut count, mut parts) = (0, 0);
                for (part, (member, text)) in members.iter().enumerate() {
                    let held = self.members(*kind)[member.get()];
                    count += u8::from(held.is_some() != text.is_some());
                    parts |= u8::from(held != *text) << part;
                }
                (integer(count), parts)
            }
            _ => (wrong_type(), 0),
        }
    }

    fn commit(&mut self, change: &Change, part: usize) {
        match change {
            Change::Delete => *self = Self::default(),
            // The same as taking effect just before the SET that overtook it.
            _ if self.string.is_some() => {}
            Change::Add(delta) => {
                self.counter = Some(self.counter.unwrap_or(0).wrapping_add(*delta))
            }
            Change::Members { kind, members } => {
                let (member, text) = members[part];
                let held = if *kind == Kind::Hash { &mut self.hash } else { &mut self.set };
                held[member.get()] = text;
            }
        }
    }

    /// Whether the value fits what was seen, once it has expired if it must or only that would fit.
    fn fit(&mut self, window: &Window, fits: impl Fn(&Self) -> bool) -> bool {
        let Some((least, most)) = self.deadline_ms else { return fits(self) };
        if most > window.slowest_ms && fits(self) {
            return true;
        }
        least <= window.majority_ms && {
            *self = Self::default();
            fits(self)
        }
    }
}

impl Step {
    /// The strings that it read whole.
    pub fn strings_read(&self) -> impl Iterator<Item = Text> {
        let reads = if let Action::Read(reads) = &self.action { reads.as_slice() } else { &[] };
        let whole = reads.iter().filter(|(_, it, _)| matches!(it, Query::Get | Query::GetIfString));
        whole.filter_map(|(.., reply)| reply.as_str()?.trim_end_matches('-').parse().ok().map(Text))
    }
}

impl State {
    fn lane(&self, id: u32) -> Lane {
        self.lanes.iter().copied().find(|it| it.id == id).unwrap_or(Lane { id, ..Lane::default() })
    }

    /// The strings that the keys hold.
    pub fn strings(&self) -> [Option<Text>; 2] {
        self.values.map(|it| it.string)
    }

    /// As `after`, for a step that nothing could gain from putting off.
    pub fn after_harmless(&self, step: &Step, is_hasty: bool) -> Option<Self> {
        let lane = self.lane(step.positions[0].lane);
        let may_be = match step.action {
            Action::Read(_) | Action::Prepare(_, _, Some(_)) => true,
            Action::Commit(_, _, part) => lane.parts_to_write >> part & 1 == 0,
            _ => lane.is_abandoned,
        };
        let next = may_be.then(|| self.after(step))?.filter(|it| it.values == self.values)?;
        match &step.action {
            Action::Prepare(..) if !is_hasty => {
                (next.lane(lane.id).parts_to_write == 0).then_some(next)
            }
            // The same count at another moment could mean other members.
            Action::Prepare(_, Change::Members { members, .. }, _) => {
                let parts = next.lane(lane.id).parts_to_write.count_ones() as usize;
                (parts == 0 || parts == members.len()).then_some(next)
            }
            _ => Some(next),
        }
    }

    pub fn after(&self, Step { action, window, positions }: &Step) -> Option<Self> {
        if positions.iter().any(|it| self.lane(it.lane).done < it.after) {
            return None;
        }
        let (mut values, own) = (self.values, self.lane(positions[0].lane));
        let mut parts_to_write = own.parts_to_write;
        match action {
            Action::Read(reads) => {
                for (key, query, reply) in reads {
                    values[key.side()]
                        .fit(window, |it| it.explains(query, reply, window))
                        .then_some(())?;
                }
            }
            Action::Prepare(..) | Action::Write(..) if own.is_abandoned => parts_to_write = 0,
            Action::Prepare(key, change, reply) => {
                let value = &mut values[key.side()];
                let fits = |it: &Value| match (it.prepare(change).0, reply) {
                    (Reply::Integer(_), Some(Reply::Status(_))) => true,
                    (expected, Some(reply)) => expected == *reply,
                    (expected, None) => expected != wrong_type(),
                };
                (value.fit(window, fits) || reply.is_none()).then_some(())?;
                parts_to_write = value.prepare(change).1;
            }
            Action::Commit(key, change, part) if parts_to_write >> part & 1 == 1 => {
                values[key.side()].commit(change, *part);
                parts_to_write &= !(1 << part);
            }
            Action::Write(key, value) => values[key.side()] = *value,
            Action::Commit(..) | Action::Abandon => {}
        }
        let mut lanes = self.lanes.clone();
        for position in positions {
            let mut lane = Lane { parts_to_write, ..self.lane(position.lane) };
            if matches!(action, Action::Abandon) {
                lane.is_abandoned = true
            } else {
                lane.done += 1
            }
            lanes.retain(|it| it.id != lane.id);
            if lane.done + u8::from(lane.is_abandoned) < position.length {
                lanes.insert(lanes.partition_point(|it| it.id < lane.id), lane);
            }
        }
        Some(Self { values, lanes })
    }
}

#[derive(Clone)]
pub struct KeyPair;

impl porcupine_rs::Model for KeyPair {
    type State = State;
    type Op = std::sync::Arc<Step>;
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(state: &State, step: &Self::Op) -> (bool, State) {
        BUDGET.set(BUDGET.get().saturating_sub(1));
        match state.after(step) {
            Some(next) if BUDGET.get() > 0 => (true, next),
            _ => (false, State::default()),
        }
    }
}
