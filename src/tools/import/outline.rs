//! What a key is like, short of its value.

use anyhow::{Context, Result};

use super::server::{Bytes, Server, command, now_ms, number};
use crate::tools::client::Reply;

/// What one page of a value should weigh.
pub const PAGE_BYTES: u64 = 1 << 20;
/// For a server that does not answer MEMORY USAGE.
const GUESSED_ELEMENT_BYTES: u64 = 256;
/// Below this, two clocks count as the same.
const CLOCK_TOLERANCE_MS: i64 = 1000;
/// A key that expires this soon may be gone from one end already.
const LAST_MOMENT_MS: i64 = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    Hash,
    Set,
    List,
    SortedSet,
    Stream,
    Other(String),
}

impl Kind {
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "none" => return None,
            "string" => Self::String,
            "hash" => Self::Hash,
            "set" => Self::Set,
            "list" => Self::List,
            "zset" => Self::SortedSet,
            "stream" => Self::Stream,
            other => Self::Other(other.to_owned()),
        })
    }

    fn length_command(&self) -> &'static str {
        match self {
            Self::String => "STRLEN",
            Self::Hash => "HLEN",
            Self::Set => "SCARD",
            Self::List => "LLEN",
            Self::SortedSet => "ZCARD",
            Self::Stream => "XLEN",
            Self::Other(_) => "EXISTS",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Outline {
    pub kind: Kind,
    /// A string's bytes, or a collection's elements.
    pub length: u64,
    /// About what it takes to hold the value.
    pub bytes: u64,
    /// By the cluster's clock.
    pub deadline_ms: Option<i64>,
}

impl Outline {
    /// How many elements to read at once, if `most` is the most.
    pub fn page(&self, most: u64) -> u64 {
        (PAGE_BYTES / (self.bytes / self.length.max(1)).max(1)).clamp(1, most)
    }

    /// Whether one command reads it.
    pub fn is_small(&self, most: u64) -> bool {
        match self.kind {
            Kind::String => true,
            Kind::Stream | Kind::Other(_) => false,
            _ => self.length <= most && self.bytes <= PAGE_BYTES,
        }
    }
}

/// How to read one server's deadlines, and put them by the cluster's clock.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    /// Before Redis 7.0 a server tells only what is left of a TTL.
    tells_deadlines: bool,
    /// Both over this machine's clock.
    lead_ms: i64,
    cluster_lead_ms: i64,
}

impl Clock {
    pub fn of(server: &mut Server, cluster_lead_ms: Option<i64>) -> Result<Self> {
        let probe = server.try_all([command!["PEXPIRETIME", ""]])?;
        let lead_ms = server.clock_lead_ms()?;
        let tells_deadlines = matches!(probe[..], [Reply::Integer(_)]);
        Ok(Self { tells_deadlines, lead_ms, cluster_lead_ms: cluster_lead_ms.unwrap_or(lead_ms) })
    }

    pub fn lead_ms(&self) -> i64 {
        self.lead_ms
    }

    /// Where the clocks disagree, a key keeps the time that it has left and not its deadline.
    fn shift_ms(&self) -> i64 {
        Some(self.cluster_lead_ms - self.lead_ms)
            .filter(|it| it.abs() > CLOCK_TOLERANCE_MS)
            .unwrap_or(0)
    }

    fn deadline_ms(&self, reply: i64, now_ms: i64) -> Option<i64> {
        let start = if self.tells_deadlines { 0 } else { now_ms + self.lead_ms };
        (reply >= 0).then(|| reply.saturating_add(start + self.shift_ms()))
    }

    pub fn is_same_deadline(&self, ours: Option<i64>, theirs: Option<i64>) -> bool {
        let is_exact = self.tells_deadlines && self.shift_ms() == 0;
        match ours.zip(theirs) {
            Some((ours, theirs)) if !is_exact => ours.abs_diff(theirs) <= CLOCK_TOLERANCE_MS as u64,
            _ => ours == theirs,
        }
    }

    /// By either clock.
    pub fn has_expired(&self, outline: &Outline) -> bool {
        let lead_ms = self.cluster_lead_ms.max(self.lead_ms + self.shift_ms());
        outline.deadline_ms.is_some_and(|it| it <= now_ms() + lead_ms + LAST_MOMENT_MS)
    }
}

/// One for each key, or nothing where it is missing.
pub fn survey(server: &mut Server, clock: Clock, keys: &[&Bytes]) -> Result<Vec<Option<Outline>>> {
    let types = server.ask_all(keys.iter().map(|key| command!["TYPE", key]))?;
    let kinds: Vec<_> = types.iter().map(|it| it.as_str().and_then(Kind::named)).collect();
    let present = || keys.iter().zip(&kinds).filter_map(|(key, kind)| Some((key, kind.as_ref()?)));

    let expiry = if clock.tells_deadlines { "PEXPIRETIME" } else { "PTTL" };
    let questions = present()
        .flat_map(|(key, kind)| [command![kind.length_command(), key], command![expiry, key]]);
    let mut answers = server.ask_all(questions)?.into_iter().map(number::<i64>);
    let asked_ms = now_ms();
    let collections = present().filter(|(_, kind)| **kind != Kind::String);
    let mut usages =
        server.try_all(collections.map(|(key, _)| command!["MEMORY", "USAGE", key]))?.into_iter();

    let mut outline = |kind: Kind| {
        let mut answer = || answers.next().context("too few replies")?;
        let (length, expiry) = (answer()?.max(0) as u64, answer()?);
        let bytes = match kind {
            Kind::String => length,
            _ => (usages.next().and_then(|it| number(it).ok()))
                .unwrap_or(length.saturating_mul(GUESSED_ELEMENT_BYTES)),
        };
        let deadline_ms = clock.deadline_ms(expiry, asked_ms);
        // -2 is for a key that has gone since its TYPE.
        Ok((expiry != -2).then_some(Outline { kind, length, bytes, deadline_ms }))
    };
    kinds.into_iter().map(|kind| kind.map_or(Ok(None), &mut outline)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_keeps_its_deadline_or_between_clocks_that_disagree_its_time_left() {
        let clock =
            |tells_deadlines, lead_ms| Clock { tells_deadlines, lead_ms, cluster_lead_ms: 7 };
        assert_eq!(clock(true, 500).deadline_ms(90_000, 50_000), Some(90_000));
        assert_eq!(clock(true, -29_993).deadline_ms(90_000, 50_000), Some(120_000));
        assert_eq!(clock(false, 500).deadline_ms(9000, 50_000), Some(59_500));
        assert_eq!(clock(false, -29_993).deadline_ms(9000, 50_000), Some(59_007));
        assert_eq!(clock(true, 0).deadline_ms(-1, 50_000), None);
        assert!(!clock(true, 0).is_same_deadline(Some(1), Some(2)));
        assert!(clock(false, 0).is_same_deadline(Some(1), Some(2)));
        assert!(!clock(false, 0).is_same_deadline(Some(1), None));
    }
}
