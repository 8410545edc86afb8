//! The parser's place in the source, and the names that are in scope there.

use hashbrown::HashMap;

use super::lexer::{Lexer, Parsed, SyntaxError, Token};
use super::tree::{Expression, Function, Local, LocalId, Program};
use crate::redis::script::bytecode::{Line, Symbol};

/// Bounds the native stack that parsing, translating and dropping a tree take.
const MAX_NESTING: usize = 200;
const MAX_LOCALS: usize = 200;

/// What is known of a function whose end is yet to come.
#[derive(Default)]
pub struct OpenFunction {
    pub line: Line,
    pub depth: usize,
    /// How many of the locals in scope belong to the functions around it.
    pub outer_locals: usize,
    pub loops: usize,
    pub is_vararg: bool,
    pub uses_varargs: bool,
}

pub struct Parser<'a> {
    pub lexer: Lexer<'a>,
    pub token: Token<'a>,
    /// Where the token before this one ended.
    pub last_line: Line,
    pub function: OpenFunction,
    nesting: usize,
    locals: Vec<Local>,
    /// Each local in scope, and the one of that name that it hides.
    in_scope: Vec<(LocalId, Option<LocalId>)>,
    visible: HashMap<Symbol, LocalId>,
}

impl<'a> Parser<'a> {
    pub fn parse(source: &'a [u8]) -> Parsed<Program> {
        let mut parser = Self {
            lexer: Lexer::new(source),
            token: Token::End,
            last_line: 1,
            function: OpenFunction { is_vararg: true, ..OpenFunction::default() },
            nesting: 0,
            locals: Vec::new(),
            in_scope: Vec::new(),
            visible: HashMap::new(),
        };
        parser.advance()?;
        let body = parser.block()?;
        if parser.token != Token::End {
            return Err(parser.expected("<eof>"));
        }
        let main = Function {
            parameters: Vec::new(),
            is_vararg: true,
            implicit_arg: None,
            uses_varargs: true,
            body,
            line: 0,
        };
        Ok(Program { main, locals: parser.locals, symbols: parser.lexer.symbols })
    }

    pub fn advance(&mut self) -> Parsed<()> {
        self.last_line = self.lexer.line;
        self.token = self.lexer.next_token()?;
        Ok(())
    }

    /// The token if it is a keyword or punctuation, or else nothing.
    pub fn mark(&self) -> &'a [u8] {
        if let Token::Mark(mark) = self.token { mark } else { &[] }
    }

    pub fn accept(&mut self, mark: &str) -> Parsed<bool> {
        let is_here = self.mark() == mark.as_bytes();
        if is_here {
            self.advance()?;
        }
        Ok(is_here)
    }

    pub fn expect(&mut self, mark: &str) -> Parsed<()> {
        if self.accept(mark)? { Ok(()) } else { Err(self.expected(mark)) }
    }

    pub fn expect_closing(&mut self, mark: &str, opener: &str, line: Line) -> Parsed<()> {
        if line == self.lexer.line || self.mark() == mark.as_bytes() {
            return self.expect(mark);
        }
        let message = format!("'{mark}' expected (to close '{opener}' at line {line})");
        Err(self.lexer.error_near(&message))
    }

    fn expected(&self, what: &str) -> Box<SyntaxError> {
        self.lexer.error_near(&format!("'{what}' expected"))
    }

    pub fn name(&mut self) -> Parsed<Symbol> {
        let Token::Name(name) = self.token else { return Err(self.expected("<name>")) };
        self.advance()?;
        Ok(name)
    }

    pub fn descend(&mut self) -> Parsed<()> {
        self.nesting += 1;
        if self.nesting >= MAX_NESTING {
            return Err(self.lexer.error("chunk has too many syntax levels".into()));
        }
        Ok(())
    }

    pub fn ascend(&mut self) {
        self.nesting -= 1;
    }

    pub fn declare(&mut self, name: Symbol) -> Parsed<LocalId> {
        if self.in_scope.len() - self.function.outer_locals == MAX_LOCALS {
            let function = match self.function.line {
                0 => "main function".to_owned(),
                line => format!("function at line {line}"),
            };
            let message = format!("{function} has more than {MAX_LOCALS} local variables");
            return Err(self.lexer.error(message));
        }
        let (id, depth) = (LocalId(self.locals.len() as u32), self.function.depth);
        self.locals.push(Local { name, depth, is_used: false, is_captured: false });
        self.in_scope.push((id, self.visible.insert(name, id)));
        Ok(id)
    }

    pub fn declare_all(&mut self, names: Vec<Symbol>) -> Parsed<Vec<LocalId>> {
        names.into_iter().map(|name| self.declare(name)).collect()
    }

    /// What `close_scope` needs to forget the locals that are declared from now on.
    pub fn open_scope(&self) -> usize {
        self.in_scope.len()
    }

    pub fn close_scope(&mut self, scope: usize) {
        for (id, hidden) in self.in_scope.drain(scope..).rev() {
            let name = self.locals[id.0 as usize].name;
            match hidden {
                Some(hidden) => self.visible.insert(name, hidden),
                None => self.visible.remove(&name),
            };
        }
    }

    pub fn variable(&mut self) -> Parsed<Expression> {
        let name = self.name()?;
        let Some(&id) = self.visible.get(&name) else {
            return Ok(Expression::Global(name, self.last_line));
        };
        let local = &mut self.locals[id.0 as usize];
        local.is_used = true;
        local.is_captured |= local.depth != self.function.depth;
        Ok(Expression::Local(id))
    }
}
