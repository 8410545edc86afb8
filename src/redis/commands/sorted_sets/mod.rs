//! Sorted sets.

mod adding;
mod algebra;
mod bounds;
mod combining;
mod listing;
mod lookups;
mod ranges;
mod removing;

pub use adding::{Conditions, add};
use algebra::Operation::{Difference, Intersection, Union};
use bounds::By::{Name, Rank, Score};
use ranges::Form;
use removing::{ENDS, End};

use super::members::check_scan;
use super::pops::{MultiPop, blocking};
use super::row::{Group, change, read, write};
use super::syntax::seconds;
use crate::redis::keyspace::{Keys, counted};

const DESTINATION_AND_COUNTED: Keys = Keys::Movable(1, |args| counted(args, 1));

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Sorted sets", name: "sorted-set", commands: &[
    write("zadd", -4, "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]", "Adds members or changes their scores, and counts the new ones.", |edit| adding::zadd(edit, false)),
    write("zincrby", 4, "key increment member", "Adds to a member's score, and gives the sum.", |edit| adding::zadd(edit, true)),
    change("zrem", -3, "key member [member ...]", "Removes members, and counts those that it found.", removing::zrem),
    change("zremrangebyrank", 4, "key start stop", "Removes a range of ranks.", |edit| removing::remove_range(edit, Rank)),
    change("zremrangebyscore", 4, "key min max", "Removes a range of scores.", |edit| removing::remove_range(edit, Score)),
    change("zremrangebylex", 4, "key min max", "Removes a range of names, which have one score.", |edit| removing::remove_range(edit, Name)),
    change("zpopmin", -2, "key [count]", "Removes the members with the lowest scores, and gives them.", |edit| removing::pop(edit, End::Lowest)),
    change("zpopmax", -2, "key [count]", "The same, for the highest.", |edit| removing::pop(edit, End::Highest)),
    change("zmpop", -4, "numkeys key [key ...] MIN|MAX [COUNT n]", "Pops from the first of the sorted sets that exists.", |edit| removing::zmpop(edit, 0))
        .checked(|args| MultiPop::parse(args, ENDS).map(drop)).on(Keys::Counted(0)),
    blocking(change("bzpopmin", -3, "key [key ...] timeout", "ZPOPMIN from the first sorted set that has a member, or waits for one.", |edit| removing::pop_first(edit, End::Lowest))).on(Keys::Between(0, 1)),
    blocking(change("bzpopmax", -3, "key [key ...] timeout", "The same, for ZPOPMAX.", |edit| removing::pop_first(edit, End::Highest))).on(Keys::Between(0, 1)),
    change("bzmpop", -5, "timeout numkeys key [key ...] MIN|MAX [COUNT n]", "ZMPOP, or waits.", |edit| removing::zmpop(edit, 1))
        .blocking(|args| seconds(args.at(0)).map(Some)).checked(|args| MultiPop::parse(args.skip(1), ENDS).map(drop)).on(Keys::Counted(1)),
    read("zcard", 2, "key", "The number of members.", lookups::zcard),
    read("zscore", 3, "key member", "A member's score.", lookups::zscore),
    read("zmscore", -3, "key member [member ...]", "Each member's score.", lookups::zmscore),
    read("zrank", 3, "key member", "A member's place, counted from the lowest score.", |call| lookups::rank(call, false)),
    read("zrevrank", 3, "key member", "The same, from the highest.", |call| lookups::rank(call, true)),
    read("zrandmember", -2, "key [count [WITHSCORES]]", "Members at random.", lookups::zrandmember),
    read("zscan", -3, "key cursor [MATCH pattern] [COUNT n]", "Walks the members and their scores.", lookups::zscan).checked(check_scan),
    read("zcount", 4, "key min max", "The number of members in a range of scores.", |call| ranges::count(call, Score)),
    read("zlexcount", 4, "key min max", "The number of members in a range of names.", |call| ranges::count(call, Name)),
    read("zrange", -4, "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]", "The members in a range of ranks, scores or names.", |call| ranges::show(call, Form::General)),
    read("zrevrange", -4, "key start stop [WITHSCORES]", "ZRANGE with REV.", |call| ranges::show(call, Form::Descending(Rank))),
    read("zrangebyscore", -4, "key min max [WITHSCORES] [LIMIT offset count]", "ZRANGE with BYSCORE.", |call| ranges::show(call, Form::Ascending(Score))),
    read("zrevrangebyscore", -4, "key max min [WITHSCORES] [LIMIT offset count]", "ZRANGE with BYSCORE and REV.", |call| ranges::show(call, Form::Descending(Score))),
    read("zrangebylex", -4, "key min max [LIMIT offset count]", "ZRANGE with BYLEX.", |call| ranges::show(call, Form::Ascending(Name))),
    read("zrevrangebylex", -4, "key max min [LIMIT offset count]", "ZRANGE with BYLEX and REV.", |call| ranges::show(call, Form::Descending(Name))),
    write("zrangestore", -5, "destination source start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count]", "Stores ZRANGE.", ranges::store).on(Keys::Leading(2)),
    read("zunion", -3, "numkeys key [key ...] [WEIGHTS weight ...] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]", "The members that any of the sets has, with their scores combined.", |call| combining::show(call, Union))
        .on(Keys::Counted(0)),
    read("zinter", -3, "numkeys key [key ...] [WEIGHTS weight ...] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]", "The same, for those that all have.", |call| combining::show(call, Intersection))
        .on(Keys::Counted(0)),
    read("zdiff", -3, "numkeys key [key ...] [WITHSCORES]", "The members that only the first set has.", |call| combining::show(call, Difference))
        .on(Keys::Counted(0)),
    read("zintercard", -3, "numkeys key [key ...] [LIMIT n]", "The size of ZINTER.", combining::zintercard).on(Keys::Counted(0)),
    write("zunionstore", -4, "destination numkeys key [key ...] [WEIGHTS weight ...] [AGGREGATE SUM|MIN|MAX]", "Stores ZUNION.", |edit| combining::store(edit, Union))
        .on(DESTINATION_AND_COUNTED),
    write("zinterstore", -4, "destination numkeys key [key ...] [WEIGHTS weight ...] [AGGREGATE SUM|MIN|MAX]", "Stores ZINTER.", |edit| combining::store(edit, Intersection))
        .on(DESTINATION_AND_COUNTED),
    write("zdiffstore", -4, "destination numkeys key [key ...]", "Stores ZDIFF.", |edit| combining::store(edit, Difference))
        .on(DESTINATION_AND_COUNTED),
] };
