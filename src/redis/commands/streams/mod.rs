//! Streams.

use super::row::Group;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Streams", name: "stream", commands: &[
] };
