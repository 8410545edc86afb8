//! When to propose a mark. Only speed depends on this.
//!
//! The author of the highest mark goes on marking. The others claim once a held batch has waited a
//! few agreements' time, one after another, and each waits longer whenever it is overtaken, so that
//! two which hear only a third do not duel.
//!
//! A busy replica that alone has ordered commands also claims. Its cuts then share agreements, and
//! syncs, with its batches. But where a [partner](super::partner) does better, that claims from it,
//! and it claims back once the partner turns out slow.

use super::formation::CrashVector;
use super::partner::Partnering;
use super::settings::Settings;
use crate::agreement::cuts::{Cuts, Mark, Rank};
use crate::lattice::{CommandId, Origin, ReplicaIndex, ReplicaSet};

const PATIENCE_MS: u64 = 25;
const STAGGER_MS: u64 = 10;
const LONGEST_AGREEMENT_MS: u64 = 1000;
const MAX_DOUBLINGS: u32 = 5;
const FORGIVEN_AFTER_MS: u64 = 1000;
/// How long a replica must have been the only source of ordered batches to claim for that reason.
const ALONE_MS: u64 = 250;
/// How long it leaves the marking to one that has taken it, so that the other is forgiven in between.
const DEFERENCE_MS: u64 = 2 * FORGIVEN_AFTER_MS;

/// What the marker may know of the rest of the replica.
#[derive(Clone, Copy)]
pub struct Company<'a> {
    pub me: Origin,
    pub heard: ReplicaSet,
    pub incarnations: &'a CrashVector,
    /// Whether agreements cost it more in messages and syncs than in waiting.
    pub is_busy: bool,
    /// Whether the other voter keeps answering first.
    pub is_partner_outrun: bool,
    pub now_ms: u64,
}

pub struct Marker {
    last: Option<CommandId>,
    /// When `last` was proposed, until it is learned.
    proposed_ms: Option<u64>,
    /// We mark because we lost patience. Only then is being overtaken a sign of a duel.
    is_contending: bool,
    highest: Option<Rank>,
    /// Since when a batch has been held with no new mark arriving.
    waiting_since_ms: Option<u64>,
    /// The link to the author of `highest` has dropped since we learned that.
    has_lost_author: bool,
    agreement_ms: u64,
    overtaken: u32,
    forgiven_ms: u64,
    /// When a peer's ordered batch last came, or we last marked.
    alone_since_ms: u64,
    defers_until_ms: u64,
    partnering: Partnering,
    /// The marking was ours until a partner took it.
    has_lent: bool,
}

impl Marker {
    pub fn new(settings: &Settings) -> Self {
        Self {
            last: None,
            proposed_ms: None,
            is_contending: false,
            highest: None,
            waiting_since_ms: None,
            has_lost_author: false,
            agreement_ms: 0,
            overtaken: 0,
            forgiven_ms: 0,
            alone_since_ms: 0,
            defers_until_ms: 0,
            partnering: Partnering::new(settings),
            has_lent: false,
        }
    }

    fn author(&self) -> Option<ReplicaIndex> {
        self.highest.map(|it| it.id.origin.replica())
    }

    /// The peer to ask for votes first.
    pub fn partner(&self) -> Option<ReplicaIndex> {
        self.partnering.partner(self.author()?)
    }

    pub fn serves_a_partner(&self) -> bool {
        self.partner().is_some_and(|it| Some(it) != self.author())
    }

    pub fn on_asked(&mut self, by: ReplicaIndex) {
        if self.author() == Some(by) {
            self.partnering.on_asked_by_marker();
        }
    }

    pub fn on_link_lost(&mut self, peer: ReplicaIndex) {
        self.has_lost_author |= self.author() == Some(peer);
    }

    pub fn on_own_ordering(&mut self, me: ReplicaIndex, bytes: usize) {
        self.partnering.on_ordering(me, bytes);
    }

    pub fn on_peer_ordering(&mut self, peer: ReplicaIndex, bytes: usize, now_ms: u64) {
        self.partnering.on_ordering(peer, bytes);
        self.alone_since_ms = now_ms;
    }

