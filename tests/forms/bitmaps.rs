use super::family::Family;

pub const FAMILY: Family = Family { name: "bitmaps", ..Family::PLAIN };
