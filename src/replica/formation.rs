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
//!
//! A later era is not founded by a roll call. Its heirs are members from the start, and anyone else
//! recovers from them.

use fastrand::Rng;

use super::message::{ArchivedPresent, Message, PerReplica, Present};
use super::outbox::Outbox;
use super::seat::Lineage;
use super::settings::Settings;
use crate::base::codec::{Malformed, Put, Reader};
use crate::base::rules::Rule;
use crate::lattice::{Era, Incarnation, MAX_REPLICAS, Origin, ReplicaIndex, ReplicaSet};

/// The newest incarnation known of each replica. Answers from older ones do not count.
pub type CrashVector = [Incarnation; MAX_REPLICAS];

/// What a replica is doing, from the least ready to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// So many replicas have no state that the rest cannot restore them.
    MajorityLost,
    /// The replicas were not all restored from the same backup.
    SeedMismatch,
    /// It is not a member.
    Guest,
    /// It has no state, and waits for every member of a new cluster or enough of an old one.
    #[default]
    Forming,
    Recovering,
    Serving,
}

/// Why a replica must not go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// The cluster knows of a later run of this replica.
    Superseded,
    /// A majority belongs to another cluster than our state does.
    ForeignCluster,
    /// The cluster runs commands under a level that this program does not know.
    Outdated,
}

/// What the rest of the replica must do about a change of role.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// Store the membership.
    Founded,
    /// Drop the state, and any copy under way.
    RecoveryBegun,
    /// Start a new log.
    Recovered,
}

#[derive(Clone, Copy, Default)]
struct Cluster {
    /// Zero until the replica belongs to one.
    id: u64,
    founders: PerReplica,
}

impl Cluster {
    fn founded_by(founders: PerReplica) -> Self {
        let bytes = founders.map(u64::to_le_bytes);
        Self { id: xxhash_rust::xxh3::xxh3_64(bytes.as_flattened()).max(1), founders }
    }
}

enum Role {
    Blank(Box<RollCall>),
    Recovering {
        is_relaying: bool,
        counted: ReplicaSet,
        stateless: ReplicaSet,
    },
    /// It votes once that is on disk.
    Member,
    Guest,
}

struct RollCall {
    /// Names this empty state: whoever has it has never voted.
    nonce: u64,
    seed: u64,
    may_found: bool,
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
    fn blank(random: &mut Rng, seed: u64, may_found: bool) -> Self {
        let (nonce, challenge) = (random.u64(1..), random.u64(..));
        let (nonces, answers) = Default::default();
        Self::Blank(Box::new(RollCall { nonce, seed, may_found, challenge, nonces, answers }))
    }
}

impl RollCall {
    fn phase(&self, too_many: impl Fn(usize) -> bool) -> Phase {
        let count = |is: &dyn Fn(&Answer) -> bool| self.answers.iter().filter(|it| is(it)).count();
        let blank = count(&|it| matches!(it, Answer::Blank { .. }));
        let lost = count(&|it| *it == Answer::Lost);
        let had_data =
            !self.may_found || lost + count(&|it| matches!(it, Answer::Voter { .. })) > 0;
        if had_data && too_many(blank + lost) {
            Phase::MajorityLost
        } else if had_data {
            Phase::Recovering
        } else if count(&|it| matches!(it, Answer::Blank { seed, .. } if *seed != self.seed)) > 0 {
            Phase::SeedMismatch
        } else {
            Phase::Forming
        }
    }
}

pub struct Formation {
    settings: Settings,
    role: Role,
    cluster: Cluster,
    incarnations: CrashVector,
    halt: Option<Halt>,
    roll_is_due: ReplicaSet,
    challenges_to_answer: [Option<u64>; MAX_REPLICAS],
}

impl Formation {
    pub fn blank(settings: Settings, random: &mut Rng) -> Self {
        Self {
            settings,
            role: Role::blank(random, 0, true),
            cluster: Cluster::default(),
            incarnations: CrashVector::default(),
            halt: None,
            roll_is_due: ReplicaSet::EMPTY,
            challenges_to_answer: Default::default(),
        }
    }

    /// Takes another empty state. `seed` names the backup that it holds, if any.
    pub fn start_over(&mut self, random: &mut Rng, seed: u64, may_found: bool) {
        self.role = Role::blank(random, seed, may_found);
    }

    pub fn is_blank(&self) -> bool {
        matches!(self.role, Role::Blank(_))
    }

    /// Whether it is blank, and not known to have had state.
    pub fn may_found(&self) -> bool {
        matches!(&self.role, Role::Blank(roll) if roll.may_found)
    }

    pub fn is_seeded(&self) -> bool {
        matches!(&self.role, Role::Blank(roll) if roll.seed != 0)
    }

