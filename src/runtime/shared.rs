//! What the threads of one replica have in common.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use super::access::CurrentAccess;
use super::complaints::Complaints;
use super::dialers::Dialers;
use super::driver::Chosen;
use super::latest::Latest;
use super::mail::{Done, ExecutorMail, ReplyTo, Requester, Submission};
use super::mailbox::Mailbox;
use super::preamble::Permit;
use super::service::Service;
use super::station::{Layout, Outlook, Station};
use super::stats::{Seating, Stats};
use super::tenancy::{Removed, Rivalry, Tenancy, entropy};
use crate::base::lock;
use crate::config::{Config, MAX_SHARDS, ReplicaConfig};
use crate::lattice::ShardId;
use crate::membership::ReplicaId;
use crate::replica::Failure;
use crate::storage::DataDir;

pub struct Shared<S: Service> {
    pub service: S,
    /// As it was at the start. `access` and `station` have what may have changed since.
    pub config: Config,
    pub own: ReplicaConfig,
    /// Tells this process from an earlier one with the same id.
    pub boot: u64,
    pub io: Chosen,
    pub access: CurrentAccess,
    pub station: Latest<Station<S>>,
    pub(super) data_dir: Option<DataDir>,
    pub stats: Arc<Stats>,
    /// For each that could own shards, whether or not it runs, and then for a stand-in for each.
    pub(super) executors: Vec<Mailbox<ExecutorMail<S::Machine>>>,
    /// Callers on the peer port go to the steward first.
    pub(super) steward: Mailbox<(TcpStream, Permit)>,
    pub(super) dialers: Dialers,
    pub(super) complaints: Complaints,
    pub(super) uses_stand_ins: Mutex<bool>,
    stopping: AtomicBool,
    pub(super) failure: OnceLock<anyhow::Error>,
}

impl<S: Service> Shared<S> {
    pub(super) fn new(
        config: Config,
        own: ReplicaConfig,
        Tenancy { data_dir, record }: Tenancy,
        service: S,
        io: Chosen,
        access: CurrentAccess,
    ) -> Self {
        let disk = data_dir.as_ref().map(|dir| Arc::clone(dir.allowance()));
        let threads = 2 * own.executors(MAX_SHARDS).len();
        let executors = own.executors(record.roster.shape.shards).len();
        let (layout, seating) =
            (Layout::new(&record, executors, 0, &service), Seating::of(&record));
        let outlook =
            Outlook { acquaintances: record.roster.shape.members.clone(), ..Outlook::default() };
        Self {
            service,
            boot: entropy(),
            io,
            access,
            data_dir,
            stats: Arc::new(Stats::new(&config, Arc::clone(&seating), threads, disk)),
            station: Latest::new(Station { record, layout, seating, is_stored: true, outlook }),
            executors: (0..threads).map(|_| Mailbox::default()).collect(),
            steward: Mailbox::default(),
            dialers: Dialers::default(),
            complaints: Complaints::default(),
            uses_stand_ins: Mutex::new(false),
            stopping: AtomicBool::new(false),
            failure: OnceLock::new(),
            config,
            own,
        }
    }

    pub(super) fn first_stand_in(&self) -> usize {
        self.executors.len() / 2
    }

    /// The config wins, since a replica can move without a change to the others.
    pub(super) fn address_of(&self, id: ReplicaId) -> Option<String> {
        self.access.get().peers.get(&id).cloned().or_else(|| {
            let station = self.station.get();
            let mut known = station.outlook.acquaintances.iter();
            known.find(|it| it.id == id && !it.peer.is_empty()).map(|it| it.peer.clone())
        })
    }

    /// Gives clients with consecutive numbers to the executors in turn.
    pub fn admit(&self, number: usize, socket: TcpStream) {
        // Held over the send, so that no client comes to a stand-in that was told to expect none.
        let uses_stand_ins = lock(&self.uses_stand_ins);
        let first = if *uses_stand_ins { self.first_stand_in() } else { 0 };
        let executor = first + number % self.station.get().layout.executors;
        self.executors[executor].send(ExecutorMail::Client(socket));
    }

    #[inline]
    pub(super) fn post(&self, layout: &Layout<S>, shard: ShardId, mail: Submission<S::Machine>) {
        layout.mailboxes[shard.get()]
            .send_or(mail, |it| self.turn_away(shard, it, Failure::Resharded));
    }

    /// For an operation that its shard will not take. A connection routes its own.
    #[cold]
    pub(super) fn turn_away(&self, shard: ShardId, mail: Submission<S::Machine>, failure: Failure) {
        let Submission { request, reply_to, arrived } = mail;
        match reply_to {
            _ if self.is_stopping() => {}
            ReplyTo::Connection { executor, slot } => {
                let done = Done { shard, request, failure: Some(failure), took: Duration::ZERO };
                self.executors[executor].send(ExecutorMail::Done(slot, done));
            }
            ReplyTo::Library(Requester { key_slot, .. }) if failure == Failure::Resharded => {
                let layout = &self.station.get().layout;
                let shard = ShardId::of_slot(key_slot, layout.shards());
                self.post(layout, shard, Submission { request, reply_to, arrived });
            }
            ReplyTo::Library(requester) => requester.answer(request, Err(failure)),
        }
    }

    pub(super) fn change_station(&self, change: impl FnOnce(&mut Station<S>)) {
        let before = self.station.get();
        self.station.update(change);
        let after = self.station.get();
        self.stats.seat(&after.seating, after.outlook.is_leaving);
        before.layout.mailboxes.iter().for_each(Mailbox::wake);
        self.executors.iter().for_each(Mailbox::wake);
    }

    pub(super) fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.station.get().layout.mailboxes.iter().for_each(Mailbox::wake);
        self.executors.iter().for_each(Mailbox::wake);
        self.steward.wake();
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// One shard's failure stops them all, or the replica would seem healthy.
    pub(super) fn fail(&self, error: anyhow::Error) {
        self.failure.get_or_init(|| error);
        self.stop();
    }

    pub(super) fn failure(&self) -> Option<anyhow::Error> {
        self.failure.get().map(|error| {
            match (error.downcast_ref::<Removed>(), error.downcast_ref::<Rivalry>()) {
                (Some(&removed), _) => removed.into(),
                (_, Some(&rivalry)) => rivalry.into(),
                _ => anyhow::anyhow!("{error:#}"),
            }
        })
    }
}
