//! ZRANGE in all its forms, and counting a range.

use super::bounds::{Bounds, By, Window};
use super::listing::{keep, list};
use crate::redis::commands::syntax::{Outcome, SYNTAX, integer};
use crate::redis::keyspace::values::SortedSet;
use crate::redis::keyspace::{Call, Edit, Served};
use crate::redis::resp::Args;

/// What a command's name has settled, and its options therefore may not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    General,
    Stored,
    Ascending(By),
    Descending(By),
}

struct Query<'a> {
    bounds: Bounds<'a>,
    window: Window,
    has_scores: bool,
}

impl<'a> Query<'a> {
    /// From what follows the key.
    fn parse(args: Args<'a>, form: Form) -> Outcome<Self> {
        let (mut by, mut is_reversed) = match form {
            Form::General | Form::Stored => (None, None),
            Form::Ascending(by) => (Some(by), Some(false)),
            Form::Descending(by) => (Some(by), Some(true)),
        };
        let (mut options, mut has_scores, mut offset, mut count) = (args.skip(2), false, 0, -1);
        while !options.is_empty() {
            match () {
                () if options.is(0, "withscores") && form != Form::Stored => has_scores = true,
                () if options.is(0, "rev") && is_reversed.is_none() => is_reversed = Some(true),
                () if options.is(0, "byscore") && by.is_none() => by = Some(By::Score),
                () if options.is(0, "bylex") && by.is_none() => by = Some(By::Name),
                () if options.is(0, "limit") && options.len() >= 3 => {
                    (offset, count) = (integer(options.at(1))?, integer(options.at(2))?);
                    options = options.skip(2);
                }
                () => return Err(SYNTAX),
            }
            options = options.skip(1);
        }
        let (by, is_reversed) = (by.unwrap_or(By::Rank), is_reversed.unwrap_or(false));
        if by == By::Rank && count != -1 {
            return Err("ERR syntax error, LIMIT is only supported in combination with either \
                        BYSCORE or BYLEX"
                .into());
        } else if by == By::Name && has_scores {
            return Err(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX".into()
            );
        }
        let lower = usize::from(is_reversed && by != By::Rank);
        let bounds = Bounds::parse(by, args.at(lower), args.at(1 - lower))?;
        // A negative offset skips everything, and a negative count is no limit.
        let [skipped, most] = [offset, count].map(|it| it.try_into().unwrap_or(usize::MAX));
        Ok(Self { bounds, window: Window { is_reversed, skipped, most }, has_scores })
    }
}

pub fn show(call: &mut Call<'_, '_>, form: Form) -> Served {
    let Query { bounds, window, has_scores } = Query::parse(call.args.skip(1), form)?;
    let Some(set) = call.holding::<SortedSet>()? else {
        return list(call, 0, std::iter::empty(), false);
    };
    let ranks = bounds.ranks(set, window);
    list(call, ranks.len(), set.walk(ranks, window.is_reversed), has_scores)
}

pub fn store(edit: &mut Edit<'_, '_, '_>) -> Served {
    let Query { bounds, window, .. } = Query::parse(edit.args.skip(2), Form::Stored)?;
    edit.keys.spend(1)?;
    let seed = edit.keys.chance.any();
    let mut result = SortedSet::default();
    if let Some(source) = edit.keys.find(edit.args.at(1)).holding::<SortedSet>()? {
        // One by one, as in Redis: that decides which zeros keep their sign.
        let members = source.walk(bounds.ranks(source, window), window.is_reversed);
        members.for_each(|(name, score)| _ = result.put(name, score, seed));
    }
    keep(edit, result);
    Ok(())
}

pub fn count(call: &mut Call<'_, '_>, by: By) -> Served {
    let bounds = Bounds::parse(by, call.args.at(1), call.args.at(2))?;
    let set = call.holding::<SortedSet>()?;
    call.reply.integer(set.map_or(0, |set| bounds.ranks(set, Window::ALL).len()));
    Ok(())
}
