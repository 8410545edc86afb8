//! From source to bytecode: tokens, then a tree, then instructions.

mod emit_expressions;
mod emit_statements;
mod emitter;
mod lexer;
mod parse_expressions;
mod parse_statements;
mod parser;
mod tree;

use super::bytecode::Chunk;
use emitter::Emitter;
use lexer::SyntaxError;
use parser::Parser;

/// Takes time and memory linear in the source. An error starts with `name` and a line.
pub fn compile(source: &[u8], name: &str) -> Result<Chunk, String> {
    let chunk = Parser::parse(source).and_then(Emitter::translate).map_err(|error| {
        let SyntaxError { line, message } = *error;
        format!("{name}:{line}: {message}")
    })?;
    Ok(Chunk { name: name.to_owned(), source_length: source.len(), ..chunk })
}
