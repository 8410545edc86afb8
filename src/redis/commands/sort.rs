//! Sorting.

use super::row::Group;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Sorting", name: "generic", commands: &[
] };
