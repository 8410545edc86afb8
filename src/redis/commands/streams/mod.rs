//! Streams.

mod allowance;
mod claims;
mod entries;
mod groups;
mod ids;
mod info;
mod pending;
mod reading;
mod replies;

use self::reading::Request;
use super::row::{Group, change, container, read, write};
use crate::redis::keyspace::Keys;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Streams", name: "stream", commands: &[
    write("xadd", -5, "key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT n]] *|id field value [field value ...]", "Appends an entry, and gives its id.", entries::xadd),
    change("xtrim", -4, "key MAXLEN|MINID [=|~] threshold [LIMIT n]", "Removes the oldest entries, and counts them.", entries::xtrim),
    change("xdel", -3, "key id [id ...]", "Removes entries, and counts them.", entries::xdel),
    write("xsetid", -3, "key id [ENTRIESADDED n] [MAXDELETEDID id]", "Sets the last id, and the counters that lag is told from.", entries::xsetid),
    read("xlen", 2, "key", "The number of entries.", entries::xlen),
    read("xrange", -4, "key start end [COUNT n]", "The entries in a range of ids.", |call| entries::range(call, false)),
    read("xrevrange", -4, "key end start [COUNT n]", "The same, newest first.", |call| entries::range(call, true)),
    read("xread", -4, "[COUNT n] [BLOCK ms] STREAMS key [key ...] id|$ [id|$ ...]", "The entries after these ids, or waits for one.", reading::xread)
        .blocking(|args| Ok(Request::parse(args, false)?.timeout)).on(Keys::Movable(0, reading::keys)),
    change("xreadgroup", -7, "GROUP group consumer [COUNT n] [BLOCK ms] [NOACK] STREAMS key [key ...] id|> [id|> ...]", "Gives a consumer new entries, or waits for one, or gives it its pending ones again.", reading::xreadgroup)
        .blocking(|args| Ok(Request::parse(args, true)?.timeout)).on(Keys::Movable(0, reading::keys)),
    change("xack", -4, "key group id [id ...]", "Makes entries no longer pending, and counts them.", pending::xack),
    read("xpending", -3, "key group [[IDLE ms] start end count [consumer]]", "A summary of a group's pending entries, or a range of them.", pending::xpending),
    change("xclaim", -6, "key group consumer min-idle id [id ...] [IDLE ms] [TIME unix-ms] [RETRYCOUNT n] [FORCE] [JUSTID] [LASTID id]", "Gives pending entries to another consumer.", claims::xclaim),
    change("xautoclaim", -6, "key group consumer min-idle start [COUNT n] [JUSTID]", "XCLAIM, for the idle entries from an id on.", claims::xautoclaim),
    container("xgroup", "Consumer groups.", &[
        write("xgroup|create", -5, "key group id|$ [MKSTREAM] [ENTRIESREAD n]", "Creates a group that reads on from an id.", groups::create).on(Keys::Second),
        change("xgroup|setid", -5, "key group id|$ [ENTRIESREAD n]", "Sets the id that a group reads on from.", groups::set_id).on(Keys::Second),
        change("xgroup|destroy", 4, "key group", "Removes a group.", groups::destroy).on(Keys::Second),
        write("xgroup|createconsumer", 5, "key group consumer", "Adds a consumer.", groups::create_consumer).on(Keys::Second),
        change("xgroup|delconsumer", 5, "key group consumer", "Removes a consumer with its pending entries, and counts those.", groups::remove_consumer).on(Keys::Second),
    ]),
    container("xinfo", "The state of a stream.", &[
        read("xinfo|stream", -3, "key [FULL [COUNT n]]", "Its counters and its ends, or with FULL its entries and groups.", info::stream).on(Keys::Second),
        read("xinfo|groups", 3, "key", "Its groups, and how far each has read.", info::groups).on(Keys::Second),
        read("xinfo|consumers", 4, "key group", "A group's consumers.", info::consumers).on(Keys::Second),
    ]),
] };
