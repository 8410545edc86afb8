//! ZUNION, ZINTER, ZDIFF, their stores, and ZINTERCARD.

use super::algebra::{Aggregate, Input, Operation, combine, count_common};
use super::listing::{keep, list};
use crate::redis::commands::costs::{STEPS_TO_INSERT, STEPS_TO_VISIT};
use crate::redis::commands::syntax::{Outcome, SYNTAX, integer, not_negative};
use crate::redis::keyspace::values::SortedSet;
use crate::redis::keyspace::{Call, Edit, Found, Served};
use crate::redis::resp::{Args, parse_double};

/// What becomes of the result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Show,
    Store,
    Count,
}

struct Request<'a> {
    /// Never empty.
    inputs: Vec<Input<'a>>,
    aggregate: Aggregate,
    has_scores: bool,
    /// Zero is none.
    limit: usize,
}

fn name_of(operation: Operation, purpose: Purpose) -> String {
    let stem = match operation {
        Operation::Union => "zunion",
        Operation::Intersection => "zinter",
        Operation::Difference => "zdiff",
    };
    match purpose {
        Purpose::Show => stem.to_owned(),
        Purpose::Store => format!("{stem}store"),
        Purpose::Count => format!("{stem}card"),
    }
}

impl<'a> Request<'a> {
    /// From the number of keys on. As in Redis, their types are checked before the options.
    fn read(
        args: Args<'_>,
        (operation, purpose): (Operation, Purpose),
        mut find: impl FnMut(&[u8]) -> Served<Found<'a>>,
    ) -> Served<Self> {
        let count = match integer(args.at(0))? {
            ..=0 => {
                let name = name_of(operation, purpose);
                let text = format!("ERR at least 1 input key is needed for '{name}' command");
                return Err(std::borrow::Cow::from(text).into());
            }
            count if count as usize >= args.len() => return Err(SYNTAX.into()),
            count => count as usize,
        };
        let mut seen = hashbrown::HashSet::new();
        let inputs = args.skip(1).take(count).iter().enumerate().map(|(index, key)| {
            // The first key of a difference has a role of its own.
            let is_apart = index == 0 && operation == Operation::Difference;
            Input::of(find(key)?, !is_apart && !seen.insert(key))
        });
        let inputs = inputs.collect::<Served<_>>()?;
        let mut request = Self { inputs, aggregate: Aggregate::Sum, has_scores: false, limit: 0 };
        let mut options = args.skip(1 + count);
        while !options.is_empty() {
            options = options.skip(request.take_option(options, operation, purpose)?);
        }
        Ok(request)
    }

    /// Returns the number of arguments that the first option has.
    fn take_option(
        &mut self,
        options: Args<'_>,
        operation: Operation,
        purpose: Purpose,
    ) -> Outcome<usize> {
        let combines_scores = operation != Operation::Difference && purpose != Purpose::Count;
        let is = |word, operands| options.is(0, word) && options.len() > operands;
        if combines_scores && is("weights", self.inputs.len()) {
            for (input, text) in self.inputs.iter_mut().zip(options.skip(1).iter()) {
                input.weight = parse_double(text).ok_or("ERR weight value is not a float")?;
            }
            Ok(1 + self.inputs.len())
        } else if combines_scores && is("aggregate", 1) {
            let all = [("sum", Aggregate::Sum), ("min", Aggregate::Min), ("max", Aggregate::Max)];
            self.aggregate = all.into_iter().find(|it| options.is(1, it.0)).ok_or(SYNTAX)?.1;
            Ok(2)
        } else if purpose == Purpose::Show && is("withscores", 0) {
            self.has_scores = true;
            Ok(1)
        } else if purpose == Purpose::Count && is("limit", 1) {
            self.limit = not_negative(options.at(1)).map_err(|_| "ERR LIMIT can't be negative")?;
            Ok(2)
        } else {
            Err(SYNTAX)
        }
    }
}

pub fn show(call: &mut Call<'_, '_>, operation: Operation) -> Served {
    let mut request = Request::read(call.args, (operation, Purpose::Show), |key| call.find(key))?;
    let (members, work) = combine(operation, &mut request.inputs, request.aggregate)?;
    call.charge(STEPS_TO_VISIT * work + STEPS_TO_INSERT * members.len());
    list(call, members.len(), members.into_iter(), request.has_scores)
}

pub fn store(edit: &mut Edit<'_, '_, '_>, operation: Operation) -> Served {
    // How much is known only afterwards.
    edit.keys.spend(1)?;
    let (seed, keys) = (edit.keys.chance.any(), &*edit.keys);
    let mut request =
        Request::read(edit.args.skip(1), (operation, Purpose::Store), |key| Ok(keys.find(key)))?;
    let (members, work) = combine(operation, &mut request.inputs, request.aggregate)?;
    let result = SortedSet::of_sorted(&members, seed);
    edit.keys.charge(STEPS_TO_VISIT * work + STEPS_TO_INSERT * members.len());
    keep(edit, result);
    Ok(())
}

pub fn zintercard(call: &mut Call<'_, '_>) -> Served {
    let Request { inputs, limit, .. } =
        Request::read(call.args, (Operation::Intersection, Purpose::Count), |key| call.find(key))?;
    let (count, work) = count_common(inputs, if limit == 0 { usize::MAX } else { limit });
    call.charge(STEPS_TO_VISIT * work);
    call.reply.integer(count);
    Ok(())
}
