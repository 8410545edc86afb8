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

    /// The bytes from the first to the last, and where each lies if those begin at `start`. They
    /// must be in the order of the buffer, as a parser leaves them.
    #[inline(always)]
    pub fn moved_to(self, start: usize) -> (&'a [u8], impl Iterator<Item = Span>) {
        let from = self.spans.first().map_or(0, |it| it.start);
        let to = self.spans.last().map_or(0, |it| it.start + it.length);
        let moved = move |it: &Span| Span { start: it.start - from + start as u32, ..*it };
        (&self.bytes[from as usize..to as usize], self.spans.iter().map(moved))
    }

    #[inline]
    pub fn has_longer_than(self, length: usize) -> bool {
        self.spans.iter().any(|it| it.length as usize > length)
    }

    pub fn pairs(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        self.spans.as_chunks().0.iter().map(move |[a, b]| (a.of(self.bytes), b.of(self.bytes)))
    }

    pub fn is(self, index: usize, word: &str) -> bool {
        self.at(index).eq_ignore_ascii_case(word.as_bytes())
    }
}

/// A copy of a command's arguments, for one that runs after its buffer has moved on.
pub struct KeptArgs {
    bytes: Box<[u8]>,
    spans: Box<[Span]>,
}

impl KeptArgs {
    /// They must be in the order of their buffer.
    pub fn of(args: Args<'_>) -> Self {
        let (bytes, spans) = args.moved_to(0);
        Self { bytes: bytes.into(), spans: spans.collect() }
    }

    pub fn args(&self) -> Args<'_> {
        Args { bytes: &self.bytes, spans: &self.spans }
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.spans)
    }
}
