//! Changing a cluster's members and shard count, with no I/O, clock or thread.
//!
//! Each replica has a [`Steward`]. Stewards tell each other how they stand, but decide nothing among
//! themselves: every step is a decree in the first shard's docket, which that shard's agreement orders.
//!
//! 1. The *goal* is recorded. Newcomers follow every shard as guests.
//! 2. Once they are ready, the first shard is sealed, and then the others.
//! 3. Once a majority of the goal's members hold the sealed state, the *handover* names their lives.
//! 4. Whoever hears of that records the next era, and has its shards enter it.

mod assessment;
mod record;
mod report;
mod roster;
mod steward;

pub use assessment::{Assessment, Survey};
pub use record::{Folder, Record, Role};
pub use report::{Means, Report, Request};
pub use roster::{Life, Member, ReplicaId, Roster, Shape, listed};
#[cfg(feature = "internals")]
pub use steward::Patience;
pub use steward::{HEARTBEAT_MS, Steward};
