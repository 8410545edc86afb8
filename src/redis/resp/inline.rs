//! Inline commands, as typed into telnet: words, with optional single or double quotes.

use super::Span;

/// Splits a line into words, unquoting each in place. `None` if the quotes do not balance.
pub fn split(line: &mut [u8], words: &mut Vec<Span>) -> Option<()> {
    let mut read = 0;
    loop {
        read += line[read..].iter().take_while(|byte| byte.is_ascii_whitespace()).count();
        if read == line.len() {
            return Some(());
        }
        let (start, mut written, mut quote) = (read, read, None);
        loop {
            let (byte, width) = match (quote, &line[read..]) {
                (None, []) => break,
                (None, [byte, ..]) if byte.is_ascii_whitespace() => break,
                (None, [opening @ (b'"' | b'\''), ..]) => {
                    quote = Some(*opening);
                    read += 1;
                    continue;
                }
                (Some(_), []) => return None,
                (Some(closing), [byte, after @ ..]) if *byte == closing => {
                    read += 1;
                    after.first().is_none_or(u8::is_ascii_whitespace).then_some(())?;
                    break;
                }
                (Some(b'"'), [b'\\', escape @ ..]) => unescape(escape)?,
                (Some(_), [b'\\', b'\'', ..]) => (b'\'', 2),
                (_, [byte, ..]) => (*byte, 1),
            };
            line[written] = byte;
            written += 1;
            read += width;
        }
        words.push(Span::new(start, written - start));
    }
}

/// The byte that follows a backslash stands for, and the width of the whole escape.
fn unescape(escape: &[u8]) -> Option<(u8, usize)> {
    if let [b'x', high, low, ..] = *escape
        && let (Some(high), Some(low)) =
            (char::from(high).to_digit(16), char::from(low).to_digit(16))
    {
        return Some(((high * 16 + low) as u8, 4));
    }
    let byte = match *escape.first()? {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    };
    Some((byte, 2))
}
