//! The two ends of a range of ranks, scores or names, and the members that lie between them.

use std::ops::Range;

use crate::redis::commands::syntax::{Outcome, index_range, integer};
use crate::redis::keyspace::Structure;
use crate::redis::keyspace::values::SortedSet;
use crate::redis::resp::parse_double_leniently;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// A place in an order, beside a value.
#[derive(Clone, Copy)]
pub struct Boundary<T> {
    value: T,
    is_after: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Word<'a> {
    BeforeAll,
    Name(&'a [u8]),
    AfterAll,
}

impl Boundary<f64> {
    fn of_score(text: &[u8], is_upper: bool) -> Outcome<Self> {
        let excluded = text.strip_prefix(b"(");
        let value = parse_double_leniently(excluded.unwrap_or(text));
        let value = value.ok_or("ERR min or max is not a float")?;
        Ok(Self { value, is_after: is_upper != excluded.is_some() })
    }
}

impl<'a> Boundary<Word<'a>> {
    fn of_name(text: &'a [u8], is_upper: bool) -> Outcome<Self> {
        let (value, is_after) = match text {
            [b'-'] | [b'-', 0, ..] => (Word::BeforeAll, false),
            [b'+'] | [b'+', 0, ..] => (Word::AfterAll, true),
            [b'[', name @ ..] => (Word::Name(name), is_upper),
            [b'(', name @ ..] => (Word::Name(name), !is_upper),
            _ => return Err("ERR min or max not valid string range item".into()),
        };
        Ok(Self { value, is_after })
    }

    fn follows(self, name: &[u8]) -> bool {
        if self.is_after { Word::Name(name) <= self.value } else { Word::Name(name) < self.value }
    }
}

/// Ranks count in the direction of the walk. Otherwise the lower end is first.
#[derive(Clone, Copy)]
pub enum Bounds<'a> {
    Ranks(i64, i64),
    Scores([Boundary<f64>; 2]),
    Names([Boundary<Word<'a>>; 2]),
}

/// How to go through the members within some bounds.
#[derive(Clone, Copy)]
pub struct Window {
    pub is_reversed: bool,
    pub skipped: usize,
    pub most: usize,
}

impl Window {
    pub const ALL: Self = Self { is_reversed: false, skipped: 0, most: usize::MAX };

    /// Turns ranks into places in the walk, and back.
    fn orient(self, range: Range<usize>, len: usize) -> Range<usize> {
        if self.is_reversed { len - range.end..len - range.start } else { range }
    }

    fn narrow(self, Range { start, end }: Range<usize>) -> Range<usize> {
        let start = start.saturating_add(self.skipped).min(end);
        start..start.saturating_add(self.most).min(end)
    }
}

impl<'a> Bounds<'a> {
    pub fn parse(by: By, lower: &'a [u8], upper: &'a [u8]) -> Outcome<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(integer(lower)?, integer(upper)?),
            By::Score => {
                Self::Scores([Boundary::of_score(lower, false)?, Boundary::of_score(upper, true)?])
            }
            By::Name => {
                Self::Names([Boundary::of_name(lower, false)?, Boundary::of_name(upper, true)?])
            }
        })
    }

    /// The ranks of the members that a window shows.
    pub fn ranks(self, set: &SortedSet, window: Window) -> Range<usize> {
        let len = set.len();
        let between =
            |[start, end]: [usize; 2]| window.narrow(window.orient(start.min(end)..end, len));
        let places = match self {
            Self::Ranks(start, stop) => index_range(start, stop, len),
            Self::Scores(ends) => between(ends.map(|it| set.count_below(it.value, it.is_after))),
            Self::Names(ends) if set.is_large() => {
                between(ends.map(|it| set.count_names(|name| it.follows(name))))
            }
            Self::Names(ends) => run_of_names(set, ends, window).unwrap_or_default(),
        };
        window.orient(places, len)
    }
}

/// Redis promises nothing where scores differ, but programs come to rely on what it does with a
/// small set: it goes from the first name that is far enough, until one is too far.
fn run_of_names(
    set: &SortedSet,
    [lower, upper]: [Boundary<Word<'_>>; 2],
    Window { is_reversed, skipped, most }: Window,
) -> Option<Range<usize>> {
    if lower.follows(set.nth(set.len().checked_sub(1)?)?.0) || !upper.follows(set.nth(0)?.0) {
        return None;
    }
    let (near, far) = if is_reversed { (upper, lower) } else { (lower, upper) };
    let has_passed = |end: Boundary<Word<'_>>, name| end.follows(name) == is_reversed;
    let names = set.walk(0..set.len(), is_reversed).map(|it| it.0).enumerate();
    let mut names = names.skip_while(|it| !has_passed(near, it.1)).peekable();
    names.peek().filter(|it| !has_passed(far, it.1))?;
    let mut run = names.skip(skipped).take_while(|it| !has_passed(far, it.1)).take(most);
    let start = run.next()?.0;
    Some(start..start + 1 + run.count())
}
