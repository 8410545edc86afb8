//! Geo.

use super::row::Group;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Geo", name: "geo", commands: &[
] };
