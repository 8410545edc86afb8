//! The members of a large sorted set in their order, found by rank or by score: a counted B-tree.
//!
//! Its shape differs from one replica to another, and nothing of that shows.

use std::ops::Range;
use std::rc::Rc;

use super::height::Height;
use super::leaf::Leaf;
use super::packed::item_bytes;
use super::scored::Scored;
use crate::base::{trash, unshared};
use crate::redis::keyspace::values::search;

const CHILDREN: usize = 64;
const FREED_AT_ONCE: usize = 1024;
/// A leaf with more members is not worth a look at its neighbour.
const FEW_MEMBERS: usize = 8;

#[derive(Clone, Default)]
pub struct Ladder {
    root: Child,
    packed_bytes: usize,
}

/// It is above all the members of earlier siblings, and no higher than any of its own. It need not
/// be a member, so it stays right whatever is removed. That of a first child means nothing.
#[derive(Clone, Default)]
struct Bound {
    height: Height,
    name: Box<[u8]>,
}

#[derive(Clone, Default)]
struct Child {
    bound: Bound,
    len: usize,
    node: Rc<Node>,
}

#[derive(Clone)]
enum Node {
    Leaf(Leaf),
    /// Never empty, nor is any child.
    Branch(Vec<Child>),
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Leaf::default())
    }
}

fn shared_length(one: &[u8], other: &[u8]) -> usize {
    one.iter().zip(other).take_while(|(a, b)| a == b).count()
}

impl Bound {
    /// A short one that lies close above `lower`, so that all who come between the two go one way.
    fn between((lower, lower_score): Scored<'_>, (upper, upper_score): Scored<'_>) -> Self {
        let height = Height::of(lower_score);
        if lower_score < upper_score {
            return Self { height: height.next(), name: Box::default() };
        }
        let shared = shared_length(lower, upper);
        let last = lower.get(shared).map_or(0, |byte| byte + 1);
        Self { height, name: [&lower[..shared], &[last]].concat().into() }
    }

    /// The same, close below `upper`.
    fn just_below(lower: Scored<'_>, (upper, score): Scored<'_>) -> Self {
        let name = if lower.1 < score { &[] } else { &upper[..=shared_length(lower.0, upper)] };
        Self { height: Height::of(score), name: name.into() }
    }
}

/// The last child whose bound has a lower score, or this score and a name that `is_before`.
#[inline(always)]
fn child_for(children: &[Child], score: f64, is_before: impl Fn(&[u8]) -> bool) -> usize {
    let height = Height::of(score);
    let at = search::count_before(&children[1..], |it| it.bound.height < height);
    let is_passed = |it: &Child| it.bound.height == height && is_before(&it.bound.name);
    match children.get(at + 1).is_some_and(is_passed) {
        true => at + 1 + children[at + 2..].partition_point(is_passed),
        false => at,
    }
}

/// A member that is there.
trait Place: Copy {
    /// The child that has it, and its place there.
    fn among(self, children: &[Child]) -> (usize, Self);
    fn within(self, leaf: &Leaf) -> usize;
}

impl Place for Scored<'_> {
    #[inline]
    fn among(self, children: &[Child]) -> (usize, Self) {
        (child_for(children, self.1, |bound| bound.is_empty() || bound <= self.0), self)
    }

    #[inline]
    fn within(self, leaf: &Leaf) -> usize {
        leaf.index_of(self)
    }
}

/// A rank.
impl Place for usize {
    #[inline]
    fn among(mut self, children: &[Child]) -> (usize, Self) {
        let mut at = 0;
        while self >= children[at].len {
            (self, at) = (self - children[at].len, at + 1);
        }
        (at, self)
    }

    #[inline]
    fn within(self, _: &Leaf) -> usize {
        self
    }
}

impl Child {
    fn over(children: Vec<Self>) -> Self {
        let (bound, len) = (children[0].bound.clone(), children.iter().map(|it| it.len).sum());
        Self { bound, len, node: Rc::new(Node::Branch(children)) }
    }

    #[inline]
    fn has_room_for(&self, name: &[u8]) -> bool {
        match &*self.node {
            Node::Leaf(leaf) => leaf.has_room_for(name),
            Node::Branch(children) => children.len() < CHILDREN,
        }
    }

    /// Gives up its upper part, to make room for a member. A leaf that fills from an end stays full,
    /// and leaves an empty one for the newcomer.
    #[cold]
    fn split(&mut self, member @ (name, score): Scored<'_>) -> Self {
        let upper = match Rc::make_mut(&mut self.node) {
            Node::Branch(children) => {
                let upper = children.split_off(children.len() / 2);
                children.shrink_to_fit();
                Self::over(upper)
            }
            Node::Leaf(leaf) => {
                let place = leaf.count_before(score, |other| other < name);
                let at = if place == 0 || place == leaf.len() { place } else { leaf.len() / 2 };
                let upper = leaf.get(at).unwrap_or(member);
                let bound = match at.checked_sub(1).and_then(|last| leaf.get(last)) {
                    Some(lower) => Bound::between(lower, upper),
                    None => Bound::just_below(member, upper),
                };
                let upper = leaf.split_off(at);
                Self { bound, len: upper.len(), node: Rc::new(Node::Leaf(upper)) }
            }
        };
        self.len -= upper.len;
        upper
    }

