//! Redis's glob patterns, over bytes: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape.

/// What a match may take for each byte of its text, before the rest counts as excess.
const FREE_MOVES: usize = 32;
/// For all the texts of one command: about a tenth of a second.
const MAX_EXCESS: usize = 32 << 20;
const MOVES_IN_A_STEP: usize = 2;

/// A pattern, with the work that it has taken. Neither that nor its failure depends on the order of
/// the texts, which differs between replicas.
pub struct Glob<'a> {
    pattern: &'a [u8],
    moves: usize,
    excess: usize,
}

impl<'a> Glob<'a> {
    pub fn new(pattern: &'a [u8]) -> Self {
        Self { pattern, moves: 0, excess: 0 }
    }

    /// The answer stands only if `check` passes afterwards.
    pub fn matches(&mut self, text: &[u8]) -> bool {
        if self.pattern == b"*" {
            return true;
        } else if self.check().is_err() {
            return false;
        }
        let free = FREE_MOVES * (1 + text.len());
        let (is_match, moves) = attempt(self.pattern, text, free + MAX_EXCESS - self.excess);
        (self.moves, self.excess) = (self.moves + moves, self.excess + moves.saturating_sub(free));
        is_match
    }

    pub fn check(&self) -> Result<(), &'static str> {
        if self.excess <= MAX_EXCESS {
            Ok(())
        } else {
            Err("ERR the pattern takes too long to match")
        }
    }

    /// For a script's limit.
    pub fn steps(&self) -> usize {
        self.check().map_or(MAX_EXCESS, |()| self.moves) / MOVES_IN_A_STEP
    }
}

/// Gives up once it has made more than `most` moves. Only the last `*` is ever retried.
fn attempt(mut pattern: &[u8], mut text: &[u8], most: usize) -> (bool, usize) {
    if text.is_empty() {
        // As in Redis, where `**` does not match it.
        return (pattern.is_empty(), 0);
    }
    let (mut retry, mut moves) = (None::<(&[u8], &[u8])>, 0);
    while moves <= most {
        moves += 1;
        if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            retry = Some((pattern, text));
            continue;
        }
        let Some((&byte, after)) = text.split_first() else { return (pattern.is_empty(), moves) };
        let (is_match, rest) = match_one(pattern, byte);
        moves += (pattern.len() - rest.len()).saturating_sub(1);
        match retry {
            _ if is_match => (pattern, text) = (rest, after),
            Some((after_star, [_, shorter @ ..])) => {
                (pattern, text) = (after_star, shorter);
                retry = Some((pattern, text));
            }
            _ => break,
        }
    }
    (false, moves)
}

/// Whether the pattern's first element matches `byte`, and the rest of the pattern.
fn match_one(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    match pattern {
        [] => (false, pattern),
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (is_among, rest) = match_class(class, byte);
            (!is_among, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    }
}

fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match *class {
            [b'\\', only, ref rest @ ..] => (only, only, rest),
            [b']', ref rest @ ..] => return (found, rest),
            [] => return (found, class),
            [a, b'-', b, ref rest @ ..] => (a.min(b), a.max(b), rest),
            [only, ref rest @ ..] => (only, only, rest),
        };
        found |= (low..=high).contains(&byte);
        class = rest;
    }
}
