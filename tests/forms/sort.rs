use super::family::Family;

pub const FAMILY: Family = Family { name: "sort", ..Family::PLAIN };
