//! Redis's glob patterns, over bytes: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape.

/// Takes at most `pattern.len() * text.len()` steps, since only the last `*` is ever retried.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    if text.is_empty() {
        // As in Redis, where `**` does not match it.
        return matches!(pattern, b"" | b"*");
    }
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            retry = Some((pattern, text));
            continue;
        }
        let Some((&byte, after)) = text.split_first() else { return pattern.is_empty() };
        match (match_one(pattern, byte), retry) {
            (Some(rest), _) => (pattern, text) = (rest, after),
            (None, Some((after_star, [_, shorter @ ..]))) => {
                (pattern, text) = (after_star, shorter);
                retry = Some((pattern, text));
            }
            (None, _) => return false,
        }
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => {
            Some(match_class(class, byte)).filter(|it| !it.0).map(|it| it.1)
        }
        [b'[', class @ ..] => Some(match_class(class, byte)).filter(|it| it.0).map(|it| it.1),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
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
