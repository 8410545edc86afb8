use super::*;

fn shown(number: f64) -> String {
    String::from_utf8(DoubleText::new(number).to_vec()).unwrap()
}

/// `%.17g` as the C standard defines it, from the standard library's exact formats.
fn by_definition(number: f64) -> String {
    let scientific = format!("{number:.16e}");
    let (digits, power) = scientific.split_once('e').unwrap();
    let trimmed = |it: &str| it.trim_end_matches('0').trim_end_matches('.').to_owned();
    match power.parse::<i32>().unwrap() {
        16 => format!("{number:.0}"),
        power @ -4..16 => trimmed(&format!("{number:.*}", (16 - power) as usize)),
        power => format!("{}e{power:+03}", trimmed(digits)),
    }
}

#[test]
fn doubles_are_shown_with_seventeen_digits_and_read_back() {
    for (number, text) in [
        (-0.0, "-0"),
        (0.1, "0.10000000000000001"),
        (1e17, "1e+17"),
        (1e-5, "1.0000000000000001e-05"),
        ((1u64 << 50) as f64 + 0.25, "1125899906842624.2"),
        ((1u64 << 50) as f64 + 0.75, "1125899906842624.8"),
        (-f64::MIN_POSITIVE, "-2.2250738585072014e-308"),
        (f64::NEG_INFINITY, "-inf"),
        (-f64::NAN, "nan"),
    ] {
        assert_eq!(shown(number), text);
    }
    let mut random = fastrand::Rng::with_seed(1);
    let edges = POWERS_OF_TEN.into_iter().flat_map(|it| [it.next_down(), it, it.next_up()]);
    let drawn = (0..30_000).map(|round| match round % 3 {
        0 => f64::from_bits(random.u64(..f64::INFINITY.to_bits())),
        1 => -random.f64() * POWERS_OF_TEN[random.usize(..22)],
        _ => (random.u64(..) >> random.u32(..64)) as f64 / f64::from(1 << random.u32(..30)),
    });
    for number in edges.chain(drawn) {
        assert_eq!(shown(number), by_definition(number));
        assert_eq!(parse_double(shown(number).as_bytes()), Some(number));
    }
}

#[test]
fn scores_are_read_as_strtod_reads_them() {
    for (text, number) in [
        ("+.5", 0.5),
        ("5.E1", 50.0),
        ("0e999", 0.0),
        ("-Infinity", f64::NEG_INFINITY),
        ("3e-324", 5e-324),
        ("-0X1e", -30.0),
        ("0x.8p+2", 2.0),
        ("0x0p99999999999999999999", 0.0),
        ("0x1.00000000000008", 1.0),
        ("0x1.000000000000080000001", 1f64.next_up()),
        ("0x1.fffffffffffff8", 2.0),
        ("0x1.fffffffffffffp1023", f64::MAX),
        ("0x1.8p-1074", 1e-323),
        ("0x1.1p-1075", 5e-324),
        ("0x0.fffffffffffff8p-1022", f64::MIN_POSITIVE),
    ] {
        assert_eq!(parse_double(text.as_bytes()), Some(number), "{text}");
    }
    for text in ["-", ".", "1 ", " ", "1e", "nan", "infi", "0x", "0x.", "0x1p", "0x-1", "0x1.2.3"] {
        assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        assert_eq!(parse_double_leniently(text.as_bytes()), None, "{text}");
    }
    for (text, number) in [
        ("", 0.0),
        (" \x0b1", 1.0),
        ("2\0x", 2.0),
        ("1e-999", 0.0),
        ("-1e999", f64::NEG_INFINITY),
        ("0x1p-1075", 0.0),
        ("0xep-99999999999999999999", 0.0),
        ("0x1.fffffffffffff8p1023", f64::INFINITY),
        ("0x1p99999999999999999999", f64::INFINITY),
    ] {
        assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        assert_eq!(parse_double_leniently(text.as_bytes()), Some(number), "{text}");
    }
}

#[test]
fn a_whole_number_is_read_only_if_every_byte_is_a_digit() {
    for whole in ["999999999999999", "120000000000345", "000000070000000"] {
        for text in (1..=whole.len()).map(|length| &whole[..length]) {
            for (place, byte) in (0..text.len()).flat_map(|at| (0..=255).map(move |it| (at, it))) {
                let mut text = text.as_bytes().to_vec();
                text[place] = byte;
                let digits = str::from_utf8(&text).ok().filter(|_| byte.is_ascii_digit());
                assert_eq!(read_whole(&text), digits.map(|it| it.parse().unwrap()), "{text:?}");
            }
        }
    }
}
