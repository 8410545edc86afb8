//! Sets of command ids as flat runs of words, the same in memory, on the wire and on disk.
//!
//! A set is one entry per origin, in order: `origin, watermark, length, window...`. The watermark
//! counts whole words, so every counter below `64 * watermark` is present and two windows line up
//! without shifting. An entry may also *retire* the earlier incarnations of its replica: it then
//! stands for all of their commands, and they have no entries. Equal sets have equal words.

use super::{CommandId, Lattice, Operand, Origin};
use crate::base::codec::{Malformed, Put, Reader};

const HEADER: usize = 3;
const RETIRES: u64 = 1 << 63;
const MAX_WINDOW: usize = 1024;
const MAX_WATERMARK: u64 = 1 << 56;

/// A word of a set, native or as it lies in a frame.
pub trait Word: Copy {
    fn get(self) -> u64;
}

impl Word for u64 {
    #[inline(always)]
    fn get(self) -> u64 {
        self
    }
}

impl Word for rkyv::rend::unaligned::u64_ule {
    #[inline(always)]
    fn get(self) -> u64 {
        self.to_native()
    }
}

#[derive(Clone, Copy)]
struct Entry<'a, W> {
    origin: Origin,
    watermark: u64,
    retires: bool,
    window: &'a [W],
}

impl<'a, W: Word> Entry<'a, W> {
    #[inline]
    fn split(words: &'a [W]) -> Option<(Self, &'a [W])> {
        let ([origin, watermark, length], rest) = words.split_first_chunk()?;
        let (window, rest) = rest.split_at_checked((length.get() & !RETIRES) as usize)?;
        let (origin, retires) = (Origin(origin.get()), length.get() & RETIRES != 0);
        Some((Self { origin, watermark: watermark.get(), retires, window }, rest))
    }

    fn end(&self) -> u64 {
        self.watermark + self.window.len() as u64
    }

    fn word(&self, index: u64) -> u64 {
        match index.checked_sub(self.watermark) {
            None => u64::MAX,
            Some(offset) => self.window.get(offset as usize).map_or(0, |word| word.get()),
        }
    }

    fn window_from(&self, index: u64) -> &'a [W] {
        self.window.get((index - self.watermark) as usize..).unwrap_or_default()
    }

    fn has_retired(&self, origin: Origin) -> bool {
        self.retires && origin < self.origin && origin.replica() == self.origin.replica()
    }

    #[inline]
    fn holds_ids_of(&self, other: &Entry<'_, impl Word>) -> bool {
        if other.watermark > self.watermark {
            return false;
        }
        let theirs = other.window_from(self.watermark);
        // No early exit, so that the loop is vectorised.
        let lacking = |sum, (ours, theirs): (&W, &_)| sum | (Word::get(*theirs) & !ours.get());
        theirs.len() <= self.window.len() && self.window.iter().zip(theirs).fold(0, lacking) == 0
    }
}

/// A borrowed set whose form has been checked.
#[derive(Clone, Copy, Debug)]
pub struct SetView<'a, W = u64>(&'a [W]);

impl<'a, W: Word> SetView<'a, W> {
    /// Accepts only the one form that each set has.
    pub fn parse(words: &'a [W]) -> Result<Self, Malformed> {
        let (mut rest, mut previous) = (words, None::<Origin>);
        while !rest.is_empty() {
            let (entry, after) = Entry::split(rest).ok_or(Malformed)?;
            let sound = previous.is_none_or(|it| it < entry.origin && !entry.has_retired(it))
                && entry.watermark <= MAX_WATERMARK
                && entry.window.len() <= MAX_WINDOW
                && entry.window.first().is_none_or(|word| word.get() != u64::MAX)
                && entry.window.last().is_none_or(|word| word.get() != 0)
                && (entry.retires || entry.end() > 0);
            if !sound {
                return Err(Malformed);
            }
            (rest, previous) = (after, Some(entry.origin));
        }
        Ok(Self(words))
    }

