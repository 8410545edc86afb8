//! Texts that try the parser of INCRBYFLOAT.

use fastrand::Rng;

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
