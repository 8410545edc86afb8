//! Reading JSON.

use crate::redis::script::heap::{Fault, Outcome, Value};
use crate::redis::script::number;
use crate::redis::script::vm::{JsonSettings, Machine};

const STEPS_FOR_TOKEN: usize = 3;

pub fn decode(lua: &mut Machine<'_>) -> Outcome {
    let text = lua.text_argument(1)?;
    if matches!(*text, [0, _, ..] | [_, 0, ..]) {
        return Err(lua.error("JSON parser does not support UTF-16 or UTF-32"));
    }
    lua.charge(text.len() / 4)?;
    lua.meter().allocate_scratch(text.len())?;
    let mut decoder = Decoder { lua, text: &text, start: 0, position: 0, unescaped: Vec::new() };
    let first = decoder.token()?;
    let value = decoder.value(first, 0)?;
    match decoder.token()? {
        Token::End => lua.give(value),
        other => Err(decoder.unexpected("the end", other)),
    }
}

#[derive(Clone, Copy)]
enum Token {
    Mark(u8),
    Scalar(Value),
    End,
    Invalid(&'static str),
}

struct Decoder<'a, 'lua> {
    lua: &'a mut Machine<'lua>,
    text: &'a [u8],
    /// Of the latest token, or of the flaw in it.
    start: usize,
    position: usize,
    unescaped: Vec<u8>,
}

impl Decoder<'_, '_> {
    #[cold]
    fn unexpected(&mut self, expected: &str, token: Token) -> Fault {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Scalar(Value::Text(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Bool(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(flaw) => flaw,
        };
        let at = self.start + 1;
        self.lua.error(format!("Expected {expected} but found {found} at character {at}"))
    }

    #[cold]
    fn too_deep(&mut self, depth: usize) -> Fault {
        let at = self.position;
        self.lua.error(format!("Found too many nested data structures ({depth}) at character {at}"))
    }

    fn value(&mut self, token: Token, depth: usize) -> Outcome<Value> {
        let max_depth = self.lua.settings.json.decode_max_depth.min(JsonSettings::MAX_DEPTH);
        match token {
            Token::Scalar(value) => Ok(value),
            Token::Mark(b'[' | b'{') if depth >= max_depth => Err(self.too_deep(depth + 1)),
            Token::Mark(b'[') => self.array(depth + 1),
            Token::Mark(b'{') => self.object(depth + 1),
            _ => Err(self.unexpected("value", token)),
        }
    }

    /// The token that starts the next member, unless `closer` comes instead.
    #[inline(never)]
    fn member(&mut self, is_first: bool, closer: u8) -> Outcome<Option<Token>> {
        match self.token()? {
            Token::Mark(mark) if mark == closer => Ok(None),
            token if is_first => Ok(Some(token)),
            Token::Mark(b',') => self.token().map(Some),
            token if closer == b']' => Err(self.unexpected("comma or array end", token)),
            token => Err(self.unexpected("comma or object end", token)),
        }
    }

    fn array(&mut self, depth: usize) -> Outcome<Value> {
        let (table, mut length) = (self.lua.heap.table()?, 0usize);
        while let Some(token) = self.member(length == 0, b']')? {
            let item = self.value(token, depth)?;
            length += 1;
            self.lua.heap.set(table, length, item)?;
        }
        Ok(table.into())
    }

    fn object(&mut self, depth: usize) -> Outcome<Value> {
        let (table, mut is_first) = (self.lua.heap.table()?, true);
        while let Some(token) = self.member(is_first, b'}')? {
            let Token::Scalar(key @ Value::Text(_)) = token else {
                return Err(self.unexpected("object key string", token));
            };
            let token = match self.token()? {
                Token::Mark(b':') => self.token()?,
                other => return Err(self.unexpected("colon", other)),
            };
            let value = self.value(token, depth)?;
            self.lua.heap.set(table, key, value)?;
            is_first = false;
        }
        Ok(table.into())
    }

    #[inline(never)]
    fn token(&mut self) -> Outcome<Token> {
        self.lua.charge(STEPS_FOR_TOKEN)?;
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.text.get(self.position) {
            self.position += 1;
        }
        self.start = self.position;
        let (token, length) = match self.text[self.position..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Scalar(true.into()), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Scalar(false.into()), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Scalar(Value::Null), 4),
            _ => self.number()?,
        };
        self.position += length;
        Ok(token)
    }

    /// Unless that is turned off, whatever C reads is a number: `+1`, `01`, `0x1`, `inf`, `nan`.
    fn number(&mut self) -> Outcome<(Token, usize)> {
        let rest = &self.text[self.position..];
        let is_json = match rest.strip_prefix(b"-").unwrap_or(rest) {
            [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
            digits => digits.first().is_some_and(u8::is_ascii_digit),
        };
        let is_allowed = is_json || self.lua.settings.json.decodes_invalid_numbers;
        let flaw = match (number::parse_prefix(rest), rest[0]) {
            (Some((number, length)), _) if is_allowed => {
                self.lua.charge(2 + if length > 19 { 2 * length } else { 0 })?;
                return Ok((Token::Scalar(number.into()), length));
            }
            (_, b'-' | b'0'..=b'9') => "invalid number",
            (_, b'+') if is_allowed => "invalid number",
            _ => "invalid token",
        };
        Ok((Token::Invalid(flaw), 0))
    }

    fn string(&mut self) -> Outcome<Token> {
        self.unescaped.clear();
        self.position += 1;
        let flaw = loop {
            let rest = &self.text[self.position..];
            let plain = rest.iter().take_while(|byte| !matches!(byte, 0 | b'"' | b'\\')).count();
            self.unescaped.extend_from_slice(&rest[..plain]);
            self.position += plain;
            self.lua.charge(1)?;
            let (letter, length) = match rest[plain..] {
                [b'"', ..] => {
                    self.position += 1;
                    return self.lua.heap.text(&self.unescaped).map(Token::Scalar);
                }
                [b'\\', b'u', ..] => match unicode_escape(&rest[plain..]) {
                    Some(escape) => escape,
                    None => break "invalid unicode escape code",
                },
                [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => (byte.into(), 2),
                [b'\\', b'b', ..] => ('\x08', 2),
                [b'\\', b't', ..] => ('\t', 2),
                [b'\\', b'n', ..] => ('\n', 2),
                [b'\\', b'f', ..] => ('\x0c', 2),
                [b'\\', b'r', ..] => ('\r', 2),
                [b'\\', ..] => break "invalid escape code",
                _ => break "unexpected end of string",
            };
            self.unescaped.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
            self.position += length;
        };
        self.start = self.position;
        Ok(Token::Invalid(flaw))
    }
}

/// Reads `\uXXXX`, or two of them if they are a surrogate pair, and gives the length too.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |sum, &it| Some(sum * 16 + char::from(it).to_digit(16)? as u16))
    };
    let letter = char::decode_utf16([0, 6].into_iter().map_while(unit)).next()?.ok()?;
    Some((letter, 6 * letter.len_utf16()))
}
