//! Reading ahead what several lookups will read, a level at a time, so that their cache misses overlap.

use std::hint::black_box;

use super::{Node, Tree, child_for, count_before};

pub fn prefetch<const MOST: usize>(lookups: [Option<(&Tree, &[u8])>; MOST]) {
    let mut paths = lookups.map(|it| it.map(|(tree, name)| (tree.hash(name), &*tree.root.node)));
    let mut has_moved = true;
    while std::mem::take(&mut has_moved) {
        for (_, node) in paths.iter().flatten() {
            black_box(matches!(node, Node::Leaf(_)));
        }
        for (hash, node) in paths.iter_mut().flatten() {
            if let Node::Branch(children) = node {
                (*node, has_moved) = (&children[child_for(children, *hash)].node, true);
            }
        }
    }
    let leaves = || {
        paths.iter().flatten().filter_map(|&(hash, node)| match node {
            Node::Leaf(leaf) => Some((hash, leaf)),
            Node::Branch(_) => None,
        })
    };
    for (_, leaf) in leaves() {
        leaf.slots.iter().step_by(8).for_each(|slot| _ = black_box(slot.hash));
    }
    for (hash, leaf) in leaves() {
        let slot = leaf.slots.get(count_before(&leaf.slots, |it| it.hash < hash));
        slot.into_iter().for_each(|it| leaf.pack.touch(it.offset as usize));
    }
}
