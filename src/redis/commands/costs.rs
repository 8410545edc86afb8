//! What common work counts against a script's limit, in steps. Changing one takes a new level.

/// An element of a table or a tree, which is seldom in the cache.
pub const STEPS_TO_VISIT: usize = 4;
/// An element that is hashed or sorted into a new collection.
pub const STEPS_TO_INSERT: usize = 64;
