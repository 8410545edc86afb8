//! A [`Dialer`] for each replica that anyone calls.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use super::dialer::Dialer;
use crate::base::lock;
use crate::membership::ReplicaId;

/// `None` is for an address whose replica is not known.
#[derive(Default)]
pub struct Dialers(Mutex<BTreeMap<Option<ReplicaId>, Arc<Dialer>>>);

impl Dialers {
    pub async fn dial(&self, id: Option<ReplicaId>, address: &str) -> io::Result<TcpStream> {
        let dialer = match lock(&self.0).entry(id) {
            Entry::Occupied(known) => Arc::clone(known.get()),
            Entry::Vacant(place) => {
                Arc::clone(place.insert(Dialer::start(id.map_or(0, |it| it.0))?.into()))
            }
        };
        dialer.dial(address).await
    }

    pub fn retain(&self, is_wanted: impl Fn(Option<ReplicaId>) -> bool) {
        lock(&self.0).retain(|&id, _| is_wanted(id));
    }
}
