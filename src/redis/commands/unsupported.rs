//! Commands that larsm lacks, and that clients look for in its table before they send them.

use super::row::{Group, unsupported};
use crate::redis::keyspace::Keys;

const KEY: Keys = Keys::Leading(1);

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Not supported", name: "generic", commands: &[
    unsupported("dump", KEY), unsupported("restore", KEY), unsupported("migrate", Keys::None),
    unsupported("fcall", Keys::None), unsupported("fcall_ro", Keys::None), unsupported("function", Keys::None),
    unsupported("module", Keys::None), unsupported("acl", Keys::None), unsupported("monitor", Keys::None),
    unsupported("debug", Keys::None), unsupported("save", Keys::None), unsupported("bgsave", Keys::None),
    unsupported("bgrewriteaof", Keys::None), unsupported("lastsave", Keys::None), unsupported("shutdown", Keys::None),
    unsupported("replicaof", Keys::None), unsupported("slaveof", Keys::None), unsupported("failover", Keys::None),
    unsupported("sync", Keys::None), unsupported("psync", Keys::None), unsupported("replconf", Keys::None),
    unsupported("asking", Keys::None), unsupported("lolwut", Keys::None), unsupported("pfdebug", Keys::None),
    unsupported("pfselftest", Keys::None), unsupported("restore-asking", KEY),
] };
