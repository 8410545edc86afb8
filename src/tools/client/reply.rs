//! Replies in RESP2 and RESP3, read within fixed bounds.

use std::collections::BTreeMap;
use std::io::{BufRead, Read};
use std::str::FromStr;

use super::Error;

const MAX_DEPTH: usize = 32;
const MAX_LINE: u64 = 64 << 10;
/// The most memory that one reply may take.
const MAX_SIZE: usize = 2 << 30;

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    /// RESP3's null, or RESP2's null string or array.
    Null,
    Array(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
    Double(f64),
    Boolean(bool),
    BigNumber(String),
    /// The text of a verbatim string, without its format.
    Verbatim(Vec<u8>),
}

impl Reply {
    pub fn ok() -> Self {
        Self::Status("OK".to_owned())
    }

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(bytes.as_ref().to_vec())
    }

    /// Reads exactly one reply.
    pub fn read(input: &mut impl BufRead) -> Result<Self, Error> {
        Parser { input, room: &mut { MAX_SIZE } }.reply(0)
    }

    /// The same, but it takes the reply's memory out of `room`, and fails if that is too little.
    pub(super) fn read_within(input: &mut impl BufRead, room: &mut usize) -> Result<Self, Error> {
        Parser { input, room }.reply(0)
    }

    /// Turns an error reply into [`Error::Refused`].
    pub fn into_result(self) -> Result<Self, Error> {
        match self {
            Self::Error(message) => Err(Error::Refused(message)),
            reply => Ok(reply),
        }
    }

    /// The first word of an error reply, such as `LOADING`.
    pub fn error_code(&self) -> Option<&str> {
        match self {
            Self::Error(message) => message.split(' ').next(),
            _ => None,
        }
    }

    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Status(text) => Some(text.as_bytes()),
            Self::Bulk(bytes) | Self::Verbatim(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        std::str::from_utf8(self.as_bytes()?).ok()
    }

    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(value) => Some(*value),
            _ => None,
        }
    }

    pub fn as_array(&self) -> Option<&[Reply]> {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => Some(items),
            _ => None,
        }
    }
}

struct Parser<'a, R> {
    input: &'a mut R,
    room: &'a mut usize,
}

