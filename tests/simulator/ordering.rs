//! A guess at the order in which steps took effect, for the checker to try first.
//!
//! Left to itself the checker tries each read at every place where it fits, which now and then
//! takes minutes. A wrong guess cannot make a history pass: it only ever shortens intervals.

use hashbrown::HashSet;
use porcupine_rs::Operation;

use crate::meaning::{Change, Deed, Text};
use crate::model::{Action, KeyPair, State};

const MAX_DEAD_ENDS: usize = 2_000_000;

pub enum NoOrder {
    Exists,
    Found,
}

struct Search<'a> {
    /// By the time of their calls.
    steps: &'a [Operation<KeyPair>],
    taken: Vec<u64>,
    order: Vec<usize>,
    readers: Vec<(Text, usize)>,
    tried: HashSet<(Vec<u64>, State)>,
}

/// The same steps, each called no earlier than those that an order which works puts before it.
pub fn narrowed(steps: &[Operation<KeyPair>]) -> Result<Vec<Operation<KeyPair>>, NoOrder> {
    let taken = vec![0; steps.len().div_ceil(64)];
    let reads = steps.iter().enumerate();
    // Only arithmetic can bring back a string that is gone.
    let mut ops = steps.iter().flat_map(|it| it.op.ops());
    let has_sums = ops.any(|(op, _)| matches!(op.deed, Deed::Write(Change::Increment { .. })));
    let readers = reads.flat_map(|(index, it)| it.op.strings_read().map(move |text| (text, index)));
    let readers = readers.filter(|(it, _)| it.is_fresh() && (it.dashes > 0 || !has_sums)).collect();
    let mut search = Search { steps, taken, order: Vec::new(), readers, tried: HashSet::new() };
    if !search.finishes(State::default()) {
        return Err(if search.tried.len() < MAX_DEAD_ENDS {
            NoOrder::Exists
        } else {
            NoOrder::Found
        });
    }
    let (scale, mut call_time) = (steps.len() as i64 + 1, 0);
    let narrow = |&index: &usize| {
        let step = steps[index].clone();
        call_time = (call_time + 1).max(step.call_time * scale);
        let return_time = (step.return_time + 1) * scale - 1;
        assert!(call_time <= return_time);
        Operation { call_time, return_time, ..step }
    };
    Ok(search.order.iter().map(narrow).collect())
}

impl Search<'_> {
    /// The steps that no other has to precede.
    fn candidates(&self) -> Vec<usize> {
        let (mut candidates, mut first_return) = (Vec::new(), i64::MAX);
        for (word, &taken) in self.taken.iter().enumerate() {
            let mut left = !taken;
            while left != 0 {
                let index = word * 64 + left.trailing_zeros() as usize;
                let Some(step) = self.steps.get(index).filter(|it| it.call_time <= first_return)
                else {
                    return candidates;
                };
                first_return = first_return.min(step.return_time);
                candidates.push(index);
                left &= left - 1;
            }
        }
        candidates
    }

    fn take(&mut self, index: usize) {
        self.taken[index / 64] |= 1 << (index % 64);
        self.order.push(index);
    }

    fn go_back_to(&mut self, length: usize) {
        for index in self.order.drain(length..) {
            self.taken[index / 64] &= !(1 << (index % 64));
        }
    }

    fn is_waiting(&self, index: usize) -> bool {
        self.taken[index / 64] >> (index % 64) & 1 == 0
    }

    /// Whether a step replaces, or gives up writing, a string that is still to be read. No string
    /// is written twice, so nothing can follow from there.
    fn loses_unread_string(&self, index: usize, before: &State, after: &State) -> bool {
        let is_unread =
            |lost| self.readers.iter().any(|&(text, by)| text == lost && self.is_waiting(by));
        let step = &self.steps[index].op;
        if !matches!(step.action, Action::Abandon) {
            return before
                .strings()
                .any(|it| !after.strings().any(|kept| kept == it) && is_unread(it));
        }
        self.steps.iter().enumerate().any(|(other, it)| {
            it.op.positions.iter().any(|it| it.lane == step.positions[0].lane)
                && self.is_waiting(other)
                && it.op.ops().iter().any(|(op, _)| {
                    matches!(op.deed, Deed::Write(Change::Set { text, .. }) if is_unread(text))
                })
        })
    }

    fn finishes(&mut self, mut state: State) -> bool {
        let mut length = usize::MAX;
        while std::mem::replace(&mut length, self.order.len()) != self.order.len() {
            for index in self.candidates() {
                if let Some(next) = state.after_harmless(&self.steps[index].op) {
                    state = next;
                    self.take(index);
                }
            }
        }
        if length == self.steps.len() {
            return true;
        }
        if self.tried.len() >= MAX_DEAD_ENDS
            || !self.tried.insert((self.taken.clone(), state.clone()))
        {
            return false;
        }
        let mut candidates = self.candidates();
        candidates.sort_by_key(|&index| {
            let Operation { return_time, op, .. } = &self.steps[index];
            (op.fate.map_or(*return_time, |it| it.applied), op.fate.is_none(), op.fate)
        });
        // The key of the most urgent step goes first, unless something reads both.
        let positions = |index: usize| &self.steps[index].op.positions;
        let horizon = candidates.iter().map(|&it| self.steps[it].return_time).max().unwrap_or(0);
        let mut soon = self.steps.iter().enumerate().take_while(|(_, it)| it.call_time <= horizon);
        if soon.all(|(index, _)| !self.is_waiting(index) || positions(index).len() == 1) {
            let urgent = positions(candidates[0])[0].key;
            candidates.retain(|&index| positions(index)[0].key == urgent);
        }
        for index in candidates {
            let Some(next) = state.after(&self.steps[index].op) else { continue };
            self.take(index);
            if !self.loses_unread_string(index, &state, &next) && self.finishes(next) {
                return true;
            }
            self.go_back_to(length);
        }
        false
    }
}
