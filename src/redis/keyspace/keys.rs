//! Which of a command's arguments are keys.

use std::ops::Range;

use crate::redis::resp::{Args, parse_integer};

/// Positions count from the argument after the command's name.
#[derive(Clone, Copy)]
pub enum Keys {
    None,
    Leading(usize),
    /// Every argument, or every second one.
    Every(usize),
    /// From this position, up to so many before the end.
    Between(usize, usize),
    /// Only the second, which follows a subcommand.
    Second,
    /// As many as the argument at this position says, after that.
    Counted(usize),
    /// So many leading ones, and then those that a function finds. Its range may be too long.
    Movable(usize, fn(Args<'_>) -> Range<usize>),
}

/// The positions of the keys that are counted by the argument at `count`.
pub fn counted(args: Args<'_>, count: usize) -> Range<usize> {
    let number = parse_integer(args.at(count)).and_then(|it| usize::try_from(it).ok());
    count + 1..count + 1 + number.filter(|&it| it <= args.skip(count + 1).len()).unwrap_or(0)
}

impl Keys {
    /// The keys among the arguments that follow a command's name.
    #[inline]
    pub fn among(self, args: Args<'_>) -> impl Iterator<Item = &[u8]> + Clone {
        let (mut leading, mut others, step) = match self {
            Self::None => (0..0, 0..0, 1),
            Self::Leading(count) => (0..count, 0..0, 1),
            Self::Every(step) => (0..args.len(), 0..0, step),
            Self::Between(first, last) => (first..args.len().saturating_sub(last), 0..0, 1),
            Self::Second => (1..2, 0..0, 1),
            Self::Counted(count) => (counted(args, count), 0..0, 1),
            Self::Movable(count, find) => (0..count, find(args), 1),
        };
        std::iter::from_fn(move || {
            let index = leading.next().or_else(|| others.next())?;
            leading.start += step - 1;
            args.spans.get(index).map(|span| span.of(args.bytes))
        })
    }
}
