//! What replicas send each other: rkyv archives, which are validated and then read where they lie.

use rkyv::rancor::Failure;
use rkyv::with::InlineAsBox;
use rkyv::{Archive, Serialize};

use crate::agreement::Ballot;
use crate::base::codec::Malformed;
use crate::lattice::{Incarnation, MAX_REPLICAS, Seq, SetView};

pub type WireWord = rkyv::Archived<u64>;
pub type PerReplica = [u64; MAX_REPLICAS];

#[derive(Archive, Serialize)]
pub struct Envelope<'a> {
    /// Zero from a replica that belongs to no cluster yet.
    pub cluster: u64,
    pub message: Message<'a>,
}

#[derive(Archive, Serialize)]
pub enum Message<'a> {
    Status(#[rkyv(with = InlineAsBox)] &'a Status<'a>),
    Payload {
        origin: u64,
        counter: u64,
        #[rkyv(with = InlineAsBox)]
        batch: &'a [u8],
    },
    /// Asks for the payloads in `want` that are not in `have`.
    Fetch {
        #[rkyv(with = InlineAsBox)]
        want: &'a [u64],
        #[rkyv(with = InlineAsBox)]
        have: &'a [u64],
    },
    /// Follows the payloads that answer a fetch. `gone`: the next one is no longer kept.
    Fetched {
        gone: bool,
    },
    Pull {
        transfer: u64,
        index: u64,
    },
    /// Part of a state transfer. `bytes` is empty in the last.
    Chunk {
        transfer: u64,
        /// A repeated first pull can start another, whose chunks must not be joined to these.
        snapshot: u64,
        index: u64,
        last: bool,
        #[rkyv(with = InlineAsBox)]
        bytes: &'a [u8],
    },
    /// From a replica without state, which must find out whether a cluster exists.
    Roll {
        challenge: u64,
    },
    Present(#[rkyv(with = InlineAsBox)] &'a Present),
    /// The start or the middle of a large chunk, numbered like one. A `Chunk` brings the end.
    Piece {
        transfer: u64,
        snapshot: u64,
        index: u64,
        #[rkyv(with = InlineAsBox)]
        bytes: &'a [u8],
    },
}

/// Where the sender stands, with every question and answer that it has for the receiver.
/// Among the ids of questions and answers, zero means none.
#[derive(Archive, Serialize)]
pub struct Status<'a> {
    /// The crash vector: the newest incarnation known of each replica.
    pub incarnations: PerReplica,
    /// The receiver's incarnation, as the sender has it on disk.
    pub stored_incarnation: u64,
    /// Otherwise the ballot and the answers mean nothing.
    pub voting: bool,
    pub seq: u64,
    pub stored_seq: u64,
    #[rkyv(with = InlineAsBox)]
    pub learned: &'a [u64],
    #[rkyv(with = InlineAsBox)]
    pub accepted: &'a [u64],
    #[rkyv(with = InlineAsBox)]
    pub vote: &'a [u64],
    pub has_vote: bool,
    pub wants_vote: bool,
    pub barrier: u64,
    pub barrier_answered: u64,
    pub clock_ms: u64,
    /// See `Clocks::learned_ms`.
    pub learned_ms: u64,
    /// The highest level of commands that the sender knows.
    pub level: u32,
    /// Its latest digest and the latest that a majority shares, each as a count of cuts and a value.
    pub digests: [[u64; 2]; 2],
    pub survey: u64,
    pub survey_answered: u64,
    /// With a survey's answer: commands to be proposed, beyond `accepted`.
    #[rkyv(with = InlineAsBox)]
    pub buffered: &'a [u64],
}

#[derive(Archive, Serialize)]
pub struct Present {
    pub challenge: u64,
    pub standing: u8,
    /// From a blank replica, the nonces that it has collected; from a voter, the founders'.
    pub nonces: PerReplica,
    pub seed: u64,
    /// The asker's newest incarnation, as far as the sender knows.
    pub incarnation: u64,
}

impl Present {
    pub const BLANK: u8 = 0;
    pub const LOST: u8 = 1;
    pub const VOTER: u8 = 2;
}

impl ArchivedStatus<'_> {
    pub fn stored_incarnation(&self) -> Incarnation {
        Incarnation::from_bits(self.stored_incarnation.into())
    }

    pub fn ballot(&self) -> Result<Ballot<'_, WireWord>, Malformed> {
        let ballot = Ballot {
            seq: Seq(self.seq.into()),
            learned: SetView::parse(&self.learned)?,
            accepted: SetView::parse(&self.accepted)?,
            vote: self.has_vote.then(|| SetView::parse(&self.vote)).transpose()?,
            wants_vote: self.wants_vote,
        };
        // Holding the payloads of `accepted` must be enough for the whole ballot.
        let nested = ballot.accepted.contains(ballot.learned)
            && ballot.vote.is_none_or(|vote| ballot.accepted.contains(vote));
        if nested { Ok(ballot) } else { Err(Malformed) }
    }
}

pub fn access(body: &[u8]) -> Result<&ArchivedEnvelope<'_>, Malformed> {
    rkyv::api::low::access::<ArchivedEnvelope<'_>, Failure>(body).map_err(|_| Malformed)
}