    pub fn on_proposed(&mut self, id: CommandId, now_ms: u64) {
        (self.last, self.proposed_ms, self.alone_since_ms) = (Some(id), Some(now_ms), now_ms);
    }

    /// The mark to propose now. `on_proposed` must follow.
    pub fn next(&mut self, cuts: &Cuts, company: Company<'_>) -> Option<Mark> {
        self.observe(cuts, company);
        let is_due = |since_ms| company.now_ms >= since_ms + self.patience_ms(company);
        let held_ms = self.waiting_since_ms.map_or(0, |it| company.now_ms.saturating_sub(it));
        let is_alone = (company.is_busy || self.has_lent)
            && (company.is_partner_outrun || self.partnering.is_better_alone(held_ms))
            && company.now_ms >= self.defers_until_ms.max(self.alone_since_ms + ALONE_MS);
        let is_impatient = self.waiting_since_ms.is_some_and(is_due);
        let relieves = self.author().is_some_and(|it| self.partnering.should_relieve(it));
        let mark = cuts.next_mark(company.me, self.last, is_alone || is_impatient || relieves)?;
        if mark.cut.is_none() {
            self.is_contending = is_impatient;
        }
        Some(mark)
    }

    fn observe(&mut self, cuts: &Cuts, company: Company<'_>) {
        let Company { me, now_ms, .. } = company;
        let (highest, author) = (cuts.highest_mark(), |rank: Option<Rank>| Some(rank?.id.origin));
        let is_last_learned = self.last.is_some_and(|id| cuts.learned().has(id));
        let mut took_since_ms = self.proposed_ms.take_if(|_| is_last_learned);
        self.partnering.pass_time(now_ms);
        if highest != self.highest {
            let is_same_author = author(highest) == author(self.highest);
            if !is_same_author && author(self.highest) == Some(me) {
                self.defers_until_ms = now_ms + DEFERENCE_MS;
                self.has_lent = self.partnering.is_brisk_origin();
            }
            self.partnering.on_mark(!is_same_author);
            took_since_ms = took_since_ms.or(self.waiting_since_ms.filter(|_| is_same_author));
            (self.highest, self.waiting_since_ms, self.has_lost_author) = (highest, None, false);
        }
        if let Some(since_ms) = took_since_ms {
            self.on_agreement(now_ms.saturating_sub(since_ms));
        }
        if is_last_learned && author(highest) != Some(me) && std::mem::take(&mut self.is_contending)
        {
            self.overtaken = self.overtaken.min(MAX_DOUBLINGS) + 1;
            self.forgiven_ms = now_ms + FORGIVEN_AFTER_MS + 4 * self.patience_ms(company);
        } else if now_ms >= self.forgiven_ms {
            self.overtaken = 0;
        }
        self.waiting_since_ms =
            cuts.holds_ordered().then(|| self.waiting_since_ms.unwrap_or(now_ms));
    }

    /// It rises in steps, so that one long stall does not slow the next takeover.
    fn on_agreement(&mut self, took_ms: u64) {
        let most_ms = (2 * self.agreement_ms + STAGGER_MS).min(LONGEST_AGREEMENT_MS);
        self.agreement_ms = took_ms.clamp(self.agreement_ms * 7 / 8, most_ms);
    }

    fn patience_ms(&self, Company { me, heard, incarnations, .. }: Company<'_>) -> u64 {
        let author = self.highest.map(|it| it.id.origin);
        let is_running =
            |it: Origin| incarnations.get(it.replica().get()) <= Some(&it.incarnation());
        let is_gone = self.has_lost_author || !author.is_some_and(is_running);
        let is_rival =
            |&it: &ReplicaIndex| it < me.replica() && Some(it) != author.map(Origin::replica);
        let stagger_ms =
            heard.iter().filter(is_rival).count() as u64 * (STAGGER_MS + self.agreement_ms);
        // Being overtaken once is no duel: it happens after every pause.
        let doublings = self.overtaken.saturating_sub(1);
        if is_gone && doublings == 0 {
            return stagger_ms;
        }
        ((PATIENCE_MS + 2 * self.agreement_ms) << doublings) + stagger_ms
    }
}
