//! Finds where the replies to GET and SET end, in a stream cut anywhere, and keeps none of them.

/// Enough of a line for a length, or for an error's code and the start of its message.
const KEPT: usize = 80;

#[derive(Debug, PartialEq, Eq)]
pub enum Scanned<'a> {
    Success,
    Error(&'a [u8]),
    /// Not a reply to GET or SET. Nothing after it can be trusted.
    Malformed,
}

pub struct Scanner {
    line: [u8; KEPT],
    line_length: usize,
    /// What is left of a bulk string, with its CR LF.
    to_skip: usize,
}

impl Default for Scanner {
    fn default() -> Self {
        Self { line: [0; KEPT], line_length: 0, to_skip: 0 }
    }
}

impl Scanner {
    /// Consumes `input` up to the end of the next reply, or all of it if no reply ends there.
    pub fn next(&mut self, input: &mut &[u8]) -> Option<Scanned<'_>> {
        if self.to_skip == 0 {
            let length = self.finish_line(input)?;
            match self.line[..length] {
                [b'+' | b':' | b'_', ..] | [b'$', b'-', b'1'] => return Some(Scanned::Success),
                [b'-', ..] => return Some(Scanned::Error(&self.line[1..length])),
                [b'$', ..] => match bulk_length(&self.line[1..length]) {
                    Some(length) => self.to_skip = length as usize + 2,
                    None => return Some(Scanned::Malformed),
                },
                _ => return Some(Scanned::Malformed),
            }
        }
        let skipped = self.to_skip.min(input.len());
        *input = &input[skipped..];
        self.to_skip -= skipped;
        (self.to_skip == 0).then_some(Scanned::Success)
    }

    /// The length of what is kept of the line, once it has ended.
    fn finish_line(&mut self, input: &mut &[u8]) -> Option<usize> {
        while let Some(&byte) = input.split_off_first() {
            match byte {
                b'\n' => return Some(std::mem::take(&mut self.line_length)),
                b'\r' => {}
                _ if self.line_length < KEPT => {
                    self.line[self.line_length] = byte;
                    self.line_length += 1;
                }
                _ => {}
            }
        }
        None
    }
}

fn bulk_length(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0u32, |length, &digit| {
        length.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_the_same_however_the_stream_is_cut() {
        let long = "e".repeat(200);
        let stream = format!("+OK\r\n$-1\r\n$6\r\n-a\r\n+b\r\n$0\r\n\r\n-{long}\r\n_\r\n*1\r\n");
        let error = Scanned::Error(&long.as_bytes()[..KEPT - 1]);
        let success = || Scanned::Success;
        let expected =
            [success(), success(), success(), success(), error, success(), Scanned::Malformed];
        for size in 1..=stream.len() {
            let (mut scanner, mut expected) = (Scanner::default(), expected.iter());
            for mut piece in stream.as_bytes().chunks(size) {
                while let Some(reply) = scanner.next(&mut piece) {
                    assert_eq!(Some(&reply), expected.next(), "pieces of {size}");
                }
                assert!(piece.is_empty());
            }
            assert_eq!(expected.next(), None, "pieces of {size}");
        }
    }

    #[test]
    fn an_absurd_length_is_malformed() {
        for mut reply in [&b"$99999999999999999999\r\n"[..], b"$-2\r\n"] {
            assert_eq!(Scanner::default().next(&mut reply), Some(Scanned::Malformed));
        }
    }
}
