//! Bytes as C sees them, and as messages quote them.

use std::borrow::Cow;

const MAX_QUOTED: usize = 256;

pub fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// What C makes of a string.
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..text.iter().position(|&byte| byte == 0).unwrap_or(text.len())]
}

/// Enough of a string to know it by, so that a message stays small whatever it quotes.
pub fn excerpt(text: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(until_nul(&text[..text.len().min(MAX_QUOTED)]))
}
