use super::family::Family;

pub const FAMILY: Family = Family { name: "hyperloglog", ..Family::PLAIN };
