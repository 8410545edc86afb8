//! One-shot lattice agreement: each participant has one input, and decides one output.
//!
//! Every output contains its participant's input and is a join of inputs, and of any two outputs
//! one contains the other. Every running participant decides, as long as no more than `f` have
//! stopped and the rest hear from one another in the end.
//!
//! | Algorithm | Round trips, at most | Choose it |
//! |---|---|---|
//! | [`AcceptReject`] | ⌊(n − 1) / 2⌋ + 2, and 2 when delays are even | by default |
//! | [`AsyncLa`] | 3·⌈log₂(f + 1)⌉ + 1 | to bound the worst case with 25 or more participants |
//!
//! Neither does any I/O, or has a clock or a thread: [`Agreement`] says how to drive them. Messages
//! may be lost, repeated and reordered. Participants may stop, but must not lie, and one that has
//! stopped must not come back, for it would have forgotten its answers.
//!
//! ```
//! use std::collections::BTreeSet;
//! use larsm::one_shot::{Agreement, AsyncLa, Members};
//!
//! let members = Members::new(3)?;
//! let mut all = Vec::new();
//! for (me, input) in ["a", "b", "c"].into_iter().enumerate() {
//!     all.push(AsyncLa::new(members, me, BTreeSet::from([input]))?);
//! }
//! while all.iter().any(|participant| participant.output().is_none()) {
//!     for from in 0..3 {
//!         while let Some((to, message)) = all[from].poll_transmit() {
//!             all[to].handle(from, message)?;
//!         }
//!     }
//! }
//! let (first, second) = (all[0].output().unwrap(), all[1].output().unwrap());
//! assert!(first.contains("a") && second.contains("b"));
//! assert!(first.is_subset(second) || second.is_subset(first));
//! # Ok::<(), larsm::one_shot::Error>(())
//! ```

mod accept_reject;
mod async_la;
mod message;
mod step;

pub use accept_reject::AcceptReject;
pub use async_la::AsyncLa;
pub use message::Message;

use crate::lattice::{Lattice, ReplicaIndex, ReplicaSet};

/// One participant in one agreement on values of `L`.
///
/// Send everything that [`poll_transmit`](Self::poll_transmit) yields after each call of `new`,
/// `handle` or `resend`. Go on doing so after there is an [`output`](Self::output), because the
/// others may still need answers.
pub trait Agreement<L: Lattice>: Sized {
    /// Starts participant `me`, counting from zero. All must be given the same `members`.
    fn new(members: Members, me: usize, input: L) -> Result<Self, Error>;

    /// Takes in a message of this agreement. One that is refused changes nothing.
    fn handle(&mut self, from: usize, message: Message<L>) -> Result<(), Error>;

    /// The next message to send, and to whom. Messages are built here, so none pile up.
    fn poll_transmit(&mut self) -> Option<(usize, Message<L>)>;

    /// Asks again those who have not answered. If messages can be lost, call it on a timer.
    fn resend(&mut self);

    /// The decision, once there is one. It never changes.
    fn output(&self) -> Option<&L>;

    /// How many times this participant has sent to all and waited for answers.
    fn round_trips(&self) -> u32;
}

/// How many take part in an agreement (`n`), and how many of them may stop (`f`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Members {
    count: usize,
    may_stop: usize,
}

impl Members {
    /// From 1 to 128 participants, of which any minority may stop.
    pub fn new(n: usize) -> Result<Self, Error> {
        Self::tolerating(n, n.saturating_sub(1) / 2)
    }

    /// As [`new`](Self::new), but only `f` may stop. With a lower `f`, [`AsyncLa`] takes fewer
    /// round trips and waits for more answers in each. [`AcceptReject`] always waits for a majority.
    pub fn tolerating(n: usize, f: usize) -> Result<Self, Error> {
        if !(1..=ReplicaSet::CAPACITY).contains(&n) {
            Err(Error::MemberCount)
        } else if f > (n - 1) / 2 {
            Err(Error::Tolerance)
        } else {
            Ok(Self { count: n, may_stop: f })
        }
    }

    fn all(self) -> ReplicaSet {
        ReplicaSet::all(self.count)
    }

    fn index(self, participant: usize) -> Result<ReplicaIndex, Error> {
        (participant < self.count)
            .then_some(ReplicaIndex(participant as u8))
            .ok_or(Error::Participant)
    }

    /// The sender's index, if this message could have come from it.
    fn admit<L>(
        self,
        me: ReplicaIndex,
        from: usize,
        message: &Message<L>,
    ) -> Result<ReplicaIndex, Error> {
        let from = self.index(from).ok().filter(|&from| from != me).ok_or(Error::Participant)?;
        let is_ours = message.members == self.code()
            && message.body.inputs().is_none_or(|inputs| inputs.are_among(self.all()));
        is_ours.then_some(from).ok_or(Error::Message)
    }

    /// Travels with each message, since participants that count differently would be unsafe.
    fn code(self) -> (u8, u8) {
        (self.count as u8, self.may_stop as u8)
    }
}

/// Why an argument or a message was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// `n` is not from 1 to 128.
    #[error("an agreement takes from 1 to 128 participants")]
    MemberCount,
    /// `f` is not below half of `n`.
    #[error("fewer than half of the participants may stop")]
    Tolerance,
    /// A participant's number is not below `n`, or a message's sender is its receiver.
    #[error("participants are numbered from 0 to n - 1, and send nothing to themselves")]
    Participant,
    /// The message is from another algorithm or other [`Members`], or is damaged.
    #[error("the message is from another algorithm or other members, or is damaged")]
    Message,
}

fn take_first(set: &mut ReplicaSet) -> Option<ReplicaIndex> {
    set.iter().next().filter(|&first| set.remove(first))
}
