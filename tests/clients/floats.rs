//! The numbers of INCRBYFLOAT, and texts that try its parser.

use std::time::{Duration, Instant};

use fastrand::Rng;
use larsm::internals::tools::client::Reply;

use crate::{assert_error, assert_replies, clients, launch};

#[rustfmt::skip]
const ODD: &[&str] = &[
    "", ".", "-", "+", "e", "1e", "1e+", ".e1", "1.e1", ".5", "5.", "+.5", "-0", "-0.0", "--1", "+-1",
    "-+1", " 1", "1 ", "\t1", "1\0", "1,5", "1_0", "1f", "１", "inf", "-inf", "+Infinity", "infinit",
    "++inf", "nan", "-NaN", "nan(1)", "snan", "0x", "0x.", "0x.8", "0X1P-1", "0x1p", "0xp1", "0x1.8",
    "0x-1", "-0x10", "0x1e+1", "0x1p1p1", "0x1p16383", "0x1p16384", "0x1p-16445", "0x1p-16446",
    "0x1.1p-16446", "0x1p2147483647", "0x1p-2147483647", "0x.0001p-2147483648", "0x10p2147483640",
    "0x0p99999999999999999999", "0x1p99999999999999999999", "0x1p-99999999999999999999",
    "0x1.ffffffffffffffffp16383", "0x1.0000000000000001p0", "0x1.00000000000000010000000000000000001p70",
    "1e4932", "1.18973149535723176502e4932", "1.18973149535723176509e4932", "1e4933", "-1e4932",
    "1e-4932", "3.6e-4951", "1.9e-4951", "1.8e-4951", "1e-4951", "1e-5000", "1e2147483647",
    "1e-2147483648", "0.001e-2147483647", "0e99999999999999999999", "1e99999999999999999999",
    "1e-99999999999999999999", "0.000000000000000005", "0.000000000000000015", "-0.000000000000000001",
    "0.000003814697265625", "18446744073709551615", "18446744073709551617", "18446744073709551619",
];

pub fn odd_texts() -> Vec<String> {
    let mut texts: Vec<_> = ODD.iter().copied().map(String::from).collect();
    for length in [4900, 5100, 5117, 5118, 100_000] {
        for digit in ["0", "1", "9"] {
            let run = digit.repeat(length);
            let starts = ["", "0.", "0x", "1e", "1e-", "0x.", "0x1p-", "18446744073709551617."];
            texts.extend(starts.map(|start| format!("{start}{run}")));
            let ends = ["1", "e-4950", "e-9999", "e-10040"];
            texts.extend(ends.map(|end| format!("{run}{end}")));
            texts.extend([format!(".{run}1e4932"), format!("0x{run}p-20000")]);
        }
    }
    texts
}

pub fn random_text(rng: &mut Rng) -> String {
    let digits = |rng: &mut Rng, radix| -> String {
        let most = [2, 4, 22, 45][rng.usize(..4)];
        (0..rng.u8(..most)).map(|_| rng.digit(radix)).collect()
    };
    let sign = ["", "", "-", "+"][rng.usize(..4)];
    match rng.u8(..12) {
        0 => ODD[rng.usize(..ODD.len())].to_owned(),
        1 => (0..rng.u8(..7)).map(|_| rng.choice(*b"0019.-+expXinf").unwrap() as char).collect(),
        2 => format!("{sign}0x{}.{}p{}", digits(rng, 16), digits(rng, 16), rng.i32(-90..90)),
        3 => format!("{sign}{}.{}e{}", digits(rng, 10), digits(rng, 10), rng.i32(-5000..5000)),
        4 => format!("{sign}{}e{}", digits(rng, 10), rng.i32(-4990..-4920)),
        5 | 6 => format!("{sign}{}E{}", digits(rng, 10), rng.i32(-30..30)),
        _ => format!("{sign}{}.{}", digits(rng, 10), digits(rng, 10)),
    }
}

#[test]
fn sums_have_the_digits_that_redis_prints() {
    let cluster = launch();
    let [mut a, mut b, _] = clients(&cluster);
    assert_replies(&mut a, "INCRBYFLOAT n 0.1; INCRBYFLOAT n 0.2", "0.1; 0.3");
    assert_replies(&mut b, "GET n; INCRBYFLOAT n -0.3; INCRBYFLOAT n 0x1.8p1", "0.3; 0; 3");
    assert_replies(&mut b, "INCRBYFLOAT n inf; INCRBYFLOAT n 1e4933; GET n", "ERR; ERR; 3");
    assert_replies(
        &mut a,
        "HINCRBYFLOAT h f 5e3; HINCRBYFLOAT h f 1e20",
        "5000; 100000000000000005000",
    );
}

/// Every replica parses the text, and does so again whenever it replays its log.
#[test]
fn no_text_stops_or_holds_up_a_replica() {
    let mut cluster = launch();
    let [mut writer, mut reader, _] = clients(&cluster);
    let mut rng = Rng::with_seed(1);
    for text in odd_texts().into_iter().chain((0..1000).map(|_| random_text(&mut rng))) {
        let started = Instant::now();
        let replies = writer.pipeline([["SET", "n", "1"], ["INCRBYFLOAT", "n", &text]]).unwrap();
        assert!(started.elapsed() < Duration::from_secs(2), "{text:.80} took long");
        let stored = reader.call(&["GET", "n"]).unwrap();
        if replies[1].error_code().is_some() {
            assert_error(&replies[1], "ERR", "");
            assert_eq!(stored, Reply::bulk("1"), "{text:.80}");
        } else {
            assert_eq!(stored, replies[1], "{text:.80}");
        }
    }
    cluster.check_for_crashes().unwrap();
}
