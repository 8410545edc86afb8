//! Where the frames for one peer go.

use super::Counters;
use super::frames;
use super::message::{Envelope, Message};
use super::payloads::Payload;
use crate::base::rope::Rope;
use crate::lattice::CommandId;

pub struct Outbox<'a> {
    cluster: u64,
    rope: &'a mut Rope,
    payloads: u64,
    fetches: u64,
}

impl<'a> Outbox<'a> {
    pub fn new(cluster: u64, rope: &'a mut Rope) -> Self {
        Self { cluster, rope, payloads: 0, fetches: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.rope.len()
    }

    pub fn send(&mut self, message: Message<'_>) {
        self.fetches += u64::from(matches!(message, Message::Fetch { .. }));
        frames::write(&Envelope { cluster: self.cluster, message }, &mut self.rope.own);
    }

    pub fn send_payload(&mut self, id: CommandId, payload: &Payload) {
        self.payloads += 1;
        frames::write_payload(self.cluster, id, payload, self.rope);
    }

    pub fn count_into(&self, counters: &mut Counters) {
        counters.payloads_sent += self.payloads;
        counters.fetches += self.fetches;
    }
}