impl<R: BufRead> Parser<'_, R> {
    fn reply(&mut self, depth: usize) -> Result<Reply, Error> {
        if depth > MAX_DEPTH {
            return Err(Error::Protocol("nested too deeply"));
        }
        let line = self.line()?;
        self.spend(size_of::<Reply>() + line.len())?;
        let (&kind, rest) = line.split_first().ok_or(Error::Protocol("an empty line"))?;
        Ok(match (kind, rest) {
            (b'+', _) => Reply::Status(text(rest)),
            (b'-', _) => Reply::Error(text(rest)),
            (b':', _) => Reply::Integer(number(rest)?),
            (b',', _) => Reply::Double(number(rest)?),
            (b'(', _) => Reply::BigNumber(text(rest)),
            (b'#', b"t" | b"f") => Reply::Boolean(rest == b"t"),
            (b'_', b"") | (b'$' | b'*', b"-1") => Reply::Null,
            (b'$', _) => Reply::Bulk(self.blob(number(rest)?)?),
            (b'!', _) => Reply::Error(text(&self.blob(number(rest)?)?)),
            (b'=', _) => match self.blob(number(rest)?)?.as_slice() {
                [_, _, _, b':', body @ ..] => Reply::Verbatim(body.to_vec()),
                _ => return Err(Error::Protocol("a verbatim string without a format")),
            },
            (b'*', _) => Reply::Array(self.items(number(rest)?, depth)?),
            (b'~', _) => Reply::Set(self.items(number(rest)?, depth)?),
            (b'>', _) => Reply::Push(self.items(number(rest)?, depth)?),
            (b'%', _) => Reply::Map(self.pairs(number(rest)?, depth)?),
            // Attributes only annotate the reply that follows them.
            (b'|', _) => {
                self.pairs(number(rest)?, depth)?;
                self.reply(depth + 1)?
            }
            _ => return Err(Error::Protocol("an unknown type")),
        })
    }

    // Collections grow as their contents arrive, never by the length that they claim.
    fn items(&mut self, count: usize, depth: usize) -> Result<Vec<Reply>, Error> {
        (0..count).map(|_| self.reply(depth + 1)).collect()
    }

    fn pairs(&mut self, count: usize, depth: usize) -> Result<Vec<(Reply, Reply)>, Error> {
        (0..count).map(|_| Ok((self.reply(depth + 1)?, self.reply(depth + 1)?))).collect()
    }

    fn blob(&mut self, length: usize) -> Result<Vec<u8>, Error> {
        self.spend(length)?;
        let mut bytes = Vec::new();
        self.input.by_ref().take(length as u64).read_to_end(&mut bytes)?;
        if bytes.len() < length {
            return Err(Error::Closed);
        }
        if !self.line()?.is_empty() {
            return Err(Error::Protocol("a string longer than its stated length"));
        }
        Ok(bytes)
    }

    fn line(&mut self) -> Result<Vec<u8>, Error> {
        let mut line = Vec::new();
        let length = self.input.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)?;
        match line.as_slice() {
            [.., b'\r', b'\n'] => line.truncate(length - 2),
            [.., b'\n'] => return Err(Error::Protocol("a line without CR LF")),
            _ if length as u64 == MAX_LINE => return Err(Error::Protocol("too long a line")),
            _ => return Err(Error::Closed),
        }
        Ok(line)
    }

    fn spend(&mut self, bytes: usize) -> Result<(), Error> {
        *self.room = self.room.checked_sub(bytes).ok_or(Error::Protocol("too large"))?;
        Ok(())
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn number<T: FromStr>(digits: &[u8]) -> Result<T, Error> {
    let parsed = std::str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    parsed.ok_or(Error::Protocol("a malformed number"))
}

/// The `name:value` lines of an INFO reply.
#[derive(Clone, Debug, Default)]
pub struct Info(BTreeMap<String, String>);

impl Info {
    pub fn parse(text: &str) -> Self {
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Option<T> {
        self.get(name)?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(mut bytes: &[u8]) -> Result<Reply, Error> {
        let reply = Reply::read(&mut bytes)?;
        assert!(bytes.is_empty(), "left {bytes:?} unread");
        Ok(reply)
    }

    #[test]
    fn every_type_is_read_whole_and_no_prefix_of_it_is_a_reply() {
        let one = || Reply::Integer(1);
        let cases: [(&[u8], Reply); 17] = [
            (b"+OK\r\n", Reply::ok()),
            (b"-ERR no\r\n", Reply::Error("ERR no".into())),
            (b"!6\r\nERR no\r\n", Reply::Error("ERR no".into())),
            (b":-7\r\n", Reply::Integer(-7)),
            (b"$4\r\na\r\nb\r\n", Reply::bulk("a\r\nb")),
            (b"$0\r\n\r\n", Reply::bulk("")),
            (b"$-1\r\n", Reply::Null),
            (b"*-1\r\n", Reply::Null),
            (b"_\r\n", Reply::Null),
            (b"*2\r\n:1\r\n*0\r\n", Reply::Array(vec![one(), Reply::Array(vec![])])),
            (b"%1\r\n+OK\r\n:1\r\n", Reply::Map(vec![(Reply::ok(), one())])),
            (b"~1\r\n#t\r\n", Reply::Set(vec![Reply::Boolean(true)])),
            (b">1\r\n:1\r\n", Reply::Push(vec![one()])),
            (b",-inf\r\n", Reply::Double(f64::NEG_INFINITY)),
            (b"(123\r\n", Reply::BigNumber("123".into())),
            (b"=6\r\ntxt:hi\r\n", Reply::Verbatim(b"hi".to_vec())),
            (b"|1\r\n+a\r\n+b\r\n:1\r\n", one()),
        ];
        for (bytes, expected) in cases {
            assert_eq!(read(bytes).unwrap(), expected);
            for cut in 0..bytes.len() {
                assert!(matches!(read(&bytes[..cut]), Err(Error::Closed)), "{expected:?} at {cut}");
            }
        }
    }

    #[test]
    fn malformed_and_oversized_replies_are_errors() {
        let deep = b"*1\r\n".repeat(100_000);
        let attributes = b"|0\r\n".repeat(100_000);
        let long = vec![b'+'; 100_000];
        let cases: [&[u8]; 9] = [
            &deep,
            &attributes,
            &long,
            b"$99999999999\r\n",
            b"$-2\r\n",
            b"$1\r\nab\r\n",
            b"=1\r\na\r\n",
            b"HTTP/1.1 400\r\n",
            b"+OK\n",
        ];
        for bytes in cases {
            assert!(matches!(read(bytes), Err(Error::Protocol(_))), "{:?}", &bytes[..4]);
        }
        assert!(matches!(read(b"*9999999999999\r\n"), Err(Error::Closed)));
    }
}
