//! The grammar of blocks, statements and functions.

use std::mem;

use super::lexer::{Parsed, Token};
use super::parser::{OpenFunction, Parser};
use super::tree::{Block, Expression, Function, Statement, Suffix};
use crate::redis::script::bytecode::{Line, Symbol};

impl Parser<'_> {
    pub fn block(&mut self) -> Parsed<Block> {
        let scope = self.open_scope();
        let block = self.statements()?;
        self.close_scope(scope);
        Ok(block)
    }

    fn is_at_end_of_block(&self) -> bool {
        self.token == Token::End || matches!(self.mark(), b"else" | b"elseif" | b"end" | b"until")
    }

    fn statements(&mut self) -> Parsed<Block> {
        self.descend()?;
        let (mut block, mut is_last) = (Vec::new(), false);
        while !is_last && !self.is_at_end_of_block() {
            let line = self.lexer.line;
            let parse = match self.mark() {
                b"if" => Self::conditional,
                b"while" => Self::while_loop,
                b"do" => Self::do_block,
                b"for" => Self::for_loop,
                b"repeat" => Self::repeat_loop,
                b"function" => Self::function_definition,
                b"local" => Self::local_definition,
                b"return" => Self::return_statement,
                b"break" => Self::break_statement,
                _ => Self::call_or_assignment,
            };
            let is_simple = !matches!(self.mark(), b"for" | b"function");
            let statement = parse(self)?;
            is_last = matches!(statement, Statement::Return(_) | Statement::Break);
            block.push((statement, if is_simple { self.last_line } else { line }));
            self.accept(";")?;
        }
        self.ascend();
        Ok(block)
    }

    /// Passes the keyword that starts a statement, and gives its line.
    fn keyword(&mut self) -> Parsed<Line> {
        self.advance()?;
        Ok(self.last_line)
    }

    fn conditional(&mut self) -> Parsed<Statement> {
        let line = self.keyword()?;
        let mut branches = Vec::new();
        while branches.is_empty() || self.accept("elseif")? {
            let condition = self.expression()?;
            self.expect("then")?;
            branches.push((condition, self.block()?));
        }
        let otherwise = if self.accept("else")? { self.block()? } else { Vec::new() };
        self.expect_closing("end", "if", line)?;
        Ok(Statement::If(branches, otherwise))
    }

    fn do_block(&mut self) -> Parsed<Statement> {
        let line = self.keyword()?;
        let block = self.block()?;
        self.expect_closing("end", "do", line)?;
        Ok(Statement::Do(block))
    }

    fn loop_body(&mut self, opener: &str, line: Line) -> Parsed<Block> {
        self.expect("do")?;
        self.function.loops += 1;
        let body = self.block()?;
        self.function.loops -= 1;
        self.expect_closing("end", opener, line)?;
        Ok(body)
    }

    fn while_loop(&mut self) -> Parsed<Statement> {
        let line = self.keyword()?;
        Ok(Statement::While(self.expression()?, self.loop_body("while", line)?))
    }

    fn repeat_loop(&mut self) -> Parsed<Statement> {
        let (line, scope) = (self.keyword()?, self.open_scope());
        self.function.loops += 1;
        let body = self.statements()?;
        self.function.loops -= 1;
        self.expect_closing("until", "repeat", line)?;
        let condition = self.expression()?;
        self.close_scope(scope);
        Ok(Statement::Repeat(body, condition))
    }

    fn for_loop(&mut self) -> Parsed<Statement> {
        let (line, scope) = (self.keyword()?, self.open_scope());
        let names = self.names()?;
        let statement = if names.len() == 1 && self.accept("=")? {
            let mut range = vec![self.expression()?];
            self.expect(",")?;
            range.push(self.expression()?);
            range.push(if self.accept(",")? {
                self.expression()?
            } else {
                Expression::number(1.0)
            });
            Statement::Count(self.declare(names[0])?, range, self.loop_body("for", line)?)
        } else if names.len() == 1 && self.mark() != b"in" {
            return Err(self.lexer.error_near("'=' or 'in' expected"));
        } else {
            self.expect("in")?;
            let state = self.expressions()?;
            Statement::Iterate(self.declare_all(names)?, state, self.loop_body("for", line)?)
        };
        self.close_scope(scope);
        Ok(statement)
    }

    fn names(&mut self) -> Parsed<Vec<Symbol>> {
        let mut names = vec![self.name()?];
        while self.accept(",")? {
            names.push(self.name()?);
        }
        Ok(names)
    }

    fn function_definition(&mut self) -> Parsed<Statement> {
        let line = self.keyword()?;
        let (variable, mut path) = (self.variable()?, Vec::new());
        while self.accept(".")? {
            path.push(self.field_suffix()?);
        }
        let is_method = self.accept(":")?;
        if is_method {
            path.push(self.field_suffix()?);
        }
        let target =
            if path.is_empty() { variable } else { Expression::Suffixed(variable.into(), path) };
        let function = Expression::Function(self.function_body(is_method, line)?);
        Ok(Statement::Assign(vec![target], vec![function]))
    }

    fn local_definition(&mut self) -> Parsed<Statement> {
        self.advance()?;
        if self.accept("function")? {
            let name = self.name()?;
            let local = self.declare(name)?;
            return Ok(Statement::LocalFunction(
                local,
                self.function_body(false, self.lexer.line)?,
            ));
        }
        let names = self.names()?;
        let values = if self.accept("=")? { self.expressions()? } else { Vec::new() };
        Ok(Statement::Local(self.declare_all(names)?, values))
    }

    pub fn function_body(&mut self, is_method: bool, line: Line) -> Parsed<Box<Function>> {
        let (scope, depth) = (self.open_scope(), self.function.depth + 1);
        let inner = OpenFunction { line, depth, outer_locals: scope, ..OpenFunction::default() };
        let outer = mem::replace(&mut self.function, inner);
        let names = self.parameters(is_method)?;
        let parameters = self.declare_all(names)?;
        let arg = self.function.is_vararg.then(|| self.lexer.symbol(b"arg"));
        let implicit_arg = arg.map(|name| self.declare(name)).transpose()?;
        let body = self.statements()?;
        self.expect_closing("end", "function", line)?;
        self.close_scope(scope);
        let OpenFunction { is_vararg, uses_varargs, .. } = mem::replace(&mut self.function, outer);
        Ok(Box::new(Function { parameters, is_vararg, implicit_arg, uses_varargs, body, line }))
    }

    fn parameters(&mut self, is_method: bool) -> Parsed<Vec<Symbol>> {
        let mut names = Vec::from_iter(is_method.then(|| self.lexer.symbol(b"self")));
        self.expect("(")?;
        let mut has_more = self.mark() != b")";
        while has_more {
            if self.accept("...")? {
                self.function.is_vararg = true;
                break;
            }
            if !matches!(self.token, Token::Name(_)) {
                return Err(self.lexer.error_near("<name> or '...' expected"));
            }
            names.push(self.name()?);
            has_more = self.accept(",")?;
        }
        self.expect(")")?;
        Ok(names)
    }

    fn return_statement(&mut self) -> Parsed<Statement> {
        self.advance()?;
        let is_bare = self.is_at_end_of_block() || self.mark() == b";";
        Ok(Statement::Return(if is_bare { Vec::new() } else { self.expressions()? }))
    }

    fn break_statement(&mut self) -> Parsed<Statement> {
        self.advance()?;
        if self.function.loops == 0 {
            return Err(self.lexer.error_near("no loop to break"));
        }
        Ok(Statement::Break)
    }

    fn call_or_assignment(&mut self) -> Parsed<Statement> {
        let mut target = self.suffixed()?;
        if target.is_call() {
            return Ok(Statement::Call(target));
        }
        let mut targets = Vec::new();
        loop {
            match &target {
                Expression::Local(_) | Expression::Global(..) => {}
                Expression::Suffixed(_, all) if matches!(all.last(), Some(Suffix::Index(..))) => {}
                _ => return Err(self.lexer.error_near("syntax error")),
            }
            targets.push(target);
            if !self.accept(",")? {
                break;
            }
            target = self.suffixed()?;
        }
        self.expect("=")?;
        Ok(Statement::Assign(targets, self.expressions()?))
    }
}
