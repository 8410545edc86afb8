//! A request's arguments, where they lie in a buffer.

/// Where an argument lies in a buffer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    start: u32,
    pub(super) length: u32,
}

impl Span {
    #[inline]
    pub fn new(start: usize, length: usize) -> Self {
        Self { start: start as u32, length: length as u32 }
    }

    #[inline]
    pub fn of(self, bytes: &[u8]) -> &[u8] {
        &bytes[self.start as usize..][..self.length as usize]
    }
}

/// A command's arguments, borrowed from the buffer that holds them.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    pub bytes: &'a [u8],
    pub spans: &'a [Span],
}

impl<'a> Args<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    /// Empty if there is no such argument.
    #[inline]
    pub fn at(self, index: usize) -> &'a [u8] {
        self.spans.get(index).map_or(&[], |span| span.of(self.bytes))
    }

    #[inline]
    pub fn skip(self, count: usize) -> Self {
        Self { spans: self.spans.get(count..).unwrap_or_default(), ..self }
    }

    #[inline]
    pub fn take(self, count: usize) -> Self {
        Self { spans: &self.spans[..count.min(self.len())], ..self }
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.spans.iter().map(move |span| span.of(self.bytes))
    }

    pub fn pairs(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        self.spans.as_chunks().0.iter().map(move |[a, b]| (a.of(self.bytes), b.of(self.bytes)))
    }

    pub fn is(self, index: usize, word: &str) -> bool {
        self.at(index).eq_ignore_ascii_case(word.as_bytes())
    }
}