    pub fn words(self) -> &'a [W] {
        self.0
    }

    #[inline]
    fn entries(self) -> impl Iterator<Item = Entry<'a, W>> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (entry, after) = Entry::split(rest)?;
            rest = after;
            Some(entry)
        })
    }

    /// Drops the entries before `origin`, and gives the first of those left.
    #[inline]
    fn seek(&mut self, origin: Origin) -> Option<Entry<'a, W>> {
        loop {
            let (entry, after) = Entry::split(self.0)?;
            if entry.origin >= origin {
                return Some(entry);
            }
            self.0 = after;
        }
    }

    pub fn has(mut self, id: CommandId) -> bool {
        self.seek(id.origin).is_some_and(|entry| {
            entry.has_retired(id.origin)
                || entry.origin == id.origin
                    && entry.word(id.counter / 64) >> (id.counter % 64) & 1 == 1
        })
    }

    #[inline]
    pub fn contains(mut self, other: SetView<'_, impl Word>) -> bool {
        other.entries().all(|theirs| match self.seek(theirs.origin) {
            Some(ours) if ours.origin == theirs.origin => {
                (ours.retires || !theirs.retires) && ours.holds_ids_of(&theirs)
            }
            ours => ours.is_some_and(|ours| ours.has_retired(theirs.origin)),
        })
    }

    /// Whether it retires an origin that `other` does not.
    pub fn retires_more_than(self, other: SetView<'_, impl Word>) -> bool {
        let is_new = |it: Entry<'_, W>| !other.contains(SetView(&[it.origin.0, 0, RETIRES]));
        self.entries().filter(|it| it.retires).any(is_new)
    }

    /// The ids here that `other` lacks, in order. Retired origins have no ids to list.
    pub fn difference<V: Word>(self, mut other: SetView<'a, V>) -> impl Iterator<Item = CommandId> {
        self.entries().flat_map(move |ours| {
            let origin = ours.origin;
            let theirs = match other.seek(origin) {
                Some(theirs) if theirs.origin == origin => theirs,
                found => {
                    let retired = found.is_some_and(|it| it.has_retired(origin));
                    let watermark = if retired { ours.end() } else { 0 };
                    Entry { origin, watermark, retires: false, window: &[] }
                }
            };
            (theirs.watermark..ours.end()).flat_map(move |index| {
                let mut bits = ours.word(index) & !theirs.word(index);
                std::iter::from_fn(move || {
                    let counter = index * 64 + u64::from(bits.trailing_zeros());
                    (bits != 0).then(|| {
                        bits &= bits - 1;
                        CommandId { origin, counter }
                    })
                })
            })
        })
    }

    /// The part of the set that these origins' entries make up.
    pub fn of_origins(self, is_kept: impl Fn(Origin) -> bool) -> CommandSet {
        let (mut kept, mut rest) = (Vec::new(), self.0);
        while let Some((entry, after)) = Entry::split(rest) {
            if is_kept(entry.origin) {
                kept.extend(rest[..rest.len() - after.len()].iter().map(|word| word.get()));
            }
            rest = after;
        }
        CommandSet(kept)
    }

    pub fn origins(self) -> impl Iterator<Item = Origin> {
        self.entries().map(|entry| entry.origin)
    }
}

/// An owned set. Changing it allocates only when it outgrows every shape that it has had.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct CommandSet(Vec<u64>);

impl Clone for CommandSet {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }

    fn clone_from(&mut self, source: &Self) {
        self.0.clone_from(&source.0);
    }
}

