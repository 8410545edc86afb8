//! A list, a sorted set or a stream, as a key holds it.

use super::kind::Kind;
use super::sequence::Sequence;
use super::sorted_set::SortedSet;
use super::stream::Stream;
use super::structure::{Bookmark, Structure};
use crate::base::codec::Malformed;

#[derive(Clone)]
pub enum Collection {
    List(Sequence),
    SortedSet(SortedSet),
    Stream(Box<Stream>),
}

/// A structure that a [`Collection`] can be.
pub trait Variant: Structure {
    fn within(collection: &Collection) -> Option<&Self>;
    fn within_mut(collection: &mut Collection) -> Option<&mut Self>;
    fn collected(self) -> Collection;
}

macro_rules! variant {
    ($name:ident, $structure:ty) => {
        impl Variant for $structure {
            #[inline]
            fn within(collection: &Collection) -> Option<&Self> {
                if let Collection::$name(it) = collection { Some(it) } else { None }
            }

            #[inline]
            fn within_mut(collection: &mut Collection) -> Option<&mut Self> {
                if let Collection::$name(it) = collection { Some(it) } else { None }
            }

            fn collected(self) -> Collection {
                Collection::$name(self.into())
            }
        }
    };
}

variant!(List, Sequence);
variant!(SortedSet, SortedSet);
variant!(Stream, Stream);

macro_rules! whichever {
    ($collection:expr, $it:ident => $body:expr) => {
        match $collection {
            Collection::List($it) => $body,
            Collection::SortedSet($it) => $body,
            Collection::Stream($it) => $body,
        }
    };
}

impl Collection {
    /// For `import` to fill.
    pub fn empty(kind: Kind) -> Self {
        match kind {
            Kind::SortedSet => SortedSet::default().collected(),
            Kind::Stream => Stream::default().collected(),
            _ => Sequence::default().collected(),
        }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        match self {
            Self::List(_) => Kind::List,
            Self::SortedSet(_) => Kind::SortedSet,
            Self::Stream(_) => Kind::Stream,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        whichever!(self, it => it.len())
    }

    #[cfg(feature = "internals")]
    pub fn is_empty(&self) -> bool {
        whichever!(self, it => it.is_empty())
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        whichever!(self, it => it.bytes())
    }

    pub fn export(&self, from: Bookmark, out: &mut Vec<u8>, enough: usize) -> Option<Bookmark> {
        whichever!(self, it => it.export(from, out, enough))
    }

    pub fn import(&mut self, part: &[u8]) -> Result<(), Malformed> {
        whichever!(self, it => it.import(part))
    }
}
