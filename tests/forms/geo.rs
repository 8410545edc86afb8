use super::family::Family;

pub const FAMILY: Family = Family { name: "geo", ..Family::PLAIN };
