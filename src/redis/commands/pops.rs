//! What the pops of lists and of sorted sets have in common.

use super::row::Command;
use super::syntax::{Outcome, SYNTAX, not_negative, seconds};
use crate::redis::keyspace::{Editor, Kind, Served, Stop, Want};
use crate::redis::resp::Args;

/// Its last argument is the timeout.
pub const fn blocking(command: Command) -> Command {
    command.blocking(|args| seconds(args.at(args.len() - 1)).map(Some)).not_for_scripts()
}

/// The first of the keys that exists, which must be of this kind. Failing one, it waits for them
/// all. As in Redis, a client that already waits is not troubled by a key of another type.
pub fn first_or_wait<'a>(
    keys: &mut Editor<'_, '_>,
    among: Args<'a>,
    kind: Kind,
) -> Served<Option<&'a [u8]>> {
    for key in among.iter() {
        match keys.find(key).value.kind() {
            Some(found) if found == kind => return Ok(Some(key)),
            Some(_) if !keys.is_retry => return Err(Stop::WRONG_TYPE),
            _ => {}
        }
    }
    among.iter().for_each(|key| keys.wait_for(key, Want::Element(kind)));
    Ok(None)
}

/// What LMPOP and ZMPOP take, and their blocking forms after the timeout.
pub struct MultiPop<'a> {
    pub keys: Args<'a>,
    /// Whether the second of the two ends was named.
    pub is_from_back: bool,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    pub fn parse(args: Args<'a>, ends: [&str; 2]) -> Outcome<Self> {
        let positive = |text| not_negative(text).ok().filter(|&it| it > 0);
        let keys = positive(args.at(0)).ok_or("ERR numkeys should be greater than 0")?;
        let rest = args.skip(1).skip(keys);
        let is_from_back = ends.iter().position(|end| rest.is(0, end)).ok_or(SYNTAX)? == 1;
        let count = match rest.len() {
            1 => 1,
            3.. if rest.is(1, "count") => {
                positive(rest.at(2)).ok_or("ERR count should be greater than 0")?
            }
            _ => return Err(SYNTAX),
        };
        if rest.len() > 3 {
            Err(SYNTAX)
        } else {
            Ok(Self { keys: args.skip(1).take(keys), is_from_back, count })
        }
    }
}
