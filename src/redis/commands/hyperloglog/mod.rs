//! HyperLogLog.

use super::row::Group;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "HyperLogLog", name: "hyperloglog", commands: &[
] };