    pub fn become_guest(&mut self) {
        self.role = Role::Guest;
    }

    pub fn become_heir(&mut self, lineage: Lineage) {
        // No blank replica has these for its nonce, and no other era for its founders.
        let founder =
            xxhash_rust::xxh3::xxh3_64_with_seed(&self.settings.era.0.to_le_bytes(), lineage.0);
        let mut founders = PerReplica::default();
        founders[..self.settings.replicas].fill(founder);
        self.join_as_founder(founders);
    }

    pub fn is_recovering(&self) -> bool {
        matches!(self.role, Role::Recovering { .. })
    }

    /// Whether our incarnation is only borrowed from an earlier run.
    pub fn is_relaying(&self) -> bool {
        matches!(self.role, Role::Recovering { is_relaying: true, .. })
    }

    pub fn is_member(&self) -> bool {
        matches!(self.role, Role::Member)
    }

    pub fn cluster_id(&self) -> u64 {
        self.cluster.id
    }

    pub fn incarnations(&self) -> &CrashVector {
        &self.incarnations
    }

    pub fn origin(&self) -> Origin {
        let own = self.incarnations.get(self.settings.me.get());
        Origin::new(self.settings.me, own.copied().unwrap_or_default())
    }

    pub fn halted(&self) -> Option<Halt> {
        self.halt
    }

    pub fn halt(&mut self, why: Halt) {
        self.halt = Some(why);
    }

    pub fn phase(&self, is_voting: bool, has_machine: bool) -> Phase {
        let too_many =
            |stateless: usize| self.settings.replicas - 1 - stateless < self.recovery_quorum();
        match &self.role {
            Role::Guest => Phase::Guest,
            Role::Member if !has_machine => Phase::Recovering,
            Role::Member if is_voting => Phase::Serving,
            Role::Recovering { stateless, .. } if too_many(stateless.len()) => Phase::MajorityLost,
            Role::Member if self.settings.era > Era::FIRST => Phase::Recovering,
            Role::Member if self.origin().incarnation() == Incarnation::FIRST => Phase::Forming,
            Role::Member | Role::Recovering { .. } => Phase::Recovering,
            Role::Blank(roll) => roll.phase(too_many),
        }
    }

    fn recovery_quorum(&self) -> usize {
        self.settings.replicas - self.settings.replicas / 2
    }

    /// A blank replica will call the roll of these.
    pub fn call_roll(&mut self, replicas: ReplicaSet) {
        replicas.iter().for_each(|replica| self.roll_is_due.insert(replica));
    }

    pub fn on_roll(&mut self, from: ReplicaIndex, challenge: u64) {
        self.challenges_to_answer[from.get()] = Some(challenge);
        self.note_voting(from, false);
    }

