//! Commands that larsm lacks, and that clients look for in its table before they send them.

use super::row::{Group, unsupported};
use crate::redis::keyspace::Keys;

const KEY: Keys = Keys::Leading(1);

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Not supported", name: "generic", commands: &[
    unsupported("zincrby", KEY), unsupported("setbit", KEY), unsupported("bitfield", KEY),
    unsupported("restore", KEY), unsupported("lpush", KEY), unsupported("rpush", KEY),
    unsupported("lpop", KEY), unsupported("rpop", KEY), unsupported("blpop", KEY),
    unsupported("brpop", KEY), unsupported("lmove", KEY), unsupported("rpoplpush", KEY),
    unsupported("zpopmin", KEY), unsupported("zpopmax", KEY), unsupported("xadd", KEY),
    unsupported("eval", Keys::None), unsupported("evalsha", Keys::None), unsupported("eval_ro", Keys::None),
    unsupported("evalsha_ro", Keys::None), unsupported("script", Keys::None), unsupported("fcall", Keys::None),
    unsupported("fcall_ro", Keys::None), unsupported("function", Keys::None),
] };
