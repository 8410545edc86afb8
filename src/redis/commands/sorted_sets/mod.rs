//! Sorted sets.

use super::row::Group;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Sorted sets", name: "sorted-set", commands: &[
] };
