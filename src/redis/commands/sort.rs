//! SORT: the elements of a list, a set or a sorted set, in order, or what they lead to in other keys.

use std::cmp::Ordering;
use std::ops::Range;

use super::row::{Group, read, write};
use super::syntax::{CROSS_SHARD, Outcome, SYNTAX, integer};
use crate::redis::keyspace::values::SortedSet;
use crate::redis::keyspace::{Call, Edit, Keys, Kind, Scope, Sequence as List, Served, Structure};
use crate::redis::resp::{Args, parse_double};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Sorting", name: "generic", commands: &[
    write("sort", -2, "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA] [STORE destination]", "Sorts a list, a set or a sorted set.", sort)
        .checked(|args| Plan::parse(args, true).map(drop)).on(Keys::Movable(1, destination)).reaching(Scope::Anything),
    read("sort_ro", -2, "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA]", "SORT, as a read.", |call| show(call, &Plan::parse(call.args, false)?))
        .reaching(Scope::Anything),
] };

/// Patterns multiply elements, so a short request could otherwise take any time and memory.
const MAX_FOLLOWED_BYTES: usize = 512 << 20;
/// What following a pattern counts as, beside the names and the value.
const LOOKUP_BYTES: usize = 16;

#[derive(Clone, Copy)]
enum Pattern<'a> {
    Element,
    /// It has no `*`.
    Nothing,
    /// The element goes between the two parts of the key.
    Key {
        before: &'a [u8],
        after: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = text.iter().position(|&it| it == b'*') else { return Self::Nothing };
        let (before, rest) = (&text[..star], &text[star + 1..]);
        match rest.windows(3).position(|it| it.starts_with(b"->")) {
            Some(at) => Self::Key { before, after: &rest[..at], field: Some(&rest[at + 2..]) },
            None => Self::Key { before, after: rest, field: None },
        }
    }
}

#[derive(Default)]
struct Follower {
    key: Vec<u8>,
    bytes: usize,
}

impl Follower {
    /// A key of the wrong type is as one that is missing.
    fn follow<'a>(
        &mut self,
        call: &mut Call<'a, '_>,
        pattern: Pattern<'_>,
        element: &'a [u8],
    ) -> Served<Option<&'a [u8]>> {
        let (value, names) = match pattern {
            Pattern::Element => (Some(element), 0),
            Pattern::Nothing => (None, 0),
            Pattern::Key { before, after, field } => {
                self.key.clear();
                [before, element, after].iter().for_each(|it| self.key.extend_from_slice(it));
                if !call.data.owns(call.db, &self.key) {
                    return Err(CROSS_SHARD.into());
                }
                let found = call.find(&self.key)?;
                let value = match field {
                    Some(field) => {
                        found.members(Kind::Hash).unwrap_or(None).and_then(|it| it.get(field))
                    }
                    None => found.string().unwrap_or(None),
                };
                (value, self.key.len() + field.map_or(0, <[u8]>::len))
            }
        };
        let bytes = LOOKUP_BYTES + names + value.map_or(0, <[u8]>::len);
        call.charge(bytes / 16);
        self.bytes += bytes;
        if self.bytes > MAX_FOLLOWED_BYTES {
            return Err(
                "ERR the BY and GET patterns of one SORT may go through at most 512 MiB".into()
            );
        }
        Ok(value)
    }
}

#[derive(Default)]
struct Plan<'a> {
    by: Option<Pattern<'a>>,
    gets: Vec<Pattern<'a>>,
    offset: usize,
    count: Option<usize>,
    keeps_order: bool,
    is_descending: bool,
    is_alphabetic: bool,
}

impl<'a> Plan<'a> {
    fn parse(args: Args<'a>, may_store: bool) -> Outcome<Self> {
        let (mut plan, mut at) = (Self::default(), 1);
        while at < args.len() {
            let values = args.skip(at + 1);
            match (&*args.at(at).to_ascii_lowercase(), values.len()) {
                (b"asc", _) => plan.is_descending = false,
                (b"desc", _) => plan.is_descending = true,
                (b"alpha", _) => plan.is_alphabetic = true,
                (b"limit", 2..) => {
                    plan.offset = integer(values.at(0))?.max(0) as usize;
                    plan.count = integer(values.at(1))?.try_into().ok();
                    at += 2;
                }
                (b"by", 1..) => {
                    plan.by = Some(Pattern::parse(values.at(0)));
                    plan.keeps_order |= matches!(plan.by, Some(Pattern::Nothing));
                    at += 1;
                }
                (b"get", 1..) => {
                    let text = values.at(0);
                    plan.gets.push(if text == b"#" {
                        Pattern::Element
                    } else {
                        Pattern::parse(text)
                    });
                    at += 1;
                }
                (b"store", 1..) if may_store => at += 1,
                _ => return Err(SYNTAX),
            }
            at += 1;
        }
        Ok(plan)
    }

    fn window(&self, len: usize) -> Range<usize> {
        let start = self.offset.min(len);
        start..start + self.count.unwrap_or(len).min(len - start)
    }

    /// The same, counted from the other end if it descends.
    fn unsorted_window(&self, len: usize) -> Range<usize> {
        let window = self.window(len);
        if self.is_descending { len - window.end..len - window.start } else { window }
    }
}

