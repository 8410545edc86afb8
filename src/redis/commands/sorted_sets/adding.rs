//! ZADD and ZINCRBY.

use crate::redis::commands::syntax::{Outcome, SYNTAX};
use crate::redis::keyspace::values::{Scored, SortedSet, Structure};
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

/// Gives a member the score that `choose` makes of its present one. Says whether that changed it.
#[inline]
fn rescore(
    set: &mut Change<'_, '_, SortedSet>,
    name: &[u8],
    choose: impl FnOnce(Option<f64>) -> Option<f64>,
) -> bool {
    let seed = set.seed();
    set.try_write(name, |set| set.rescore(name, seed, choose).map(f64::to_bits))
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
        let (before, mut changed) = (set.len(), 0);
        for (name, score) in members {
            let choose = |before| conditions.admit(before, score).then_some(score);
            changed += usize::from(rescore(set, name, choose));
        }
        Ok(if conditions.counts_changed { changed } else { set.len() - before })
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
        let mut outcome = Ok(None);
        rescore(set, name, |before| {
            let sum = before.map_or(step, |it| it + step);
            if sum.is_nan() && !conditions.only_new {
                outcome = Err("ERR resulting score is not a number (NaN)".into());
                return None;
            }
            let admitted = conditions.admit(before, sum).then_some(sum);
            outcome = Ok(admitted);
            admitted
        });
        outcome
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
            () if args.at(0).first().is_some_and(u8::is_ascii_digit) => return conditions,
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
