//! Bitmaps and bit fields.

use super::family::Family;

/// None is an offset that Redis would write at and that is past `max_value_size`.
#[rustfmt::skip]
const JUNK: &[&str] = &[
    "", "x", "0", "-1", "-0", "1.5", " 1", "01", "+1", "#", "#-1", "#4294967296", "4294967296", "I8",
    "9223372036854775807", "9223372036854775808", "-9223372036854775808",
];

#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "bitmaps",
    forms: &[
        "SETBIT key place bit", "SETBIT key place bit", "GETBIT key place", "SET key value",
        "SET key runs", "GET key", "GET key", "BITCOUNT key", "BITCOUNT key index index",
        "BITCOUNT key index index unit", "BITCOUNT key integer integer unit", "BITPOS key bit",
        "BITPOS key bit index", "BITPOS key bit index index", "BITPOS key bit index index unit",
        "BITPOS key bit integer integer unit", "BITOP operator key key+", "BITOP operator key key",
        "BITFIELD key", "BITFIELD key GET,field,spot+", "BITFIELD key SET,field,spot,amount+",
        "BITFIELD key INCRBY,field,spot,amount+", "BITFIELD key OVERFLOW,overflow,SET,field,spot,amount+",
        "BITFIELD key OVERFLOW,overflow,INCRBY,field,spot,amount+",
        "BITFIELD key GET field spot OVERFLOW overflow SET field spot amount INCRBY field spot amount",
        "BITFIELD_RO key GET,field,spot+", "BITFIELD_RO key OVERFLOW overflow GET field spot",
        "BITFIELD_RO key SET field spot amount", "COMMAND GETKEYS BITOP AND key key+",
    ],
    keys: &[b"m", b"m{b}", b"ma{b}", b"mb{b}"],
    argument: |rng, word| {
        let text = match word {
            "place" => { let limit = rng.choice([20, 200, 6000])?; rng.u16(..limit).to_string() }
            "spot" if rng.bool() => format!("#{}", rng.u8(..4)),
            "spot" => rng.u8(..100).to_string(),
            "index" => { let limit = rng.choice([5, 50, 400])?; rng.i16(-limit..limit).to_string() }
            "bit" => rng.u8(..2).to_string(),
            "unit" => rng.choice(["BIT", "bit", "BYTE"])?.to_owned(),
            "operator" => rng.choice(["AND", "or", "XOR", "NOT"])?.to_owned(),
            "overflow" => rng.choice(["WRAP", "sat", "FAIL"])?.to_owned(),
            "field" if rng.bool() => rng.choice(["i1", "u1", "i8", "u8", "i63", "u63", "i64"])?.to_owned(),
            "field" => format!("{}{}", rng.choice(['i', 'u'])?, rng.u8(..66)),
            "amount" if rng.u8(..8) == 0 => rng.choice([i64::MIN, i64::MIN + 200, i64::MAX])?.to_string(),
            "amount" => (rng.i64(..) >> rng.u8(..64)).to_string(),
            "junk" => rng.choice(JUNK)?.to_string(),
            "runs" => {
                let (byte, last) = (rng.choice([0, 255])?, rng.choice([0, 16, 239, 255])?);
                return Some([vec![byte; rng.usize(..40)], vec![last; rng.usize(..3)]].concat());
            }
            _ => return None,
        };
        Some(text.into_bytes())
    },
    ..Family::PLAIN
};
