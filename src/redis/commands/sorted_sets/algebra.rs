//! The union, intersection and difference of sorted sets and sets.

use hashbrown::{HashMap, HashSet};

use crate::redis::keyspace::values::{Scored, SortedSet};
use crate::redis::keyspace::{Found, Kind, Members, Served, Structure};

/// Naming a large key again and again must not make a short request hold up every replica.
const MAX_REPEATED_WORK: usize = 1 << 24;
/// However large the keys are, they may be named so often.
const FREE_REPEATS: usize = 3;
/// Of each member of a set.
const PLAIN_SCORE: f64 = 1.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy)]
pub enum Aggregate {
    Sum,
    Min,
    Max,
}

fn or_zero(number: f64) -> f64 {
    if number.is_nan() { 0.0 } else { number }
}

impl Aggregate {
    /// Only `next` may be NaN. `f64::min` would leave the sign of a zero to the processor.
    fn of(self, so_far: f64, next: f64) -> f64 {
        match self {
            Self::Sum => or_zero(so_far + next),
            Self::Min if next < so_far => next,
            Self::Max if next > so_far => next,
            Self::Min | Self::Max => so_far,
        }
    }
}

/// What a key holds: one of the two, or nothing.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Members>,
    is_repeat: bool,
    pub weight: f64,
}

impl<'a> Input<'a> {
    pub fn of(found: Found<'a>, is_repeat: bool) -> Served<Self> {
        let (sorted, plain) = match found.holding() {
            Ok(sorted) => (sorted, None),
            Err(_) => (None, found.members(Kind::Set)?),
        };
        Ok(Self { sorted, plain, is_repeat, weight: 1.0 })
    }

    fn len(&self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Members::len)
    }

    /// Of going through it.
    fn work(&self) -> usize {
        let bytes = self.sorted.map_or(0, SortedSet::bytes) + self.plain.map_or(0, Members::bytes);
        self.len() + bytes / 16
    }

    fn score(&self, name: &[u8]) -> Option<f64> {
        match self.sorted {
            Some(set) => set.score(name),
            None => self.plain?.has(name).then_some(PLAIN_SCORE),
        }
    }

    fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        let plain = self.plain.into_iter().flat_map(Members::iter).map(|it| (it.0, PLAIN_SCORE));
        self.sorted.into_iter().flat_map(SortedSet::iter).chain(plain)
    }
}

/// Orders them as Redis does, from the smallest on, which decides how sums are rounded.
fn arrange(operation: Operation, inputs: &mut [Input<'_>]) -> Served<usize> {
    inputs.sort_by_key(Input::len);
    let (mut once, mut repeated) = (0usize, 0usize);
    for input in &*inputs {
        let walked = if operation == Operation::Union { input } else { &inputs[0] };
        let sum = if input.is_repeat { &mut repeated } else { &mut once };
        *sum = sum.saturating_add(walked.work());
    }
    if repeated > once.saturating_mul(FREE_REPEATS).max(MAX_REPEATED_WORK) {
        return Err("ERR a large key is named too many times among the inputs".into());
    }
    Ok(once.saturating_add(repeated))
}

fn union<'a>(inputs: &[Input<'a>], aggregate: Aggregate) -> Vec<Scored<'a>> {
    let mut scores = HashMap::with_capacity(inputs.last().map_or(0, Input::len));
    for input in inputs {
        input.iter().for_each(|(name, score)| {
            let score = or_zero(score * input.weight);
            scores.entry(name).and_modify(|it| *it = aggregate.of(*it, score)).or_insert(score);
        });
    }
    scores.into_iter().collect()
}

/// With its combined score, if the others have this member of the first.
fn in_all<'a>(
    inputs: &[Input<'_>],
    (name, score): Scored<'a>,
    aggregate: Aggregate,
) -> Option<Scored<'a>> {
    let next = |so_far, it: &Input<'_>| Some(aggregate.of(so_far, it.score(name)? * it.weight));
    Some((name, inputs[1..].iter().try_fold(or_zero(score * inputs[0].weight), next)?))
}

/// Each of the others costs its own size or that of the first, whichever is less.
fn difference<'a>(first: Input<'a>, others: &[Input<'a>]) -> (Vec<Scored<'a>>, usize) {
    let (mut excluded, mut probed, mut work) = (HashSet::new(), Vec::new(), first.work());
    for other in others.iter().filter(|it| !it.is_repeat) {
        if other.work() < first.work() / 2 {
            excluded.extend(other.iter().map(|it| it.0));
            work += other.work();
        } else {
            probed.push(other);
            work += first.work();
        }
    }
    let is_left =
        |name| !excluded.contains(name) && probed.iter().all(|it| it.score(name).is_none());
    (first.iter().filter(|it| is_left(it.0)).collect(), work)
}

/// For at least one input. Returns the members in their order, and the work that it took.
pub fn combine<'a>(
    operation: Operation,
    inputs: &mut [Input<'a>],
    aggregate: Aggregate,
) -> Served<(Vec<Scored<'a>>, usize)> {
    let (mut members, work) = match operation {
        Operation::Difference => difference(inputs[0], &inputs[1..]),
        Operation::Union => {
            arrange(operation, inputs).map(|work| (union(inputs, aggregate), work))?
        }
        Operation::Intersection => {
            let work = arrange(operation, inputs)?;
            (inputs[0].iter().filter_map(|it| in_all(inputs, it, aggregate)).collect(), work)
        }
    };
    SortedSet::sort(&mut members);
    Ok((members, work))
}

/// For at least one input. Returns the size of the intersection up to `limit`, and the work.
pub fn count_common(mut inputs: Vec<Input<'_>>, limit: usize) -> (usize, usize) {
    inputs.retain(|it| !it.is_repeat);
    inputs.sort_by_key(Input::len);
    let mut work = 0;
    let tried = inputs[0].iter().inspect(|it| work += 1 + it.0.len() / 16);
    let count = tried.filter_map(|it| in_all(&inputs, it, Aggregate::Sum)).take(limit).count();
    (count, work.saturating_mul(inputs.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_key_may_be_named_again_but_not_without_end() {
        let name = vec![b'a'; 1 << 20];
        let set = SortedSet::of_sorted(&[(&name, 2.0)], 1);
        let named = |times: usize| -> Vec<_> {
            let input =
                |is_repeat| Input { sorted: Some(&set), plain: None, is_repeat, weight: 1.0 };
            (0..times).map(|index| input(index > 0)).collect()
        };
        for operation in [Operation::Union, Operation::Intersection] {
            let sum =
                |times| Some(combine(operation, &mut named(times), Aggregate::Sum).ok()?.0[0].1);
            assert_eq!((sum(10), sum(1000)), (Some(20.0), None));
        }
        assert_eq!(count_common(named(1000), usize::MAX), count_common(named(1), usize::MAX));
    }
}
