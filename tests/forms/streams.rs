use super::family::Family;

pub const FAMILY: Family = Family { name: "streams", ..Family::PLAIN };
