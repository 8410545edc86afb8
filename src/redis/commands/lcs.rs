//! LCS: the longest common subsequence of two strings.

use std::ops::Range;

use super::syntax::{SYNTAX, integer};
use crate::redis::keyspace::{Call, Served};

/// The table takes two bytes and a few nanoseconds a cell, while the shard waits.
const MAX_CELLS: usize = 16 << 20;

/// The runs that the subsequence is made of, in each string, the last first.
fn runs(a: &[u8], b: &[u8]) -> Vec<[Range<usize>; 2]> {
    let width = b.len() + 1;
    let mut lengths = vec![0u16; (a.len() + 1) * width];
    for (i, j) in (0..a.len()).flat_map(|i| (0..b.len()).map(move |j| (i, j))) {
        let corner = i * width + j;
        lengths[corner + width + 1] = match a[i] == b[j] {
            true => lengths[corner] + 1,
            false => lengths[corner + 1].max(lengths[corner + width]),
        };
    }
    let (mut i, mut j, mut runs) = (a.len(), b.len(), Vec::new());
    while i > 0 && j > 0 {
        let shared =
            a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(x, y)| x == y).count();
        if shared > 0 {
            runs.push([i - shared..i, j - shared..j]);
            (i, j) = (i - shared, j - shared);
        } else if lengths[(i - 1) * width + j] > lengths[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

pub fn lcs(call: &mut Call<'_, '_>) -> Served {
    let (first, second) = (call.first()?, call.find(call.args.at(1))?);
    let (Ok(a), Ok(b)) = (first.string(), second.string()) else {
        return Err("ERR The specified keys must contain string values".into());
    };
    let (a, b, mut options) = (a.unwrap_or_default(), b.unwrap_or_default(), call.args.skip(2));
    let (mut flags, mut shortest) = ([false; 3], 0);
    while !options.is_empty() {
        if options.is(0, "minmatchlen") && options.len() > 1 {
            (shortest, options) = (integer(options.at(1))?.max(0) as usize, options.skip(1));
        } else {
            flags[["len", "idx", "withmatchlen"]
                .iter()
                .position(|it| options.is(0, it))
                .ok_or(SYNTAX)?] = true;
        }
        options = options.skip(1);
    }
    let [wants_length, wants_places, wants_run_lengths] = flags;
    if wants_length && wants_places {
        return Err("ERR If you want both the length and indexes, please just use IDX.".into());
    } else if (a.len() + 1).saturating_mul(b.len() + 1) > MAX_CELLS {
        return Err("ERR String too long for LCS; the lengths may multiply to 16 million".into());
    }
    call.charge(a.len() * b.len() + a.len() + b.len());
    let (mut runs, reply) = (runs(a, b), &mut call.reply);
    let common: Vec<u8> = runs.iter().rev().flat_map(|[run, _]| &a[run.clone()]).copied().collect();
    if !wants_places {
        if wants_length {
            reply.integer(common.len())
        } else {
            reply.bulk(common)
        }
        return Ok(());
    }
    runs.retain(|[run, _]| run.len() >= shortest);
    reply.map(2);
    reply.bulk("matches");
    reply.array(runs.len());
    for places in runs {
        reply.array(2 + usize::from(wants_run_lengths));
        for place in &places {
            reply.array(2);
            [place.start, place.end - 1].into_iter().for_each(|it| reply.integer(it));
        }
        if wants_run_lengths {
            reply.integer(places[0].len());
        }
    }
    reply.bulk("len");
    reply.integer(common.len());
    Ok(())
}
