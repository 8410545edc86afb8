//! The grammar of expressions.

use super::lexer::{Parsed, Token};
use super::parser::Parser;
use super::tree::{Expression, Field, Link, Operator, Suffix, Test, Unary};
use crate::redis::script::bytecode::{Arithmetic, Comparison, Constant, Line};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    Lowest,
    Or,
    And,
    Comparison,
    Concat,
    Sum,
    Product,
    Unary,
    Power,
}

#[derive(Clone, Copy)]
enum Infix {
    Logical { stops_at: bool },
    Concat,
    Chained(Operator),
}

fn infix(mark: &[u8]) -> Option<(Infix, Precedence)> {
    let arithmetic = |kind, precedence| (Infix::Chained(Operator::Arithmetic(kind)), precedence);
    let test = |kind| {
        let test = Test { kind, is_swapped: mark[0] == b'>', is_negated: mark[0] == b'~' };
        (Infix::Chained(Operator::Test(test)), Precedence::Comparison)
    };
    Some(match mark {
        b"or" => (Infix::Logical { stops_at: true }, Precedence::Or),
        b"and" => (Infix::Logical { stops_at: false }, Precedence::And),
        b"==" | b"~=" => test(Comparison::Equal),
        b"<" | b">" => test(Comparison::Less),
        b"<=" | b">=" => test(Comparison::LessOrEqual),
        b".." => (Infix::Concat, Precedence::Concat),
        b"+" => arithmetic(Arithmetic::Add, Precedence::Sum),
        b"-" => arithmetic(Arithmetic::Subtract, Precedence::Sum),
        b"*" => arithmetic(Arithmetic::Multiply, Precedence::Product),
        b"/" => arithmetic(Arithmetic::Divide, Precedence::Product),
        b"%" => arithmetic(Arithmetic::Modulo, Precedence::Product),
        b"^" => arithmetic(Arithmetic::Power, Precedence::Power),
        _ => return None,
    })
}

/// Lengthens a list where it can, instead of deepening the tree.
fn join(mut left: Expression, infix: Infix, right: Expression, line: Line) -> Expression {
    match (&mut left, infix, right) {
        (Expression::Logical { stops_at, operands }, Infix::Logical { stops_at: next }, right)
            if *stops_at == next =>
        {
            operands.push(right);
            left
        }
        (_, Infix::Logical { stops_at }, right) => {
            Expression::Logical { stops_at, operands: vec![left, right] }
        }
        (Expression::Chain(_, links), Infix::Chained(operator), right) => {
            links.push(Link { operator, right, line });
            left
        }
        (_, Infix::Chained(operator), right) => {
            Expression::Chain(left.into(), vec![Link { operator, right, line }])
        }
        (_, Infix::Concat, Expression::Concat(mut parts, _)) => {
            parts.insert(0, left);
            Expression::Concat(parts, line)
        }
        (_, Infix::Concat, right) => Expression::Concat(vec![left, right], line),
    }
}