    pub fn on_present(
        &mut self,
        from: ReplicaIndex,
        cluster: u64,
        present: &ArchivedPresent,
        random: &mut Rng,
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
                roll.challenge = random.u64(..);
                roll.answers = Default::default();
            }
            roll.nonces[from.get()] = nonces[from.get()];
            self.roll_is_due = self.settings.peers();
        }
        roll.answers[from.get()] = answer;
    }

    pub fn transmit(&mut self, to: ReplicaIndex, is_voting: bool, out: &mut Outbox<'_>) {
        let roll_is_due = self.roll_is_due.remove(to);
        // A member that is about to vote has no true answer yet, and is asked again.
        if let Some(challenge) = self.challenges_to_answer[to.get()].take()
            && (is_voting || !self.is_member())
        {
            let (standing, nonces, seed) = match &self.role {
                Role::Blank(roll) if roll.may_found => (Present::BLANK, roll.nonces, roll.seed),
                Role::Member => (Present::VOTER, self.cluster.founders, 0),
                _ => (Present::LOST, PerReplica::default(), 0),
            };
            let incarnation = self.incarnations[to.get()].bits();
            out.send(Message::Present(&Present { challenge, standing, nonces, seed, incarnation }));
        }
        if let Role::Blank(roll) = &self.role
            && roll_is_due
        {
            out.send(Message::Roll { challenge: roll.challenge });
        }
    }

    /// Whether a copy of the state would be of use yet.
    pub fn can_take_a_copy(&self) -> bool {
        !self.is_blank() && !self.is_relaying()
    }

    pub fn advance(&mut self, has_machine: bool) -> Option<Change> {
        match self.role {
            Role::Blank(_) => self.conclude_roll_call(),
            Role::Recovering { counted, .. } if counted.len() < self.recovery_quorum() => None,
            Role::Recovering { is_relaying: true, .. } => {
                Some(self.start_recovery(self.origin().incarnation(), false))
            }
            Role::Recovering { .. } => has_machine.then(|| self.become_member()),
            Role::Member | Role::Guest => None,
        }
    }

    fn conclude_roll_call(&mut self) -> Option<Change> {
        let (me, quorum) = (self.settings.me.get(), self.recovery_quorum());
        let Role::Blank(roll) = &mut self.role else { return None };
        roll.nonces[me] = roll.nonce;
        let confirmation = Answer::Blank { nonces: roll.nonces, seed: roll.seed };
        if roll.may_found
            && self.settings.peers().iter().all(|it| roll.answers[it.get()] == confirmation)
        {
            let founders = roll.nonces;
            return Some(self.join_as_founder(founders));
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
            return Some(self.join_as_founder(founders));
        }
        let (founders, _) = voters()
            .find(|(founders, _)| voters().filter(|(it, _)| it == founders).count() >= quorum)?;
        let newest = voters().map(|(_, ours)| ours).max().unwrap_or_default();
        self.cluster = Cluster::founded_by(founders);
        if !Rule::RecoveryBeforeVoting.holds() {
            self.start_recovery(newest, false);
            return Some(self.become_member());
        }
        Some(self.start_recovery(newest, Rule::RelayBeforeNewLife.holds()))
    }

    fn join_as_founder(&mut self, founders: PerReplica) -> Change {
        self.cluster = Cluster::founded_by(founders);
        self.incarnations[..self.settings.replicas].fill(Incarnation::FIRST);
        self.role = Role::Member;
        Change::Founded
    }

    fn start_recovery(&mut self, newest: Incarnation, is_relaying: bool) -> Change {
        let own = if is_relaying { newest } else { newest.next_life() };
        self.incarnations[self.settings.me.get()] = own;
        let (counted, stateless) = Default::default();
        self.role = Role::Recovering { is_relaying, counted, stateless };
        Change::RecoveryBegun
    }

    fn become_member(&mut self) -> Change {
        self.role = Role::Member;
        Change::Recovered
    }

    /// A voter whose ballot we have absorbed counts if it had our new incarnation on disk: from
    /// then on, its messages void any vote that we cast before.
    pub fn count_for_recovery(&mut self, voter: ReplicaIndex, stored: Incarnation) {
        if let Role::Recovering { counted, .. } = &mut self.role
            && (stored == self.incarnations[self.settings.me.get()]
                || !Rule::RecoveryIsStored.holds())
        {
            counted.insert(voter);
        }
    }

    pub fn note_voting(&mut self, replica: ReplicaIndex, voting: bool) {
        if let Role::Recovering { stateless, .. } = &mut self.role {
            stateless.remove(replica);
            if !voting {
                stateless.insert(replica);
            }
        }
    }

    pub fn on_restart_of(&mut self, peer: ReplicaIndex, newer: Incarnation) {
        self.incarnations[peer.get()] = newer;
        self.roll_is_due.remove(peer);
        if let Role::Recovering { counted, .. } = &mut self.role
            && Rule::ForgetOldRun.holds()
        {
            counted.remove(peer);
        }
    }

    /// The cluster knows of this run of ours, which is not the present one.
    pub fn on_superseded(&mut self, newer: Incarnation) -> Option<Change> {
        if self.is_recovering() {
            return Some(self.start_recovery(newer, Rule::RelayBeforeNewLife.holds()));
        }
        self.halt(Halt::Superseded);
        None
    }

    /// Its part of a state record in the log.
    pub fn put(&self, out: &mut Vec<u8>) {
        if let Role::Blank(roll) = &self.role {
            out.push(roll.may_found.into());
            out.put_u64(roll.nonce);
            return out.put_u64(roll.seed);
        }
        for replica in 0..self.settings.replicas {
            out.put_u64(self.cluster.founders[replica]);
            out.put_u64(self.incarnations[replica].bits());
        }
    }

    pub fn read_blank(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        let Role::Blank(roll) = &mut self.role else { return Err(Malformed) };
        (roll.may_found, roll.nonce, roll.seed) = (reader.u8()? != 0, reader.u64()?, reader.u64()?);
        Ok(())
    }

    pub fn read_member(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        let mut founders = PerReplica::default();
        for (founder, known) in
            founders[..self.settings.replicas].iter_mut().zip(&mut self.incarnations)
        {
            (*founder, *known) = (reader.u64()?, Incarnation::from_bits(reader.u64()?));
        }
        self.role = if self.settings.is_guest() { Role::Guest } else { Role::Member };
        self.cluster = Cluster::founded_by(founders);
        Ok(())
    }

    /// Ids that were issued but never synced must not be issued again.
    pub fn begin_next_boot(&mut self) {
        let own = &mut self.incarnations[self.settings.me.get()];
        *own = own.next_boot();
    }
}
