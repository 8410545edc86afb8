//! Making one reply of those that several shards give to one command.

use crate::lattice::ShardId;
use crate::redis::commands::Merge;
use crate::redis::resp::{Protocol, Replies, parse_integer};

pub const PARTLY_DONE: &str =
    "TIMEOUT not every shard confirmed its part of the write; some of it may take effect";

pub struct Whole {
    pub merge: Merge,
    pub writes: bool,
    /// How many shards had a part.
    pub parts: usize,
    /// What other parts have counted, if some have run before.
    pub earlier: Option<i64>,
    pub max_reply_size: usize,
}

impl Whole {
    /// `replies` is by shard, and empty for those that had no part. `routes` is by key.
    pub fn put<'a>(
        self,
        replies: &mut [&[u8]],
        routes: impl ExactSizeIterator<Item = &'a ShardId>,
        out: &mut Vec<u8>,
    ) {
        let Self { merge, writes, parts, earlier, max_reply_size } = self;
        let parts = parts + usize::from(earlier.is_some());
        let mut reply = Replies { out, protocol: Protocol::Resp2 };
        let errors = replies.iter().filter(|it| it.starts_with(b"-") && merge != Merge::Nothing);
        if let Some(error) = errors.clone().next() {
            if writes && errors.filter(|it| !it.starts_with(b"-TIMEOUT")).count() < parts {
                return reply.error(PARTLY_DONE);
            }
            return reply.out.extend_from_slice(error);
        } else if merge != Merge::Nothing
            && replies.iter().map(|it| it.len()).sum::<usize>() > max_reply_size
        {
            return reply
                .error(format_args!("ERR the reply exceeds max_reply_size ({max_reply_size})"));
        }
        match merge {
            Merge::Nothing | Merge::OnlyError => {}
            Merge::Same => reply.out.extend_from_slice(replies[0]),
            Merge::Any => {
                replies.sort_by_cached_key(|it| {
                    (it.len() <= b"$-1\r\n".len(), it.is_empty(), fastrand::u32(..))
                });
                reply.out.extend_from_slice(replies[0]);
            }
            Merge::Least => {
                let least = |at| replies.iter().filter_map(|it| it.get(at)).min();
                reply.out.extend((0..replies[0].len()).filter_map(least));
            }
            Merge::Sum => {
                reply.integer(replies.iter_mut().map(take_line).chain(earlier).sum::<i64>())
            }
            Merge::Concatenate => {
                reply.array(replies.iter_mut().map(take_line).sum::<i64>() as usize);
                replies.iter().for_each(|elements| reply.out.extend_from_slice(elements));
            }
            Merge::Interleave => {
                replies.iter_mut().for_each(|it| _ = take_line(it));
                reply.array(routes.len());
                routes.for_each(|shard| {
                    reply.out.extend_from_slice(take_bulk(&mut replies[shard.get()]))
                });
            }
            Merge::Ok => reply.ok(),
        }
    }
}

/// Takes the first line off a reply of ours, and returns the number in it, or else zero.
pub fn take_line(reply: &mut &[u8]) -> i64 {
    let Some(end) = reply.iter().position(|&byte| byte == b'\r') else { return 0 };
    let number = parse_integer(&reply[1..end]);
    *reply = &reply[end + 2..];
    number.unwrap_or(0)
}

fn take_bulk<'a>(reply: &mut &'a [u8]) -> &'a [u8] {
    let whole = *reply;
    if let (length @ 0.., true) = (take_line(reply), whole.starts_with(b"$")) {
        *reply = &reply[length as usize + 2..];
    }
    &whole[..whole.len() - reply.len()]
}
