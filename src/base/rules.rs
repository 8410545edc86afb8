//! The corrections to the paper, by name, so that tests can take one away and see what breaks.
//!
//! Only the `internals` feature can take a rule away. Elsewhere `holds` is the constant `true`.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// Rounds go on until a majority accepts or someone decides.
    G1,
    /// A learned command is never buffered or applied again.
    G2,
    /// Anything accepted but not learned starts an agreement.
    G3,
    /// A read passes a barrier.
    R1,
    /// A write passes a barrier before it takes its stamp.
    R2,
    /// An add counts only on the counter that it saw.
    R3,
    /// While an ordered batch is held, nothing is applied beyond a final cut.
    O1,
    /// A cut is final only once it is the highest mark in a learned set.
    O2,
    /// Only the author of the highest learned mark cuts. Anyone else claims first.
    O3,
    /// A final cut makes its parent final.
    O4,
    /// At a cut, the commuting batches come before the ordered ones.
    O5,
    /// An ordered write never defeats a plain write that is applied after it.
    O6,
    /// A commuting batch from before a fence is void after it.
    O7,
    /// A request is served ahead of a cut only if nothing held can touch it.
    HeldIsLookedAt,
    /// A write is acknowledged ahead of a cut only if nothing held can be a fence.
    AcknowledgedIsNeverVoid,
    /// AsyncLA runs enough rounds to tell f + 1 heights apart.
    A1,
    /// AsyncLA never clears what was written to it.
    A2,
    /// An answer counts only for the barriers that were started before its question.
    AnswerAfterQuestion,
    /// A vote is on disk before anyone counts it.
    SyncBeforeReply,
    /// A start replays what is on the disk, and not what the cache shows.
    ReplayTheMedium,
    /// A replica that lost its state gets it back before it votes.
    RecoveryBeforeVoting,
    /// It takes a new incarnation only once a quorum has stored the one before.
    RelayBeforeNewLife,
    /// It counts only peers that have stored its new incarnation.
    RecoveryIsStored,
    /// A barrier whose target is never learned waits for the sequence after the highest heard of.
    BarrierWaitsOneMore,
    /// What a replica said before it started again is forgotten.
    ForgetOldRun,
    /// What it said then is ignored if it arrives later.
    IgnoreOldRun,
    /// An answer counts only if it was meant for this run of the asker.
    AnswerIsForThisRun,
    /// Any restart abandons a survey.
    SurveyEndsOnRestart,
    /// A survey is answered only once the asker's learned set is on disk.
    SurveyAnswerIsSynced,
    /// And only once that set is applied.
    SurveyAnswerIsApplied,
    /// The answer names buffered commands too.
    SurveyCountsBuffered,
    /// A survey ends only once all that the answers name is learned.
    SurveyLearnsWhatIsHeld,
    /// What one survey settles becomes the horizon only with the next.
    HorizonTakesTwoSurveys,
    /// Whatever is applied after a seal is void.
    VoidAfterSeal,
    /// An era is handed over only once a majority of its heirs hold the sealed state.
    HeirsHoldTheState,
    /// Only a life that the handover names may vote in the next era without recovering.
    HeirIsNamed,
    /// A guest copies the state again when origins are retired, since no survey has asked it.
    GuestMindsRetirement,
}

#[cfg(not(feature = "internals"))]
impl Rule {
    #[inline(always)]
    pub const fn holds(self) -> bool {
        true
    }
}

#[cfg(feature = "internals")]
thread_local!(static REMOVED: std::cell::Cell<Option<Rule>> = const { std::cell::Cell::new(None) });

#[cfg(feature = "internals")]
impl Rule {
    #[inline]
    pub fn holds(self) -> bool {
        REMOVED.get() != Some(self)
    }

    /// Takes a rule away on this thread, or with `None` puts it back.
    pub fn remove(rule: Option<Self>) {
        REMOVED.set(rule);
    }
}
