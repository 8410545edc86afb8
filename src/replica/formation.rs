//! How a replica without state becomes a voter: by founding a cluster, or by recovering from one.
//!
//! It calls the roll. If every member is blank, and confirms the same list of nonces while still
//! blank, the cluster is new. If voters answer instead, it may have voted before and forgotten, so
//! it takes a new incarnation and gets back, from enough of them to overlap any majority that it
//! was part of, everything that they have learned and accepted.
//!
//! A recovery that was cut short may have told its incarnation to only some peers, and a later one
//! must not take a lower one. So the newest that it hears of is first *relayed* to a quorum, which
//! every later roll call overlaps.

use super::machine::StateMachine;
use super::message::{ArchivedPresent, Message, PerReplica, Present};
use super::{Halt, Phase, Replica};
use crate::base::rope::Rope;
use crate::base::rules::Rule;
use crate::lattice::{Incarnation, MAX_REPLICAS, ReplicaIndex, ReplicaSet};

#[derive(Clone, Copy, Default)]
pub struct Cluster {
    /// Zero until the replica belongs to one.
    pub id: u64,
    pub founders: PerReplica,
}

impl Cluster {
    pub fn founded_by(founders: PerReplica) -> Self {
        let bytes = founders.map(u64::to_le_bytes);
        Self { id: xxhash_rust::xxh3::xxh3_64(bytes.as_flattened()).max(1), founders }
    }
}

pub enum Role {
    Blank(Box<RollCall>),
    Recovering {
        is_relaying: bool,
        counted: ReplicaSet,
        stateless: ReplicaSet,
    },
    /// It votes once that is on disk.
    Member,
}

pub struct RollCall {
    /// Names this empty state: whoever has it has never voted.
    pub nonce: u64,
    pub seed: u64,
    pub may_found: bool,
    /// Answers must echo it. It changes whenever a nonce in the list does, so that a late answer
    /// cannot bring an old list back.
    challenge: u64,
    nonces: PerReplica,
    answers: [Answer; MAX_REPLICAS],
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Answer {
    #[default]
    None,
    Blank {
        nonces: PerReplica,
        seed: u64,
    },
    Lost,
    Voter {
        founders: PerReplica,
        our_incarnation: Incarnation,
    },
}

impl Role {
    pub fn blank(random: &mut fastrand::Rng, seed: u64, may_found: bool) -> Self {
        let (nonce, challenge) = (random.u64(1..), random.u64(..));
        let (nonces, answers) = Default::default();
        Self::Blank(Box::new(RollCall { nonce, seed, may_found, challenge, nonces, answers }))
    }
}

impl<M: StateMachine, T> Replica<M, T> {
    pub(super) fn is_voting(&self) -> bool {
        matches!(self.role, Role::Member) && self.has_stored_membership() && self.halt.is_none()
    }

    pub fn phase(&self) -> Phase {
        let too_many =
            |stateless: usize| self.settings.replicas - 1 - stateless < self.recovery_quorum();
        match &self.role {
            Role::Member if self.is_serving() => Phase::Serving,
            Role::Member if !self.has_machine() => Phase::Recovering,
            Role::Recovering { stateless, .. } if too_many(stateless.len()) => Phase::MajorityLost,
            Role::Member if self.origin().incarnation() == Incarnation::FIRST => Phase::Forming,
            Role::Member | Role::Recovering { .. } => Phase::Recovering,
            Role::Blank(roll) => {
                let count =
                    |is: &dyn Fn(&Answer) -> bool| roll.answers.iter().filter(|it| is(it)).count();
                let blank = count(&|it| matches!(it, Answer::Blank { .. }));
                let lost = count(&|it| *it == Answer::Lost);
                let had_data =
                    !roll.may_found || lost + count(&|it| matches!(it, Answer::Voter { .. })) > 0;
                if had_data && too_many(blank + lost) {
                    Phase::MajorityLost
                } else if had_data {
                    Phase::Recovering
                } else if count(
                    &|it| matches!(it, Answer::Blank { seed, .. } if *seed != roll.seed),
                ) > 0
                {
                    Phase::SeedMismatch
                } else {
                    Phase::Forming
                }
            }
        }
    }

    fn recovery_quorum(&self) -> usize {
        self.settings.replicas - self.settings.replicas / 2
    }

    pub(super) fn tick_roll_call(&mut self, heartbeat: bool) {
        if heartbeat {
            self.peers.iter_mut().for_each(|peer| peer.roll_is_due = true);
        }
    }

    pub(super) fn on_roll(&mut self, from: ReplicaIndex, challenge: u64) {
        self.peers[from.get()].challenge_to_answer = Some(challenge);
        self.peers[from.get()].voting = false;
        if let Role::Recovering { stateless, .. } = &mut self.role {
            stateless.insert(from);
        }
    }

    pub(super) fn on_present(
        &mut self,
        from: ReplicaIndex,
        cluster: u64,
        present: &ArchivedPresent,
    ) {
        let Role::Blank(roll) = &mut self.role else { return };
        if present.challenge != roll.challenge {
            return;
        }
        let nonces = present.nonces.map(u64::from);
        let answer = match present.standing {
            Present::BLANK => Answer::Blank { nonces, seed: present.seed.into() },
            Present::VOTER if Cluster::founded_by(nonces).id == cluster => Answer::Voter {
                founders: nonces,
                our_incarnation: Incarnation::from_bits(present.incarnation.into()),
            },
            _ => Answer::Lost,
        };
        let known = roll.nonces[from.get()];
        if matches!(answer, Answer::Blank { .. }) && known != nonces[from.get()] {
            if known != 0 {
                roll.challenge = self.random.u64(..);
                roll.answers = Default::default();
            }
            roll.nonces[from.get()] = nonces[from.get()];
            self.peers.iter_mut().for_each(|peer| peer.roll_is_due = true);
        }
        roll.answers[from.get()] = answer;
    }