impl CommandSet {
    #[inline]
    pub fn view(&self) -> SetView<'_> {
        SetView(&self.0)
    }

    pub fn has(&self, id: CommandId) -> bool {
        self.view().has(id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Refuses an id that is 65,536 or more above its origin's watermark.
    #[must_use]
    pub fn insert(&mut self, id: CommandId) -> bool {
        let watermark = match self.view().seek(id.origin) {
            Some(entry) if entry.has_retired(id.origin) => return true,
            Some(entry) if entry.origin == id.origin => entry.watermark,
            _ => 0,
        };
        let Some(offset) = (id.counter / 64).checked_sub(watermark) else { return true };
        if offset >= MAX_WINDOW as u64 {
            return false;
        }
        let at = self.place(self.offset_of(0, id.origin), id.origin);
        self.reshape(at, watermark, id.counter / 64 + 1);
        self.0[at + HEADER + offset as usize] |= 1 << (id.counter % 64);
        self.raise_watermark(at);
        true
    }

    /// Adds every command of the incarnations before `origin`, and drops their entries.
    pub fn retire_before(&mut self, origin: Origin) {
        self.union(SetView(&[origin.0, 0, RETIRES]));
    }

    pub fn union(&mut self, other: SetView<'_, impl Word>) {
        let mut at = 0;
        for theirs in other.entries() {
            if theirs.retires {
                let first = Origin::new(theirs.origin.replica(), Default::default());
                at = self.offset_of(at, first);
                self.0.drain(at..self.offset_of(at, theirs.origin));
            }
            at = self.offset_of(at, theirs.origin);
            if Entry::split(&self.0[at..]).is_some_and(|(ours, _)| ours.has_retired(theirs.origin))
            {
                continue;
            }
            self.place(at, theirs.origin);
            let watermark = self.0[at + 1].max(theirs.watermark);
            self.reshape(at, watermark, theirs.end());
            self.0[at + 2] |= if theirs.retires { RETIRES } else { 0 };
            for (ours, theirs) in
                self.0[at + HEADER..].iter_mut().zip(theirs.window_from(watermark))
            {
                *ours |= theirs.get();
            }
            self.raise_watermark(at);
        }
    }

    /// Where the entry for `origin` is or belongs, looking from the entry at `from`.
    #[inline]
    fn offset_of(&self, from: usize, origin: Origin) -> usize {
        let mut rest = SetView(&self.0[from..]);
        rest.seek(origin);
        self.0.len() - rest.0.len()
    }

    #[inline]
    fn place(&mut self, at: usize, origin: Origin) -> usize {
        if self.0.get(at) != Some(&origin.0) {
            self.0.splice(at..at, [origin.0, 0, 0]);
        }
        at
    }

    /// Moves the entry's watermark up, and pads its window with zeros to reach at least `end`.
    #[inline]
    fn reshape(&mut self, at: usize, watermark: u64, end: u64) {
        let (start, length) = (at + HEADER, (self.0[at + 2] & !RETIRES) as usize);
        let dropped = length.min((watermark - self.0[at + 1]) as usize);
        let kept = length - dropped;
        let wanted = kept.max(end.saturating_sub(watermark) as usize);
        if dropped == 0 && wanted == length && watermark == self.0[at + 1] {
            return;
        }
        self.0.drain(start..start + dropped);
        self.0.splice(start + kept..start + kept, std::iter::repeat_n(0, wanted - kept));
        self.0[at + 1] = watermark;
        self.0[at + 2] = self.0[at + 2] & RETIRES | wanted as u64;
    }

    /// Δ1: full words leave the window, so a set stays small however much it holds.
    #[inline]
    fn raise_watermark(&mut self, at: usize) {
        let window = &self.0[at + HEADER..][..(self.0[at + 2] & !RETIRES) as usize];
        let full = window.iter().take_while(|&&word| word == u64::MAX).count();
        self.reshape(at, self.0[at + 1] + full as u64, 0);
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        out.put_u32(self.0.len() as u32);
        self.0.iter().for_each(|&word| out.put_u64(word));
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let length = reader.u32()? as usize;
        let (words, _) = reader.take(length * 8)?.as_chunks();
        let words: Vec<u64> = words.iter().copied().map(u64::from_le_bytes).collect();
        SetView::parse(&words)?;
        Ok(Self(words))
    }
}

impl Lattice for CommandSet {
    fn join(&mut self, other: &Self) {
        self.union(other.view());
    }

    fn contains(&self, other: &Self) -> bool {
        self.view().contains(other.view())
    }
}

impl<W: Word> Operand<CommandSet> for SetView<'_, W> {
    fn is_above(self, value: &CommandSet) -> bool {
        self.contains(value.view())
    }

    fn is(self, value: &CommandSet) -> bool {
        self.0.len() == value.0.len() && self.0.iter().zip(&value.0).all(|(a, &b)| a.get() == b)
    }

    fn join_into(self, value: &mut CommandSet) {
        value.union(self);
    }

    fn copy_into(self, value: &mut CommandSet) {
        value.0.clear();
        value.0.extend(self.0.iter().map(|word| word.get()));
    }
}
