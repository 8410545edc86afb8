//! Writing replies, in RESP2 or RESP3.

use std::fmt::Display;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

pub trait Number: itoa::Integer + TryInto<u8> {}

impl<T: itoa::Integer + TryInto<u8>> Number for T {}

pub struct Replies<'a> {
    pub out: &'a mut Vec<u8>,
    pub protocol: Protocol,
}

impl Replies<'_> {
    #[inline(always)]
    fn line(&mut self, kind: u8, number: impl Number) {
        match number.try_into() {
            Ok(ones @ ..10) => self.out.extend_from_slice(&[kind, b'0' + ones, b'\r', b'\n']),
            Ok(small @ ..100) => self.out.extend_from_slice(&[
                kind,
                b'0' + small / 10,
                b'0' + small % 10,
                b'\r',
                b'\n',
            ]),
            _ => self.long_line(kind, number),
        }
    }

    #[inline(never)]
    fn long_line(&mut self, kind: u8, number: impl Number) {
        self.out.push(kind);
        self.out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.out.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn ok(&mut self) {
        self.out.extend_from_slice(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: &str) {
        self.out.push(b'+');
        self.out.extend_from_slice(text.as_bytes());
        self.out.extend_from_slice(b"\r\n");
    }

    /// Whatever the message holds, it stays on its one line.
    pub fn error(&mut self, message: impl Display) {
        self.out.push(b'-');
        self.out.extend(message.to_string().bytes().map(|byte| byte.max(b' ')));
        self.out.extend_from_slice(b"\r\n");
    }

    pub fn integer(&mut self, number: impl Number) {
        self.line(b':', number);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.out.reserve(bytes.len() + 16);
        self.line(b'$', bytes.len());
        self.out.extend_from_slice(bytes);
        self.out.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<&[u8]>) {
        match (bytes, self.protocol) {
            (Some(bytes), _) => self.bulk(bytes),
            (None, Protocol::Resp2) => self.out.extend_from_slice(b"$-1\r\n"),
            (None, Protocol::Resp3) => self.out.extend_from_slice(b"_\r\n"),
        }
    }

    /// Text that is meant to be shown as it is.
    pub fn verbatim(&mut self, text: &str) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text);
        }
        self.line(b'=', text.len() + 4);
        self.out.extend_from_slice(format!("txt:{text}\r\n").as_bytes());
    }

    /// A double that has been given its digits already.
    pub fn decimal(&mut self, text: &str) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => {
                self.out.extend([",", text, "\r\n"].into_iter().flat_map(str::bytes))
            }
        }
    }

    pub fn array(&mut self, length: usize) {
        self.line(b'*', length);
    }

    pub fn null_array(&mut self) {
        self.out.extend_from_slice(if self.protocol == Protocol::Resp3 {
            b"_\r\n"
        } else {
            b"*-1\r\n"
        });
    }

    /// What a subscriber is sent unasked.
    pub fn push(&mut self, length: usize) {
        self.line(if self.protocol == Protocol::Resp3 { b'>' } else { b'*' }, length);
    }

    pub fn set(&mut self, length: usize) {
        self.line(if self.protocol == Protocol::Resp3 { b'~' } else { b'*' }, length);
    }

    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.line(b'*', 2 * pairs),
            Protocol::Resp3 => self.line(b'%', pairs),
        }
    }
}
