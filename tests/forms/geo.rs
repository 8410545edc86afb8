//! Geo.

use fastrand::Rng;
use larsm::internals::tools::client::Reply;

use super::family::{Command, Family};

/// Stored distances may differ from Redis's in their last bit, and many are the same place, so they
/// go to a key of their own, which is seen only through GEOHASH.
#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "geo",
    forms: &[
        "GEOADD key east,north,place+", "GEOADD key east,north,place+ east,north,place+ east,north,place+",
        "GEOADD key east,north,place+ east,north,place+", "GEOADD key flag east,north,place+",
        "GEOADD key flag+ east north place", "GEOADD key flag flag flag", "GEOPOS key place+", "GEOPOS key",
        "GEOHASH key place+", "GEODIST key place place", "GEODIST key place place unit",
        "GEOSEARCH key FROMLONLAT east north BYRADIUS length unit", "GEOSEARCH key FROMMEMBER place BYBOX length length unit",
        "GEOSEARCH key FROMMEMBER place BYRADIUS length unit with+", "GEOSEARCH key BYBOX length length unit with+ FROMLONLAT east north",
        "GEOSEARCH key FROMLONLAT east north BYRADIUS length unit COUNT small with",
        "GEOSEARCH key FROMLONLAT east north BYBOX length length unit COUNT small ANY with",
        "GEOSEARCH key FROMLONLAT east north FROMMEMBER place BYRADIUS length unit",
        "GEOSEARCH key FROMMEMBER place BYRADIUS length unit BYBOX length length unit",
        "GEOSEARCH key FROMLONLAT east north with with with", "GEOSEARCH key BYRADIUS length unit with with ANY",
        "GEOSEARCHSTORE key key FROMLONLAT east north BYRADIUS length unit", "ZRANGE key 0 -1 WITHSCORES",
        "GEOSEARCHSTORE key key FROMMEMBER place BYBOX length length unit COUNT small with",
        "GEOSEARCHSTORE distances key FROMLONLAT east north BYRADIUS length unit STOREDIST",
        "GEORADIUS key east north length unit", "GEORADIUS key east north length unit with+ COUNT small",
        "GEORADIUS key east north length unit ANY", "GEORADIUS key east north length unit with STORE key",
        "GEORADIUS key east north length unit STORE key STOREDIST distances",
        "GEORADIUSBYMEMBER key place length unit with+", "GEORADIUSBYMEMBER key place length unit STORE key COUNT small ANY",
        "GEORADIUSBYMEMBER key place length unit STOREDIST distances", "GEOHASH distances place+",
        "GEORADIUS_RO key east north length unit with+", "GEORADIUS_RO key east north length unit STORE key",
        "GEORADIUSBYMEMBER_RO key place length unit with COUNT small",
        "COMMAND GETKEYS GEORADIUS key 0 0 1 m STORE key", "COMMAND GETKEYS GEOSEARCHSTORE key key FROMMEMBER a BYRADIUS 1 m",
    ],
    keys: &[b"g", b"g{b}", b"ga{b}"],
    argument: |rng, word| {
        let text = match word {
            "east" => degrees(rng, 13.4, 180.0).to_string(),
            "north" => degrees(rng, 52.5, 85.2).to_string(),
            "length" => { let limit = rng.choice([30.0, 3e3, 3e4, 3e7])?; (limit * rng.f64()).to_string() }
            "place" => rng.char('a'..='l').to_string(),
            "unit" => rng.choice(["m", "KM", "km", "ft", "mi"])?.to_owned(),
            "flag" => rng.choice(["NX", "xx", "CH"])?.to_owned(),
            "with" => rng.choice(["WITHDIST", "withcoord", "WITHHASH", "ASC", "desc"])?.to_owned(),
            "distances" => "g:distances{b}".to_owned(),
            _ => return None,
        };
        Some(text.into_bytes())
    },
    is_equivalent,
    ..Family::PLAIN
};

/// Mostly in or around one city, and otherwise anywhere.
fn degrees(rng: &mut Rng, city: f64, limit: f64) -> f64 {
    let (centre, spread) = [(city, 0.01), (city, 0.2), (city, 5.0), (0.0, limit)][rng.usize(..4)];
    centre + spread * (2.0 * rng.f64() - 1.0)
}

/// Redis ends these errors with the command's name as it was typed.
fn is_equivalent(_: &Command, ours: &Reply, theirs: &Reply) -> bool {
    matches!((ours, theirs), (Reply::Error(a), Reply::Error(b))
        if a.starts_with("ERR exactly one of") && a.eq_ignore_ascii_case(b))
}
