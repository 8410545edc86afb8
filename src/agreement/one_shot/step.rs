//! Where in AsyncLA's tree of Classifiers a message belongs.

use serde::{Deserialize, Serialize};

/// A node of the tree, which stands for the paper's round and label. The root is 1, and the slaves
/// and masters of `g` are `2g` and `2g + 1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Group(pub u8);

impl Group {
    pub const ROOT: Self = Self(1);

    pub fn round(self) -> u32 {
        u8::BITS - self.0.leading_zeros()
    }

    pub fn child(self, is_master: bool) -> Self {
        Self(2 * self.0 + u8::from(is_master))
    }
}

/// One round trip of a Classifier. A participant's steps come in this type's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Step {
    pub group: Group,
    pub phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Phase {
    /// Lines 1 and 2.
    Write,
    /// Lines 3 to 6.
    Read,
    /// Lines 8 to 11, for masters only.
    WriteBack,
}
