//! Glob patterns, and the slot of a key.

use larsm::internals::lattice::{SLOTS, ShardId, slot_of};
use larsm::internals::redis::keyspace::Glob;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::seeded;

/// Pieces of pattern, each with the letters of `ALPHABET` that it matches. `*` stands apart.
const PIECES: [(&str, &str); 11] = [
    ("*", ""),
    ("*", ""),
    ("a", "a"),
    ("b", "b"),
    ("?", ALPHABET),
    ("\\*", "*"),
    ("[ac]", "ac"),
    ("[^a]", "bc*]"),
    ("[c-b]", "bc"),
    ("[^a-b*]", "c]"),
    ("[\\]a]", "]a"),
];
const ALPHABET: &str = "abc*]";

/// Tries every length for every star.
fn naive(pattern: &[(&str, &str)], text: &[u8]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        ([("*", _), rest @ ..], _) => (0..=text.len()).any(|skip| naive(rest, &text[skip..])),
        ([(_, letters), rest @ ..], [first, after @ ..]) => {
            letters.as_bytes().contains(first) && naive(rest, after)
        }
        (_, []) => false,
    }
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn glob_agrees_with_a_naive_matcher(
        pieces in vec(select(&PIECES[..]), 0..7),
        text in vec(select(ALPHABET.as_bytes()), 0..8),
    ) {
        let pattern: String = pieces.iter().map(|(piece, _)| *piece).collect();
        // In Redis the empty key matches one star, but not two.
        let expected = naive(&pieces, &text) && !(text.is_empty() && pieces.len() > 1);
        prop_assert_eq!(glob_matches(pattern.as_bytes(), &text), expected);
    }

    #[test]
    fn keys_with_one_tag_share_a_shard(
        tag in vec(b'a'..=b'z', 1..5), rest in vec(any::<u8>(), 0..9), shards in 1..=256u16,
    ) {
        let shard = ShardId::of_key(&[b"key{", &tag[..], b"}", &rest].concat(), shards);
        prop_assert_eq!(shard, ShardId::of_key(&tag, shards));
        prop_assert!(shard.0 < shards);
    }
}

fn glob_matches(pattern: &[u8], text: &[u8]) -> bool {
    let mut glob = Glob::new(pattern);
    let is_match = glob.matches(text);
    glob.check().map(|()| is_match).unwrap()
}

#[test]
fn a_costly_pattern_is_charged_or_given_up_whatever_the_order_of_the_texts() {
    let pattern = [&b"*"[..], &[b'a'; 500], b"b"].concat();
    let outcome = |lengths: &[usize]| {
        let mut glob = Glob::new(&pattern);
        lengths.iter().for_each(|&it| _ = glob.matches(&vec![b'a'; it]));
        (glob.check().is_ok(), glob.steps())
    };
    let (passes, steps) = outcome(&[10, 20_000]);
    assert!(passes && steps > 4_000_000 && (passes, steps) == outcome(&[20_000, 10]));
    assert!(!outcome(&[10, 50_000, 50_000]).0);
    assert_eq!(outcome(&[10, 50_000, 50_000]), outcome(&[50_000, 50_000, 10]));
}

#[test]
fn unfinished_patterns_end_where_the_pattern_does() {
    assert!(glob_matches(b"a\\", b"a\\") && glob_matches(b"[ab", b"b"));
    assert!(!glob_matches(b"[", b"[") && !glob_matches(b"[]", b"]"));
}

/// A matcher that retried every star would not finish this.
#[test]
fn many_stars_cost_little() {
    assert!(!glob_matches(&[b"a*".repeat(200), b"b".to_vec()].concat(), &[b'a'; 1000]));
}

#[test]
fn slots_are_those_that_redis_documents() {
    assert_eq!(slot_of(b"123456789"), 0x31c3 % SLOTS);
    assert_eq!(slot_of(b"somekey"), 11058);
    assert_eq!(slot_of(b"foo{hash_tag}"), 2515);
    assert_eq!(slot_of(b"foo"), 12182);
    for (key, hashed) in [
        ("{user1000}.following", "user1000"),
        ("foo{}{bar}", "foo{}{bar}"),
        ("foo{{bar}}zap", "{bar"),
        ("foo{bar}{zap}", "bar"),
        ("foo}bar{", "foo}bar{"),
    ] {
        let checksum = crc16::State::<crc16::XMODEM>::calculate(hashed.as_bytes());
        assert_eq!(slot_of(key.as_bytes()), usize::from(checksum) % SLOTS, "{key}");
    }
}
