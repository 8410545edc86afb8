//! What one Redis would do with a pair of keys.

use larsm::internals::redis::commands::{Expiry, Listing};
use larsm::internals::redis::keyspace::Kind;
use larsm::internals::tools::client::Reply;

use crate::clocks::Window;
use crate::meaning::{Algebra, Change, Deed, MEMBERS, Member, Op, Query, SetReply, Text};

type Members = [Option<Text>; MEMBERS as usize];
/// An error is its code.
type Answer<T = Reply> = Result<T, &'static str>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Content {
    #[default]
    Missing,
    String(Text),
    Hash(Members),
    Set(Members),
    Counter(i64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value {
    content: Content,
    /// The least and the most that it can be.
    deadline_ms: Option<(u64, u64)>,
}

pub type Pair = [Value; 2];

fn integer(number: impl TryInto<i64>) -> Reply {
    Reply::Integer(number.try_into().unwrap_or(i64::MAX))
}

fn bulk(text: Option<Text>) -> Reply {
    text.map_or(Reply::Null, |it| Reply::Bulk(it.spelled().into_bytes()))
}

fn length(text: Option<Text>) -> Reply {
    integer(text.map_or(0, |it| it.spelled().len()))
}

fn count(members: Members) -> Reply {
    integer(members.iter().flatten().count())
}

fn present(members: Members) -> impl Iterator<Item = Member> {
    (0..MEMBERS).map(Member).filter(move |it| members[it.get()].is_some())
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

/// A reply as the model gives it.
pub fn plain(op: &Op, reply: &Reply) -> Reply {
    match (&op.deed, reply.error_code()) {
        (_, Some(code)) => Reply::Error(code.to_owned()),
        (Deed::Read(Query::List(_, listing)), _) => sorted(reply.clone(), *listing),
        (Deed::Read(Query::Combined(_)) | Deed::Write(Change::PopAll), _) => {
            sorted(reply.clone(), Listing::Names)
        }
        _ => reply.clone(),
    }
}

fn list(members: Members, listing: Listing) -> Reply {
    let items = present(members).flat_map(|it| {
        let name = (listing != Listing::Values).then(|| Reply::bulk(it.name()));
        name.into_iter().chain((listing != Listing::Names).then(|| bulk(members[it.get()])))
    });
    sorted(Reply::Array(items.collect()), listing)
}

fn combined(algebra: Algebra, a: Value, b: Value) -> Answer<Members> {
    let (a, b) = (a.members(Kind::Set)?, b.members(Kind::Set)?);
    Ok(std::array::from_fn(|at| match algebra {
        Algebra::Intersection => a[at].and(b[at]),
        Algebra::Union => a[at].or(b[at]),
        Algebra::Difference => a[at].filter(|_| b[at].is_none()),
    }))
}

fn deadline(expiry: Expiry, window: &Window) -> Option<(u64, u64)> {
    match expiry {
        Expiry::Never => None,
        Expiry::AtMs(deadline) => Some((deadline, deadline)),
        Expiry::AfterMs(ttl) => Some((window.slowest_ms + ttl, window.fastest_ms + ttl)),
    }
}

impl Value {
    fn kind(self) -> Option<Kind> {
        match self.content {
            Content::Missing => None,
            Content::String(_) => Some(Kind::String),
            Content::Hash(_) => Some(Kind::Hash),
            Content::Set(_) => Some(Kind::Set),
            Content::Counter(_) => Some(Kind::Counter),
        }
    }

    fn exists(self) -> bool {
        self.kind().is_some()
    }

    fn require(self, kind: Kind) -> Answer<Content> {
        if self.kind().is_none_or(|it| it == kind) { Ok(self.content) } else { Err("WRONGTYPE") }
    }

    pub fn string(self) -> Answer<Option<Text>> {
        Ok(if let Content::String(text) = self.require(Kind::String)? { Some(text) } else { None })
    }

    fn members(self, kind: Kind) -> Answer<Members> {
        let (Content::Hash(members) | Content::Set(members)) = self.require(kind)? else {
            return Ok(Members::default());
        };
        Ok(members)
    }

    fn counter(self) -> Answer<i64> {
        Ok(if let Content::Counter(sum) = self.require(Kind::Counter)? { sum } else { 0 })
    }

    fn edit_members<R>(&mut self, kind: Kind, edit: impl FnOnce(&mut Members) -> R) -> Answer<R> {
        let mut members = self.members(kind)?;
        let result = edit(&mut members);
        self.content =
            if kind == Kind::Hash { Content::Hash(members) } else { Content::Set(members) };
        if members == Members::default() {
            *self = Self::default();
        }
        Ok(result)
    }

    /// What a command in this window may find in its place: itself, or nothing if it has expired.
    pub fn fates(self, window: &Window) -> impl Iterator<Item = Self> + Clone + use<> {
        let may_live = self.deadline_ms.is_none_or(|(_, most)| most > window.slowest_ms);
        let may_expire = self.deadline_ms.is_some_and(|(least, _)| least <= window.majority_ms);
        may_live.then_some(self).into_iter().chain(may_expire.then(Self::default))
    }

    fn answer(self, other: Self, query: &Query) -> Answer {
        let has = |kind, member: &Member| Ok(integer(self.members(kind)?[member.get()].is_some()));
        let field = |member: &Member| Ok(self.members(Kind::Hash)?[member.get()]);
        Ok(match query {
            Query::Get => bulk(self.string()?),
            Query::GetIfString => bulk(self.string().unwrap_or(None)),
            Query::Strlen => length(self.string()?),
            Query::Prefix(length) => Reply::Bulk(
                self.string()?.unwrap_or_default().spelled().bytes().take(*length).collect(),
            ),
            Query::Type => Reply::Status(self.kind().map_or("none", Kind::name).to_owned()),
            Query::Exists => integer(self.exists()),
            Query::BothExist => integer(u8::from(self.exists()) + u8::from(other.exists())),
            Query::Ttl { .. } => integer(if self.exists() { -1 } else { -2 }),
            Query::Field(member) => bulk(field(member)?),
            Query::FieldLength(member) => length(field(member)?),
            Query::Fields(members) => {
                Reply::Array(members.iter().map(|it| field(it).map(bulk)).collect::<Answer<_>>()?)
            }
            Query::Has(kind, member) => has(*kind, member)?,
            Query::HasEach(members) => {
                Reply::Array(members.iter().map(|it| has(Kind::Set, it)).collect::<Answer<_>>()?)
            }
            Query::Count(kind) => count(self.members(*kind)?),
            Query::List(kind, listing) => list(self.members(*kind)?, *listing),
            Query::AnyMember(kind) => self.members(*kind).map(|_| Reply::Null)?,
            Query::Combined(algebra) => list(combined(*algebra, self, other)?, Listing::Names),
            Query::CountShared => count(combined(Algebra::Intersection, self, other)?),
            Query::Counter => integer(self.counter()?),
        })
    }

    fn explains(self, other: Self, query: &Query, reply: &Reply, window: &Window) -> bool {
        match (query, self.deadline_ms) {
            (&Query::Ttl { unit_ms, is_absolute }, Some((least, most))) => {
                let left = |deadline: u64, now| {
                    (deadline.saturating_sub(if is_absolute { 0 } else { now }) + unit_ms / 2)
                        / unit_ms
                };
                let possible =
                    left(least, window.fastest_ms) as i64..=left(most, window.slowest_ms) as i64;
                reply.as_integer().is_some_and(|it| possible.contains(&it))
            }
            (Query::AnyMember(kind), _) if self.kind() == Some(*kind) => {
                present(self.members(*kind).unwrap_or_default())
                    .any(|it| reply.as_str() == Some(it.name()))
            }
            _ => fits(self.answer(other, query), Some(reply)),
        }
    }
}

fn fits(expected: Answer, reply: Option<&Reply>) -> bool {
    reply.is_none_or(|it| *it == expected.unwrap_or_else(|code| Reply::Error(code.to_owned())))
}

/// Adds every way in which the command can leave the pair and give this reply, if that is known.
pub fn outcomes(pair: Pair, op: &Op, reply: Option<&Reply>, window: &Window, all: &mut Vec<Pair>) {
    let (key, other) = (op.key.side(), op.other.side());
    let change = match &op.deed {
        Deed::Read(query) => {
            let is_explained =
                reply.is_none_or(|it| pair[key].explains(pair[other], query, it, window));
            return all.extend(is_explained.then_some(pair));
        }
        Deed::Write(change) => change,
    };
    let mut offer = |change: &dyn Fn(&mut Pair) -> Answer| {
        let mut after = pair;
        all.extend(fits(change(&mut after), reply).then_some(after));
    };
    match (change, pair[key].content) {
        (Change::PopOne, Content::Set(members)) => present(members).for_each(|member| {
            let pop =
                |it: &mut Members| it[member.get()].take().map(|_| Reply::bulk(member.name()));
            offer(&|pair| Ok(pair[key].edit_members(Kind::Set, pop)?.unwrap_or(Reply::Null)));
        }),
        // The other database may have the key, or be in another shard.
        (Change::MoveAway, _) => {
            offer(&|_| Ok(integer(0)));
            offer(&|_| Err("CROSSSLOT"));
            offer(&|pair| Ok(integer(std::mem::take(&mut pair[key]).exists())));
        }
        _ => offer(&|pair| apply(pair, (key, other), change, window)),
    }
}

fn apply(
    pair: &mut Pair,
    (key, other): (usize, usize),
    change: &Change,
    window: &Window,
) -> Answer {
    let (before, beside) = (pair[key], pair[other]);
    let string = |text, deadline_ms| Value { content: Content::String(text), deadline_ms };
    let value = &mut pair[key];
    Ok(match *change {
        Change::Set { text, expiry, must_exist, reply } => {
            let is_set = must_exist.is_none_or(|it| it == before.exists());
            let reply = match reply {
                SetReply::OkOrNull if is_set => Reply::ok(),
                SetReply::OkOrNull => Reply::Null,
                SetReply::Flag => integer(is_set),
                SetReply::OldValue => bulk(before.string()?),
            };
            if is_set {
                *value = string(text, expiry.map_or(before.deadline_ms, |it| deadline(it, window)));
            }
            reply
        }
        Change::SetBothIfNew(_) if before.exists() || beside.exists() => integer(0),
        Change::SetBothIfNew([first, second]) => {
            (pair[key], pair[other]) = (string(first, None), string(second, None));
            integer(1)
        }
        Change::Delete | Change::MoveAway => integer(std::mem::take(value).exists()),
        Change::DeleteBoth => integer(std::mem::take(pair).iter().filter(|it| it.exists()).count()),
        Change::TakeString => {
            before.string().map(|_| bulk(std::mem::take(value).string().unwrap_or(None)))?
        }
        Change::GetAndExpire(expiry) => {
            value.deadline_ms = before.string()?.and(deadline(expiry, window));
            bulk(before.string()?)
        }
        Change::AppendDash | Change::StartWithNine => {
            let old = before.string()?.unwrap_or_default().spelled();
            let new = match change {
                Change::AppendDash => old + "-",
                _ => format!("9{}", old.get(1..).unwrap_or_default()),
            };
            value.content = Content::String(Text::parse(&new));
            integer(new.len())
        }
        Change::Increment { field, by, is_float } => {
            let old = match field {
                Some(field) => before.members(Kind::Hash)?[field.get()],
                None => before.string()?,
            };
            let sum =
                old.map_or(Some(0), |it| it.number.filter(|_| it.dashes == 0)).ok_or("ERR")? + by;
            let text = Text { number: Some(sum), dashes: 0 };
            match field {
                Some(field) => value.edit_members(Kind::Hash, |it| it[field.get()] = Some(text))?,
                None => value.content = Content::String(text),
            }
            if is_float { bulk(Some(text)) } else { integer(sum) }
        }
        Change::Expire { expiry, must_have_one } => {
            let is_set = before.exists()
                && must_have_one.is_none_or(|it| it == before.deadline_ms.is_some());
            if is_set && before.kind() == Some(Kind::Counter) {
                return Err("ERR");
            } else if is_set {
                value.deadline_ms = deadline(expiry, window);
            }
            integer(is_set)
        }
        Change::Rename { .. } if !before.exists() => return Err("ERR"),
        Change::Rename { replaces } => {
            let is_renamed = replaces || !beside.exists();
            if is_renamed {
                pair[other] = std::mem::take(value);
            }
            if replaces { Reply::ok() } else { integer(is_renamed) }
        }
        Change::Copy { .. } if key == other => return Err("ERR"),
        Change::Copy { replaces } => {
            let is_copied = before.exists() && (replaces || !beside.exists());
            pair[other] = if is_copied { before } else { beside };
            integer(is_copied)
        }
        Change::Members { kind, ref members, counts } => value.edit_members(kind, |held| {
            let changes = |(member, text): &&(Member, Option<Text>)| {
                std::mem::replace(&mut held[member.get()], *text).is_some() != text.is_some()
            };
            let changed = members.iter().filter(changes).count();
            if counts { integer(changed) } else { Reply::ok() }
        })?,
        Change::PutIfNew(member, text) => value.edit_members(Kind::Hash, |held| {
            let reply = integer(held[member.get()].is_none());
            held[member.get()].get_or_insert(text);
            reply
        })?,
        Change::PopOne => before.members(Kind::Set).map(|_| Reply::Null)?,
        Change::PopAll => list(value.edit_members(Kind::Set, std::mem::take)?, Listing::Names),
        Change::MoveMember(_) if !before.exists() => integer(0),
        Change::MoveMember(member) => {
            let moved = before.members(Kind::Set)?[member.get()];
            beside.members(Kind::Set)?;
            if moved.is_some() && key != other {
                value.edit_members(Kind::Set, |it| it[member.get()] = None)?;
                pair[other].edit_members(Kind::Set, |it| it[member.get()] = moved)?;
            }
            integer(moved.is_some())
        }
        Change::Store(algebra) => {
            let members = combined(algebra, before, beside)?;
            *value = Value::default();
            value.edit_members(Kind::Set, |it| *it = members).map(|()| count(members))?
        }
        Change::Add(delta) => {
            value.content = Content::Counter(before.counter()?.wrapping_add(delta));
            Reply::ok()
        }
    })
}
