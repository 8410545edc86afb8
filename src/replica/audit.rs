//! Comparing the digests of what ordered commands wrote, to find a replica whose results differ.
//!
//! Each replica tells its peers its latest digest, and the latest that it has seen a majority share.
//! One that differs from such a *confirmed* digest is in the minority, so no majority can ever
//! conclude that of itself.

use super::learner::Learner;
use super::machine::StateMachine;
use super::peers::ByReplica;
use super::settings::Settings;
use super::turn::Digest;
use crate::lattice::{MAX_REPLICAS, ReplicaIndex, ReplicaSet};

#[derive(Default)]
struct Claims {
    /// Each stays until we have got as far, or a peer that is ahead would never be compared.
    latest: Option<Digest>,
    confirmed: Option<Digest>,
    /// The last of its digests that was ours too.
    shared: Digest,
    differs: bool,
}

pub struct Audit {
    settings: Settings,
    claims: ByReplica<Claims>,
    confirmed: Digest,
}

impl Audit {
    pub fn new(settings: Settings) -> Self {
        Self { settings, claims: ByReplica::new(&settings), confirmed: Digest::default() }
    }

    pub fn confirmed(&self) -> Digest {
        self.confirmed
    }

    /// The peers whose digest was not ours when last compared.
    pub fn differing(&self) -> ReplicaSet {
        self.claims.those(|it| it.differs)
    }

    pub fn hear(&mut self, from: ReplicaIndex, latest: Digest, confirmed: Digest) {
        let claims = &mut self.claims[from];
        claims.latest = claims.latest.or(Some(latest).filter(|it| it.cuts > 0));
        claims.confirmed = claims.confirmed.or(Some(confirmed).filter(|it| it.cuts > 0));
    }

    /// Compares what can be compared by now, and says whether we differ from a majority.
    #[must_use]
    pub fn is_outvoted<M: StateMachine>(&mut self, learner: &Learner<M>) -> bool {
        let is_reached = |it: &mut Digest| it.cuts <= learner.standing.digest.cuts;
        let (mut is_outvoted, mut shared) = (false, [Digest::default(); MAX_REPLICAS]);
        for peer in self.settings.peers().iter() {
            let claims = &mut self.claims[peer];
            if let Some(theirs) = claims.latest.take_if(is_reached)
                && let Some(agrees) = learner.agrees_with(theirs)
            {
                if agrees {
                    claims.shared = theirs;
                } else if !claims.differs {
                    let (peer_index, cuts) = (peer.0, theirs.cuts);
                    tracing::error!(
                        peer_index,
                        cuts,
                        "a peer's ordered commands gave other results"
                    );
                }
                claims.differs = !agrees;
            }
            let confirmed = claims.confirmed.take_if(is_reached);
            is_outvoted |= confirmed.and_then(|it| learner.agrees_with(it)) == Some(false);
            shared[peer.get()] = claims.shared;
        }
        shared[self.settings.me.get()] = learner.standing.digest;
        shared.sort_unstable_by(|a, b| b.cmp(a));
        self.confirmed = shared[self.settings.replicas / 2];
        is_outvoted
    }
}
