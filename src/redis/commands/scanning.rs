//! What SCAN, HSCAN and SSCAN share.

use super::syntax::{Outcome, SYNTAX, integer, unsigned};
use crate::redis::keyspace::{Call, Kind, Served};
use crate::redis::resp::Args;

/// One step of a scan must not hold up its shard.
const MAX_SCAN_COUNT: i64 = 10_000;

/// Redis reads it with `strtoul`, which stops at a NUL and takes an empty or a negative number too.
pub fn cursor(text: &[u8]) -> Outcome<u64> {
    let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
    let cursor = match text {
        [] => Some(0),
        [b'-', digits @ ..] if !digits.starts_with(b"+") => unsigned(digits).map(u64::wrapping_neg),
        _ => unsigned(text),
    };
    cursor.ok_or("ERR invalid cursor".into())
}

pub struct ScanOptions<'a> {
    pub pattern: &'a [u8],
    pub count: usize,
    type_name: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    pub fn matching(pattern: &'a [u8]) -> Self {
        Self { pattern, count: 10, type_name: None }
    }

    pub fn parse(options: Args<'a>, takes_type: bool) -> Outcome<Self> {
        let mut parsed = Self::matching(b"*");
        for (name, value) in options.pairs() {
            match &*name.to_ascii_lowercase() {
                b"match" => parsed.pattern = value,
                b"count" => match integer(value)? {
                    ..=0 => return Err(SYNTAX),
                    count => parsed.count = count.min(MAX_SCAN_COUNT) as usize,
                },
                b"type" if takes_type => parsed.type_name = Some(value),
                _ => return Err(SYNTAX),
            }
        }
        if options.len().is_multiple_of(2) { Ok(parsed) } else { Err(SYNTAX) }
    }

    pub fn wants(&self, kind: Kind) -> bool {
        self.type_name.is_none_or(|name| name.eq_ignore_ascii_case(kind.name().as_bytes()))
    }
}

pub fn page(call: &mut Call<'_, '_>, cursor: u64, items: Vec<&[u8]>) -> Served {
    call.reply.array(2);
    call.reply.bulk(itoa::Buffer::new().format(cursor));
    call.reply.array(items.len());
    items.into_iter().try_for_each(|item| call.element(Some(item)))
}
