//! Bitmaps.

use super::row::Group;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Bitmaps", name: "bitmap", commands: &[
] };
