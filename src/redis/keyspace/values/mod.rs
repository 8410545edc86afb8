//! The structures that keys hold. All are copied on write, so a snapshot or a COPY costs nothing,
//! and large ones are freed a little at a time.

mod collection;
mod kind;
mod members;
mod pack;
mod search;
mod sequence;
pub mod sorted_set;
pub mod stream;
mod structure;
mod tree;

pub use collection::{Collection, Variant};
pub use kind::Kind;
pub use members::Members;
pub use pack::{Pair, Pairs, put_pair};
pub use sequence::Sequence;
pub use sorted_set::{Scored, SortedSet};
pub use structure::{Bookmark, Structure};
pub use tree::{Tree, prefetch};
