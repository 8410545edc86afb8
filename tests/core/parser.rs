//! The request parser, under any split of its input.

use larsm::internals::config::Limits;
use larsm::internals::redis::resp::{Parsed, Parser, parse_integer};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::seeded;

const LIMITS: Limits = Limits {
    max_key_size: 100,
    max_value_size: 110,
    max_request_size: 250,
    max_arguments: 4,
    max_reply_size: 0,
    ..Limits::DEFAULT
};

#[derive(Debug, PartialEq)]
enum Seen {
    Request(Vec<Vec<u8>>),
    Refused,
    Broken(&'static str),
}

/// Feeds `input` in pieces of these sizes, round and round.
fn parse(input: &[u8], sizes: &[usize]) -> Vec<Seen> {
    let (mut parser, mut buffer, mut seen) = (Parser::default(), Vec::new(), Vec::new());
    let (mut rest, mut sizes) = (input, sizes.iter().cycle());
    loop {
        let (parsed, used) = parser.parse(&mut buffer, &LIMITS);
        match parsed {
            Parsed::Request => {
                seen.push(Seen::Request(parser.args(&buffer).iter().map(Vec::from).collect()));
            }
            Parsed::Refused(_) => seen.push(Seen::Refused),
            Parsed::Skipped => {}
            Parsed::Broken(cause) => {
                return seen.into_iter().chain([Seen::Broken(cause)]).collect();
            }
            Parsed::Incomplete if rest.is_empty() => return seen,
            Parsed::Incomplete => {
                let size = rest.len().min(*sizes.next().unwrap());
                buffer.extend_from_slice(rest.split_off(..size).unwrap());
            }
        }
        buffer.drain(..used);
    }
}

fn as_array(args: &[Vec<u8>]) -> Vec<u8> {
    let bulk = |arg: &Vec<u8>| [format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat();
    format!("*{}\r\n", args.len()).bytes().chain(args.iter().flat_map(bulk)).collect()
}

fn as_inline(args: &[Vec<u8>]) -> Vec<u8> {
    let quoted = args.iter().map(|arg| format!("\"{}\" ", arg.escape_ascii()));
    quoted.chain(["\r\n".to_owned()]).collect::<String>().into_bytes()
}

fn sizes() -> impl Strategy<Value = Vec<usize>> {
    vec(prop_oneof![1..4usize, 1..200usize], 1..6)
}

proptest! {
    #![proptest_config(seeded(1500))]

    /// A request that is too large is refused, and costs the ones after it nothing.
    #[test]
    fn requests_come_back_under_any_split(
        requests in vec((vec(prop_oneof![3 => vec(any::<u8>(), 0..11), 1 => vec(any::<u8>(), 90..120)], 0..6), any::<bool>()), 1..6),
        sizes in sizes(),
    ) {
        let (mut input, mut expected) = (Vec::new(), Vec::new());
        for (args, inline) in requests {
            let short_line = Some(as_inline(&args)).filter(|it| inline && it.len() <= LIMITS.max_request_size);
            let bytes = short_line.unwrap_or_else(|| as_array(&args));
            let fits = bytes.len() <= LIMITS.max_request_size
                && args.len() <= LIMITS.max_arguments
                && args.iter().all(|arg| arg.len() <= LIMITS.max_value_size);
            input.extend(bytes);
            expected.push(if fits { Seen::Request(args) } else { Seen::Refused });
        }
        prop_assert_eq!(parse(&input, &sizes), expected);
    }

    #[test]
    fn nonsense_parses_alike_under_any_split(
        tokens in vec(select(&["*1\r\n", "*2\r\n", "$1\r\na\r\n", "*", "$", "-", "0", "1", "999", "\r\n", "\n", "a ", "\"", "'", "\\"][..]), 0..30),
        sizes in sizes(),
    ) {
        let input = tokens.concat().into_bytes();
        prop_assert_eq!(parse(&input, &sizes), parse(&input, &[usize::MAX]));
    }

    #[test]
    fn an_integer_has_one_spelling(
        sign in select(&["", "-", "+", "0", " "][..]),
        size in prop_oneof![0..20u64, any::<u64>(), (1u64 << 63) - 2..(1 << 63) + 2],
    ) {
        let text = format!("{sign}{size}");
        let expected = text.parse().ok().filter(|it: &i64| it.to_string() == text);
        prop_assert_eq!(parse_integer(text.as_bytes()), expected);
    }
}
