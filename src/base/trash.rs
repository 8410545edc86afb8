//! Freeing large structures a little at a time, so that deleting one holds up nobody.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// Each step frees a small part.
type Pieces = Box<dyn Iterator<Item = ()>>;

// Absent on a thread that never empties it. It holds only what was data a moment ago, and a turn
// frees faster than it can delete.
thread_local!(static TRASH: RefCell<Option<Vec<Pieces>>> = const { RefCell::new(None) });

/// Drops the pieces one by one, later if this thread calls [`empty_some`], and otherwise now.
pub fn discard<T: 'static>(pieces: impl IntoIterator<Item = T, IntoIter: 'static>) {
    let mut pieces = Some(pieces.into_iter());
    let _ = TRASH.try_with(|trash| {
        if let Some(trash) = &mut *trash.borrow_mut() {
            trash.extend(pieces.take().map(|it| Box::new(it.map(drop)) as Pieces));
        }
    });
}

/// Frees a tree node by node, but for the parts that something else shares. `open` adds a node's
/// children to those that are left.
pub fn discard_tree<N: 'static>(root: Rc<N>, open: fn(N, &mut Vec<Rc<N>>)) {
    let mut left = vec![root];
    discard(std::iter::from_fn(move || {
        Rc::into_inner(left.pop()?).into_iter().for_each(|node| open(node, &mut left));
        Some(())
    }));
}

/// Frees for about this long, and says whether anything is left.
pub fn empty_some(budget: Duration) -> bool {
    let take = || TRASH.with_borrow_mut(|trash| trash.get_or_insert_default().pop());
    let mut deadline = None;
    while let Some(mut pieces) = take() {
        let deadline = *deadline.get_or_insert_with(|| Instant::now() + budget);
        // A piece may itself discard more.
        if pieces.any(|()| Instant::now() >= deadline) {
            TRASH.with_borrow_mut(|trash| trash.get_or_insert_default().push(pieces));
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_empties_it_frees_step_by_step_and_any_other_at_once() {
        let shared = Rc::new(());
        discard(vec![Rc::clone(&shared); 3]);
        assert_eq!(Rc::strong_count(&shared), 1);

        assert!(!empty_some(Duration::ZERO));
        discard(vec![Rc::clone(&shared); 3]);
        for left in [3, 2, 1] {
            assert_eq!(Rc::strong_count(&shared), 1 + left);
            assert!(empty_some(Duration::ZERO));
        }
        assert!(!empty_some(Duration::ZERO));
    }
}
