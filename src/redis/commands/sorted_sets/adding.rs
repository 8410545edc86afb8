//! ZADD and ZINCRBY.

use crate::redis::commands::syntax::{Outcome, SYNTAX};
use crate::redis::keyspace::values::{Scored, SortedSet};
use crate::redis::keyspace::{Change, Edit, Editor, Served};
use crate::redis::resp::{Args, parse_double};

/// ZADD's NX, XX, GT, LT and CH.
#[derive(Clone, Copy, Default)]
pub struct Conditions {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_greater: bool,
    pub only_less: bool,
    pub counts_changed: bool,
}

impl Conditions {
    #[inline]
    fn admit(self, before: Option<f64>, score: f64) -> bool {
        let Some(before) = before else { return !self.only_existing };
        !self.only_new
            && (!self.only_greater || score > before)
            && (!self.only_less || score < before)
    }

    fn check(self) -> Outcome {
        if self.only_new && self.only_existing {
            Err("ERR XX and NX options at the same time are not compatible".into())
        } else if u8::from(self.only_new) + u8::from(self.only_greater) + u8::from(self.only_less)
            > 1
        {
            Err("ERR GT, LT, and/or NX options at the same time are not compatible".into())
        } else {
            Ok(())
        }
    }
}

/// Says whether that changed anything.
#[inline]
fn put(set: &mut Change<'_, '_, SortedSet>, member: Scored<'_>, before: Option<f64>) -> bool {
    let (is_change, seed) = (before != Some(member.1), set.seed());
    if is_change {
        set.write(member.0, member.1.to_bits()).rescore(member, before, seed);
    }
    is_change
}

/// Returns the count that ZADD replies with.
#[inline]
pub fn add<'a>(
    keys: &mut Editor<'_, '_>,
    key: &[u8],
    conditions: Conditions,
    members: impl IntoIterator<Item = Scored<'a>>,
) -> Served<usize> {
    keys.edit::<SortedSet, _>(key, |set| {
        let mut count = 0;
        for member @ (name, score) in members {
            let before = set.score(name);
            if conditions.admit(before, score) && put(set, member, before) {
                count += usize::from(before.is_none() || conditions.counts_changed);
            }
        }
        Ok(count)
    })
}

/// Returns the sum, if the conditions admit it.
fn increment(
    keys: &mut Editor<'_, '_>,
    key: &[u8],
    conditions: Conditions,
    (name, step): Scored<'_>,
) -> Served<Option<f64>> {
    keys.edit::<SortedSet, _>(key, |set| {
        let before = set.score(name);
        let sum = before.map_or(step, |it| it + step);
        if sum.is_nan() && !conditions.only_new {
            return Err("ERR resulting score is not a number (NaN)".into());
        }
        Ok(conditions.admit(before, sum).then(|| put(set, (name, sum), before)).map(|_| sum))
    })
}

#[inline]
fn scored<'a>((score, name): (&[u8], &'a [u8])) -> Outcome<Scored<'a>> {
    Ok((name, parse_double(score).ok_or("ERR value is not a valid float")?))
}

/// Takes the options off the front.
#[inline]
fn conditions(args: &mut Args<'_>, increments: &mut bool) -> Conditions {
    let mut conditions = Conditions::default();
    loop {
        let option = match () {
            () if args.is(0, "nx") => &mut conditions.only_new,
            () if args.is(0, "xx") => &mut conditions.only_existing,
            () if args.is(0, "gt") => &mut conditions.only_greater,
            () if args.is(0, "lt") => &mut conditions.only_less,
            () if args.is(0, "ch") => &mut conditions.counts_changed,
            () if args.is(0, "incr") => &mut *increments,
            () => return conditions,
        };
        (*option, *args) = (true, args.skip(1));
    }
}

pub fn zadd(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, mut increments: bool) -> Served {
    let (key, mut rest) = (args.at(0), args.skip(1));
    let conditions = conditions(&mut rest, &mut increments);
    if rest.is_empty() || !rest.len().is_multiple_of(2) {
        return Err(SYNTAX.into());
    }
    conditions.check()?;
    if increments && rest.len() > 2 {
        return Err("ERR INCR option supports a single increment-element pair".into());
    }
    // Mostly there is one pair, which then needs no allocation.
    let first = scored((rest.at(0), rest.at(1)))?;
    let others: Vec<_> = rest.skip(2).pairs().map(scored).collect::<Outcome<_>>()?;
    if increments {
        increment(keys, key, conditions, first).map(|sum| reply.double_or_null(sum))
    } else {
        add(keys, key, conditions, [first].into_iter().chain(others)).map(|it| reply.integer(it))
    }
}