/// The last STORE counts. It is found even among options that are wrong.
fn destination(args: Args<'_>) -> Range<usize> {
    let (mut at, mut found) = (1, 0..0);
    while at + 1 < args.len() {
        if args.is(at, "store") {
            found = at + 1..at + 2;
        }
        let has_value = ["store", "by", "get"].iter().any(|it| args.is(at, it));
        at += 1 + usize::from(has_value);
    }
    found
}

/// As C's `strtod` has it, a number may follow spaces, a NUL ends it, and nothing at all is zero.
fn weight_of(text: &[u8]) -> Outcome<f64> {
    let text = text.split(|&it| it == 0).next().unwrap_or_default();
    let number = if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()) };
    let number = number.filter(|it| !it.is_subnormal());
    // Adding zero makes 0 of -0.
    Ok(number.ok_or("ERR One or more scores can't be converted into double")? + 0.0)
}

/// The window of the elements in order. Where weights are equal the elements decide, so nothing
/// depends on the order that they came in.
fn arrange<'a, W>(
    plan: &Plan<'_>,
    elements: Vec<&'a [u8]>,
    mut weigh: impl FnMut(&'a [u8]) -> Served<W>,
    compare_weights: impl Fn(&W, &W) -> Ordering,
) -> Served<Vec<&'a [u8]>> {
    let mut all: Vec<_> =
        elements.into_iter().map(|it| Ok((weigh(it)?, it))).collect::<Served<_>>()?;
    let compare = |a: &(W, &[u8]), b: &(W, &[u8])| {
        let (a, b) = if plan.is_descending { (b, a) } else { (a, b) };
        compare_weights(&a.0, &b.0).then_with(|| a.1.cmp(b.1))
    };
    let window = plan.window(all.len());
    if window.end < all.len() {
        all.select_nth_unstable_by(window.end, compare);
        all.truncate(window.end);
    }
    all.sort_unstable_by(compare);
    Ok(all[window].iter().map(|it| it.1).collect())
}

fn select<'a>(
    call: &mut Call<'a, '_>,
    plan: &Plan<'_>,
    follower: &mut Follower,
) -> Served<Vec<&'a [u8]>> {
    // Several keys must be of one learned state, so the job's own writes come first.
    call.all_keys()?;
    let found = call.first()?;
    let walk = |len| match plan.keeps_order {
        true => (plan.unsorted_window(len), plan.is_descending),
        false => (0..len, false),
    };
    let (elements, is_set): (Vec<_>, _) = if let Ok(Some(list)) = found.holding::<List>() {
        let (range, is_reversed) = walk(list.len());
        (list.walk(range, is_reversed).collect(), false)
    } else if let Ok(Some(set)) = found.holding::<SortedSet>() {
        let (range, is_reversed) = walk(set.len());
        (set.walk(range, is_reversed).map(|it| it.0).collect(), false)
    } else {
        (found.members(Kind::Set)?.iter().flat_map(|it| it.iter()).map(|it| it.0).collect(), true)
    };
    let is_done = plan.keeps_order && !is_set;
    let passes = if is_done { 1 } else { 1 + elements.len().max(1).ilog2() as usize };
    call.charge(passes * elements.iter().map(|it| 1 + it.len() / 16).sum::<usize>());
    let mut value_of = |element| match plan.by {
        Some(pattern) => follower.follow(call, pattern, element),
        None => Ok(Some(element)),
    };
    if is_done {
        Ok(elements)
    } else if plan.keeps_order || plan.is_alphabetic && plan.by.is_none() {
        // A set has no order of its own to keep.
        arrange(plan, elements, |_| Ok(()), Ord::cmp)
    } else if plan.is_alphabetic {
        arrange(plan, elements, value_of, Ord::cmp)
    } else {
        let weigh = |element| Ok(weight_of(value_of(element)?.unwrap_or_default())?);
        arrange(plan, elements, weigh, f64::total_cmp)
    }
}

/// Gives each item of the result to `take`, once `begin` has had their number.
fn produce<'a, 'e>(
    call: &mut Call<'a, 'e>,
    plan: &Plan<'_>,
    begin: impl FnOnce(&mut Call<'a, 'e>, usize),
    mut take: impl FnMut(&mut Call<'a, 'e>, Option<&[u8]>) -> Served,
) -> Served {
    let mut follower = Follower::default();
    let elements = select(call, plan, &mut follower)?;
    begin(call, elements.len() * plan.gets.len().max(1));
    for element in elements {
        if plan.gets.is_empty() {
            take(call, Some(element))?;
        }
        for &pattern in &plan.gets {
            let value = follower.follow(call, pattern, element)?;
            take(call, value)?;
        }
    }
    Ok(())
}

fn show(call: &mut Call<'_, '_>, plan: &Plan<'_>) -> Served {
    produce(call, plan, |call, len| call.reply.array(len), Call::element)
}

fn sort(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let plan = Plan::parse(*args, true)?;
    let Some(at) = destination(*args).next() else {
        return keys.look(*args, reply, |call| show(call, &plan));
    };
    // How much is known only afterwards.
    keys.spend(1)?;
    let mut list = List::default();
    keys.look(*args, reply, |call| {
        produce(
            call,
            &plan,
            |call, len| call.reply.integer(len),
            |_, item| {
                list.push(&[item.unwrap_or_default()]);
                Ok(())
            },
        )
    })?;
    keys.store(args.at(at), list);
    Ok(())
}
