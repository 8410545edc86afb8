//! When to propose a mark. Only speed depends on this.
//!
//! The author of the highest mark goes on marking. The others claim once a held batch has waited a
//! few agreements' time, one after another, and each waits longer whenever it is overtaken, so that
//! two which hear only a third do not duel.
//!
//! A busy replica that alone has ordered commands also claims. Its cuts then share agreements, and
//! syncs, with its batches. But where a [partner](super::partner) does better, that claims from it,
//! and it claims back once the partner turns out slow. Busy or not, it claims from a marker whose
//! cuts keep coming [late](super::waits).

use super::barrier::Barriers;
use super::formation::CrashVector;
use super::log::Log;
use super::partner::Partnering;
use super::settings::Settings;
use super::waits::Waits;
use crate::agreement::cuts::{Cuts, Mark, Rank};
use crate::lattice::{CommandId, Origin, ReplicaIndex, ReplicaSet};

const PATIENCE_MS: u64 = 25;
const STAGGER_MS: u64 = 10;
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
    pub barriers: &'a Barriers,
    pub log: &'a Log,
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
    waits: Waits,
    overtaken: u32,
    forgiven_ms: u64,
    /// When a peer's ordered batch last came, or we last marked.
    alone_since_ms: u64,
    defers_until_ms: u64,
    partnering: Partnering,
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
            waits: Waits::default(),
            overtaken: 0,
            forgiven_ms: 0,
            alone_since_ms: 0,
            defers_until_ms: 0,
            partnering: Partnering::new(settings),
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

    pub fn on_own_ordering(&mut self, id: CommandId, bytes: usize, now_ms: u64) {
        self.partnering.on_ordering(id.origin.replica(), bytes);
        self.waits.on_own_batch(id, now_ms);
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
        let would_do_better = company.is_partner_outrun
            || self.waits.is_marker_slow()
            || company.is_busy && self.partnering.is_better_alone(held_ms);
        let is_alone = would_do_better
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
        let Company { me, barriers, log, now_ms, .. } = company;
        let (highest, author) = (cuts.highest_mark(), |rank: Option<Rank>| Some(rank?.id.origin));
        let is_last_learned = self.last.is_some_and(|id| cuts.learned().has(id));
        let mut took_since_ms = self.proposed_ms.take_if(|_| is_last_learned);
        self.partnering.pass_time(now_ms);
        self.waits.observe(cuts.learned(), barriers, log, now_ms);
        if highest != self.highest {
            let is_same_author = author(highest) == author(self.highest);
            if !is_same_author && author(self.highest) == Some(me) {
                self.defers_until_ms = now_ms + DEFERENCE_MS;
            }
            self.partnering.on_mark(!is_same_author);
            let held_since_ms = self.waiting_since_ms.filter(|_| is_same_author);
            let held_ms = held_since_ms.map(|it| now_ms.saturating_sub(it));
            self.waits.on_new_mark(held_ms.filter(|_| author(highest) != Some(me)), now_ms);
            took_since_ms = took_since_ms.or(held_since_ms);
            (self.highest, self.waiting_since_ms, self.has_lost_author) = (highest, None, false);
        }
        if let Some(since_ms) = took_since_ms {
            self.waits.on_mark_agreed(now_ms.saturating_sub(since_ms));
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

    fn patience_ms(&self, company: Company<'_>) -> u64 {
        let Company { me, heard, incarnations, now_ms, .. } = company;
        let agreement_ms = self.waits.agreement_ms(now_ms);
        let author = self.highest.map(|it| it.id.origin);
        let is_running =
            |it: Origin| incarnations.get(it.replica().get()) <= Some(&it.incarnation());
        let is_gone = self.has_lost_author || !author.is_some_and(is_running);
        let is_rival =
            |&it: &ReplicaIndex| it < me.replica() && Some(it) != author.map(Origin::replica);
        let stagger_ms = heard.iter().filter(is_rival).count() as u64 * (STAGGER_MS + agreement_ms);
        // Being overtaken once is no duel: it happens after every pause.
        let doublings = self.overtaken.saturating_sub(1);
        if is_gone && doublings == 0 {
            return stagger_ms;
        }
        ((PATIENCE_MS + 2 * agreement_ms) << doublings) + stagger_ms
    }
}