    fn remove(&mut self, place: impl Place) {
        self.len -= 1;
        match unshared(&mut self.node) {
            Node::Leaf(leaf) => leaf.remove(place.within(leaf)),
            Node::Branch(children) => {
                let (at, within) = place.among(children);
                if children[at].len == 1 {
                    return drop(children.remove(at));
                }
                children[at].remove(within);
                if children[at].len <= FEW_MEMBERS {
                    join_if_sparse(children, at);
                }
            }
        }
    }
}

/// Otherwise removals at random would leave a leaf for each member.
#[inline(never)]
fn join_if_sparse(children: &mut Vec<Child>, at: usize) {
    for first in at.saturating_sub(1)..=at {
        if let Some([lower, upper]) = children.get_mut(first..first + 2)
            && let Node::Leaf(tail) = &*upper.node
            && matches!(&*lower.node, Node::Leaf(leaf) if leaf.is_sparse_with(tail))
            && let Node::Leaf(leaf) = Rc::make_mut(&mut lower.node)
        {
            leaf.append(tail);
            lower.len += upper.len;
            return drop(children.remove(first + 1));
        }
    }
}

impl Ladder {
    #[inline]
    pub fn len(&self) -> usize {
        self.root.len
    }

    /// What the members would take if they were packed.
    #[inline]
    pub fn packed_bytes(&self) -> usize {
        self.packed_bytes
    }

    /// The leaf that holds a rank, and the index within it.
    #[inline]
    fn leaf_at(&self, mut rank: usize) -> (&Leaf, usize) {
        let mut node = &*self.root.node;
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf, rank),
                Node::Branch(children) => {
                    let at;
                    (at, rank) = rank.among(children);
                    node = &children[at].node;
                }
            }
        }
    }

    /// The members at ranks that it has.
    pub fn walk(
        &self,
        mut ranks: Range<usize>,
        is_reversed: bool,
    ) -> impl Iterator<Item = Scored<'_>> {
        // With the rank of its first member.
        let mut current: Option<(&Leaf, usize)> = None;
        std::iter::from_fn(move || {
            let rank = if is_reversed { ranks.next_back() } else { ranks.next() }?;
            current.and_then(|(leaf, first)| leaf.get(rank.checked_sub(first)?)).or_else(|| {
                let (leaf, index) = self.leaf_at(rank);
                current = Some((leaf, rank - index));
                leaf.get(index)
            })
        })
    }

    /// The number of members with a lower score, or with this score and a name that `is_before`. If
    /// that holds for any bytes, it must for all lower ones.
    pub fn count_before(&self, score: f64, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let (mut node, mut passed) = (&*self.root.node, 0);
        loop {
            match node {
                Node::Leaf(leaf) => return passed + leaf.count_before(score, is_before),
                Node::Branch(children) => {
                    let at = child_for(children, score, &is_before);
                    passed += children[..at].iter().map(|it| it.len).sum::<usize>();
                    node = &children[at].node;
                }
            }
        }
    }

    /// For a name that is not there.
    pub fn insert(&mut self, member @ (name, score): Scored<'_>) {
        if !self.root.has_room_for(name) {
            self.root = Child::over(vec![std::mem::take(&mut self.root)]);
        }
        self.packed_bytes += item_bytes(member);
        let mut child = &mut self.root;
        loop {
            child.len += 1;
            match unshared(&mut child.node) {
                Node::Leaf(leaf) => {
                    return leaf.insert(leaf.count_before(score, |other| other < name), member);
                }
                Node::Branch(children) => {
                    let (mut at, _) = member.among(children);
                    while !children[at].has_room_for(name) {
                        let upper = children[at].split(member);
                        children.insert(at + 1, upper);
                        (at, _) = member.among(children);
                    }
                    child = &mut children[at];
                }
            }
        }
    }

    /// For a member that is there.
    #[inline]
    pub fn remove(&mut self, member: Scored<'_>) {
        self.packed_bytes -= item_bytes(member);
        self.root.remove(member);
        self.drop_needless_levels();
    }

    /// For ranks that it has. `visit` is shown each member that goes.
    pub fn remove_ranks(&mut self, ranks: Range<usize>, mut visit: impl FnMut(Scored<'_>)) {
        let mut freed = 0;
        for member in self.walk(ranks.clone(), false) {
            freed += item_bytes(member);
            visit(member);
        }
        self.packed_bytes -= freed;
        for rank in ranks.rev() {
            self.root.remove(rank);
            self.drop_needless_levels();
        }
    }

    #[inline]
    fn drop_needless_levels(&mut self) {
        while let Node::Branch(children) = &*self.root.node
            && children.len() <= 1
        {
            self.root = children.first().cloned().unwrap_or_default();
        }
    }
}

impl Drop for Ladder {
    fn drop(&mut self) {
        if self.len() > FREED_AT_ONCE {
            let root = std::mem::take(&mut self.root).node;
            trash::discard_tree(root, |node, left| {
                if let Node::Branch(children) = node {
                    left.extend(children.into_iter().map(|it| it.node));
                }
            });
        }
    }
}

#[cfg(test)]
mod tests;
