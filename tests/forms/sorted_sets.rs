use super::family::Family;

pub const FAMILY: Family = Family { name: "sorted_sets", ..Family::PLAIN };