    pub(super) fn transmit_roll_call(&mut self, to: ReplicaIndex, out: &mut Rope) {
        let peer = &mut self.peers[to.get()];
        let roll_is_due = std::mem::take(&mut peer.roll_is_due);
        // A member that is about to vote has no true answer yet, and is asked again.
        if let Some(challenge) = peer.challenge_to_answer.take()
            && (self.is_voting() || !matches!(self.role, Role::Member))
        {
            let (standing, nonces, seed) = match &self.role {
                Role::Blank(roll) if roll.may_found => (Present::BLANK, roll.nonces, roll.seed),
                Role::Member => (Present::VOTER, self.cluster.founders, 0),
                _ => (Present::LOST, PerReplica::default(), 0),
            };
            let incarnation = self.incarnations[to.get()].bits();
            self.transmit(
                Message::Present(&Present { challenge, standing, nonces, seed, incarnation }),
                out,
            );
        }
        if let Role::Blank(roll) = &self.role
            && roll_is_due
        {
            self.transmit(Message::Roll { challenge: roll.challenge }, out);
        }
    }

    pub(super) fn advance_role(&mut self) {
        match self.role {
            Role::Blank(_) => self.conclude_roll_call(),
            Role::Recovering { is_relaying: true, counted, .. }
                if counted.len() >= self.recovery_quorum() =>
            {
                self.start_recovery(self.origin().incarnation(), false);
            }
            Role::Recovering { is_relaying: true, .. } => {}
            // Retired origins have no payloads to fetch, so recovery always begins with a transfer.
            _ if !self.has_machine() => self.start_download(self.reachable()),
            Role::Recovering { counted, .. } if counted.len() >= self.recovery_quorum() => {
                self.become_member()
            }
            _ => {}
        }
    }

    fn conclude_roll_call(&mut self) {
        let (me, quorum) = (self.settings.me.get(), self.recovery_quorum());
        let Role::Blank(roll) = &mut self.role else { return };
        roll.nonces[me] = roll.nonce;
        let confirmation = Answer::Blank { nonces: roll.nonces, seed: roll.seed };
        if roll.may_found
            && self.settings.peers().iter().all(|it| roll.answers[it.get()] == confirmation)
        {
            let founders = roll.nonces;
            return self.join_as_founder(founders);
        }
        let voters = || {
            roll.answers.iter().filter_map(|answer| match *answer {
                Answer::Voter { founders, our_incarnation } => Some((founders, our_incarnation)),
                _ => None,
            })
        };
        let named = voters()
            .find(|&(founders, ours)| founders[me] == roll.nonce && ours == Incarnation::FIRST);
        if let Some((founders, _)) = named {
            return self.join_as_founder(founders);
        }
        let agreed = voters()
            .find(|(founders, _)| voters().filter(|(it, _)| it == founders).count() >= quorum);
        let Some((founders, _)) = agreed else { return };
        let newest = voters().map(|(_, ours)| ours).max().unwrap_or_default();
        self.cluster = Cluster::founded_by(founders);
        self.start_recovery(newest, Rule::RelayBeforeNewLife.holds());
        if !Rule::RecoveryBeforeVoting.holds() {
            self.start_recovery(newest, false);
            self.has_machine = true;
            self.become_member();
        }
    }

    fn join_as_founder(&mut self, founders: PerReplica) {
        self.cluster = Cluster::founded_by(founders);
        self.incarnations[..self.settings.replicas].fill(Incarnation::FIRST);
        self.role = Role::Member;
        self.request_sync();
        self.peers.iter_mut().for_each(|peer| peer.status_is_due = true);
    }

    fn start_recovery(&mut self, newest: Incarnation, is_relaying: bool) {
        let own = if is_relaying { newest } else { newest.next_life() };
        self.incarnations[self.settings.me.get()] = own;
        self.drop_machine();
        let (counted, stateless) = Default::default();
        self.role = Role::Recovering { is_relaying, counted, stateless };
        self.download = None;
        self.peers.iter_mut().for_each(|peer| peer.status_is_due = true);
    }

    fn become_member(&mut self) {
        self.role = Role::Member;
        self.start_log_afresh();
        self.peers.iter_mut().for_each(|peer| peer.status_is_due = true);
    }

    /// Whether our incarnation is only borrowed from an earlier run.
    pub(super) fn is_relaying(&self) -> bool {
        matches!(self.role, Role::Recovering { is_relaying: true, .. })
    }

    /// A voter whose ballot we have absorbed counts if it had our new incarnation on disk: from
    /// then on, its messages void any vote that we cast before.
    pub(super) fn count_for_recovery(&mut self, voter: ReplicaIndex, stored: Incarnation) {
        if let Role::Recovering { counted, .. } = &mut self.role
            && (stored == self.incarnations[self.settings.me.get()]
                || !Rule::RecoveryIsStored.holds())
        {
            counted.insert(voter);
        }
    }

    pub(super) fn forget_for_recovery(&mut self, replica: ReplicaIndex) {
        if let Role::Recovering { counted, .. } = &mut self.role {
            counted.remove(replica);
        }
    }

    pub(super) fn note_voting(&mut self, replica: ReplicaIndex, voting: bool) {
        if let Role::Recovering { stateless, .. } = &mut self.role {
            stateless.remove(replica);
            if !voting {
                stateless.insert(replica);
            }
        }
    }

    pub(super) fn on_superseded(&mut self, newer: Incarnation) {
        match self.role {
            Role::Recovering { .. } => self.start_recovery(newer, Rule::RelayBeforeNewLife.holds()),
            _ => self.halt = Some(Halt::Superseded),
        }
    }
}
