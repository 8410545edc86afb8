//! Cuts a source into tokens.

use std::rc::Rc;

use hashbrown::HashMap;

use crate::redis::script::bytecode::{Line, Symbol};
use crate::redis::script::number::{self, is_space, until_nul};

pub struct SyntaxError {
    pub line: Line,
    pub message: String,
}

/// The error is boxed to keep the frames of a deep descent small.
pub type Parsed<T> = Result<T, Box<SyntaxError>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    Name(Symbol),
    Text(Symbol),
    Number(f64),
    /// A keyword or punctuation, or a byte that has no meaning.
    Mark(&'a [u8]),
    End,
}

const KEYWORDS: [&str; 21] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local",
    "nil", "not", "or", "repeat", "return", "then", "true", "until", "while",
];

pub struct Lexer<'a> {
    source: &'a [u8],
    /// Where the latest token starts.
    start: usize,
    position: usize,
    pub line: Line,
    pub symbols: Vec<Rc<[u8]>>,
    known: HashMap<Rc<[u8]>, Symbol>,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a [u8]) -> Self {
        Self { source, start: 0, position: 0, line: 1, symbols: Vec::new(), known: HashMap::new() }
    }

    pub fn symbol(&mut self, text: &[u8]) -> Symbol {
        if let Some(&symbol) = self.known.get(text) {
            return symbol;
        }
        let (symbol, text) = (Symbol(self.symbols.len() as u32), Rc::<[u8]>::from(text));
        self.symbols.push(text.clone());
        self.known.insert(text, symbol);
        symbol
    }

    pub fn error(&self, message: String) -> Box<SyntaxError> {
        Box::new(SyntaxError { line: self.line, message })
    }

    /// An error that quotes the latest token.
    pub fn error_near(&self, message: &str) -> Box<SyntaxError> {
        let near = match &self.source[self.start..self.position] {
            [] => "<eof>".into(),
            [byte] if byte.is_ascii_control() => format!("char({byte})").into(),
            text => String::from_utf8_lossy(until_nul(text)),
        };
        self.error(format!("{message} near '{near}'"))
    }

    fn error_at_end(&mut self, message: &str) -> Box<SyntaxError> {
        self.start = self.position;
        self.error_near(message)
    }

    /// The token after the latest, which stays the latest.
    pub fn look_ahead(&mut self) -> Parsed<Token<'a>> {
        let before = (self.start, self.position, self.line);
        let token = self.next_token()?;
        (self.start, self.position, self.line) = before;
        Ok(token)
    }

    pub fn next_token(&mut self) -> Parsed<Token<'a>> {
        loop {
            self.start = self.position;
            let length = match self.rest() {
                [] => return Ok(Token::End),
                [b'\n' | b'\r', ..] => {
                    self.newline();
                    continue;
                }
                [byte, ..] if is_space(*byte) => {
                    self.position += 1;
                    continue;
                }
                [b'-', b'-', ..] => {
                    self.comment()?;
                    continue;
                }
                [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => return self.number(),
                [byte, ..] if is_in_name(*byte) => return Ok(self.word()),
                [quote @ (b'"' | b'\''), ..] => return self.quoted(*quote),
                [b'[', b'[' | b'=', ..] => return self.long_string(),
                [b'.', b'.', b'.', ..] => 3,
                [b'.', b'.', ..] | [b'=' | b'<' | b'>' | b'~', b'=', ..] => 2,
                _ => 1,
            };
            self.position += length;
            return Ok(Token::Mark(&self.source[self.start..self.position]));
        }
    }

    fn rest(&self) -> &'a [u8] {
        &self.source[self.position..]
    }

    fn skip_while(&mut self, test: impl Fn(u8) -> bool) -> &'a [u8] {
        self.position += self.rest().iter().take_while(|&&byte| test(byte)).count();
        &self.source[self.start..self.position]
    }

    fn newline(&mut self) {
        let is_pair = matches!(self.rest(), [b'\n', b'\r', ..] | [b'\r', b'\n', ..]);
        self.position += 1 + usize::from(is_pair);
        self.line = self.line.saturating_add(1);
    }

    fn comment(&mut self) -> Parsed<()> {
        self.position += 2;
        match self.bracket_level(b'[') {
            Some(level) => drop(self.bracketed(level, "unfinished long comment")?),
            None => drop(self.skip_while(|byte| byte != b'\n' && byte != b'\r')),
        }
        Ok(())
    }

    fn word(&mut self) -> Token<'a> {
        let word = self.skip_while(is_in_name);
        if KEYWORDS.iter().any(|keyword| keyword.as_bytes() == word) {
            return Token::Mark(word);
        }
        Token::Name(self.symbol(word))
    }

    fn number(&mut self) -> Parsed<Token<'a>> {
        self.skip_while(|byte| byte.is_ascii_digit() || byte == b'.');
        if let [b'e' | b'E', b'+' | b'-', ..] = self.rest() {
            self.position += 2;
        }
        let number = number::parse(self.skip_while(is_in_name));
        number.map(Token::Number).ok_or_else(|| self.error_near("malformed number"))
    }

    fn quoted(&mut self, quote: u8) -> Parsed<Token<'a>> {
        let mut text = Vec::new();
        self.position += 1;
        loop {
            match *self.rest() {
                [] => return Err(self.error_at_end("unfinished string")),
                [b'\n' | b'\r', ..] => return Err(self.error_near("unfinished string")),
                [b'\\', escaped, ..] => text.push(self.escape(escaped)?),
                [byte, ..] => {
                    self.position += 1;
                    if byte == quote {
                        return Ok(Token::Text(self.symbol(&text)));
                    }
                    text.push(byte);
                }
            }
        }
    }

    fn escape(&mut self, escaped: u8) -> Parsed<u8> {
        if escaped.is_ascii_digit() {
            let digits = self.rest()[1..].iter().take(3).take_while(|it| it.is_ascii_digit());
            let code = digits.clone().fold(0, |code, digit| code * 10 + u32::from(digit - b'0'));
            let byte = code.try_into().map_err(|_| self.error_near("escape sequence too large"))?;
            self.position += 1 + digits.count();
            return Ok(byte);
        }
        self.position += 1;
        if let b'\n' | b'\r' = escaped {
            self.newline();
            return Ok(b'\n');
        }
        self.position += 1;
        let control = b"abtnvfr".iter().position(|&letter| letter == escaped);
        Ok(control.map_or(escaped, |index| b'\x07' + index as u8))
    }

    /// The number of `=` in the long bracket that starts here, if one does.
    fn bracket_level(&self, bracket: u8) -> Option<usize> {
        let inside = self.rest().strip_prefix(&[bracket])?;
        let level = inside.iter().take_while(|&&byte| byte == b'=').count();
        (inside.get(level) == Some(&bracket)).then_some(level)
    }

    fn long_string(&mut self) -> Parsed<Token<'a>> {
        let Some(level) = self.bracket_level(b'[') else {
            self.position += 1;
            self.skip_while(|byte| byte == b'=');
            return Err(self.error_near("invalid long string delimiter"));
        };
        let text = self.bracketed(level, "unfinished long string")?;
        Ok(Token::Text(self.symbol(&text)))
    }

    fn bracketed(&mut self, level: usize, unfinished: &str) -> Parsed<Vec<u8>> {
        self.position += level + 2;
        if let [b'\n' | b'\r', ..] = self.rest() {
            self.newline();
        }
        let mut text = Vec::new();
        while self.bracket_level(b']') != Some(level) {
            match *self.rest() {
                [] => return Err(self.error_at_end(unfinished)),
                [b'\n' | b'\r', ..] => {
                    self.newline();
                    text.push(b'\n');
                }
                [byte, ..] => {
                    self.position += 1;
                    text.push(byte);
                }
            }
        }
        self.position += level + 2;
        Ok(text)
    }
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}
