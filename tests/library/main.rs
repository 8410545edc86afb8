//! The public library: one-shot agreement, the machine checker, and replicas of a user's machine.

mod bad_messages;
mod checker;
mod cluster;
mod exhaustive;
mod machines;
mod network;
mod ordered;
mod replicas;
mod resharding;
mod schedules;
mod tickets;