impl Parser<'_> {
    pub fn expression(&mut self) -> Parsed<Expression> {
        self.binding_tighter_than(Precedence::Lowest)
    }

    pub fn expressions(&mut self) -> Parsed<Vec<Expression>> {
        let mut list = vec![self.expression()?];
        while self.accept(",")? {
            list.push(self.expression()?);
        }
        Ok(list)
    }

    fn binding_tighter_than(&mut self, floor: Precedence) -> Parsed<Expression> {
        self.descend()?;
        let mut left = match self.mark() {
            b"-" => self.unary(Unary::Negate),
            b"not" => self.unary(Unary::Not),
            b"#" => self.unary(Unary::Length),
            _ => self.simple(),
        }?;
        while let Some((infix, precedence)) = infix(self.mark()).filter(|it| it.1 > floor) {
            self.advance()?;
            // `..` and `^` group from the right.
            let right = self.binding_tighter_than(match precedence {
                Precedence::Concat => Precedence::Comparison,
                Precedence::Power => Precedence::Unary,
                other => other,
            })?;
            left = join(left, infix, right, self.last_line);
        }
        self.ascend();
        Ok(left)
    }

    fn unary(&mut self, operator: Unary) -> Parsed<Expression> {
        self.advance()?;
        Ok(match (operator, self.binding_tighter_than(Precedence::Unary)?) {
            (Unary::Negate, Expression::Constant(Constant::Number { bits })) => {
                Expression::number(-f64::from_bits(bits))
            }
            (_, operand) => Expression::Unary(operator, operand.into(), self.last_line),
        })
    }

    fn simple(&mut self) -> Parsed<Expression> {
        let expression = match self.token {
            Token::Number(number) => Expression::number(number),
            Token::Text(text) => Expression::Constant(Constant::Text(text)),
            Token::Mark(b"nil") => Expression::Constant(Constant::Nil),
            Token::Mark(b"true") => Expression::Constant(Constant::Bool(true)),
            Token::Mark(b"false") => Expression::Constant(Constant::Bool(false)),
            Token::Mark(b"...") if !self.function.is_vararg => {
                return Err(self.lexer.error_near("cannot use '...' outside a vararg function"));
            }
            Token::Mark(b"...") => {
                self.function.uses_varargs = true;
                Expression::Varargs
            }
            Token::Mark(b"{") => return self.table(),
            Token::Mark(b"function") => {
                self.advance()?;
                return self.function_body(false, self.lexer.line).map(Expression::Function);
            }
            _ => return self.suffixed(),
        };
        self.advance()?;
        Ok(expression)
    }

    fn primary(&mut self) -> Parsed<Expression> {
        if let Token::Name(_) = self.token {
            return self.variable();
        }
        let line = self.lexer.line;
        if !self.accept("(")? {
            return Err(self.lexer.error_near("unexpected symbol"));
        }
        let inner = self.expression()?;
        self.expect_closing(")", "(", line)?;
        Ok(Expression::Parenthesized(inner.into()))
    }

    pub fn suffixed(&mut self) -> Parsed<Expression> {
        let (primary, mut suffixes) = (self.primary()?, Vec::new());
        loop {
            suffixes.push(match self.token {
                Token::Mark(b".") => self.advance().and_then(|()| self.field_suffix()),
                Token::Mark(b"[") => self.bracketed().map(|key| Suffix::Index(key, self.last_line)),
                Token::Mark(b":" | b"(" | b"{") | Token::Text(_) => self.call_suffix(),
                _ if suffixes.is_empty() => return Ok(primary),
                _ => return Ok(Expression::Suffixed(primary.into(), suffixes)),
            }?);
        }
    }

    fn name_as_key(&mut self) -> Parsed<Expression> {
        Ok(Expression::Constant(Constant::Text(self.name()?)))
    }

    pub fn field_suffix(&mut self) -> Parsed<Suffix> {
        Ok(Suffix::Index(self.name_as_key()?, self.last_line))
    }

    fn bracketed(&mut self) -> Parsed<Expression> {
        self.advance()?;
        let key = self.expression()?;
        self.expect("]")?;
        Ok(key)
    }

    fn call_suffix(&mut self) -> Parsed<Suffix> {
        let method = if self.accept(":")? { Some(self.name()?) } else { None };
        let line = self.lexer.line;
        let arguments = match self.token {
            Token::Mark(b"{") | Token::Text(_) => vec![self.simple()?],
            Token::Mark(b"(") if line != self.last_line => {
                let message = "ambiguous syntax (function call x new statement)";
                return Err(self.lexer.error_near(message));
            }
            Token::Mark(b"(") => {
                self.advance()?;
                let list = if self.mark() == b")" { Vec::new() } else { self.expressions()? };
                self.expect_closing(")", "(", line)?;
                list
            }
            _ => return Err(self.lexer.error_near("function arguments expected")),
        };
        Ok(Suffix::Call { method, arguments, line })
    }

    fn table(&mut self) -> Parsed<Expression> {
        let (line, mut fields) = (self.lexer.line, Vec::new());
        self.advance()?;
        while self.mark() != b"}" {
            fields.push(self.field()?);
            if !self.accept(",")? && !self.accept(";")? {
                break;
            }
        }
        self.expect_closing("}", "{", line)?;
        Ok(Expression::Table(fields))
    }

    fn field(&mut self) -> Parsed<Field> {
        let key = match self.token {
            Token::Mark(b"[") => self.bracketed()?,
            Token::Name(_) if self.lexer.look_ahead()? == Token::Mark(b"=") => {
                self.name_as_key()?
            }
            _ => return self.expression().map(Field::Item),
        };
        self.expect("=")?;
        Ok(Field::Keyed(key, self.expression()?, self.last_line))
    }
}
