//! The words in which clients and operators are told why a replica does not serve.

use crate::replica::{Hindrance, Phase};

pub fn describe(phase: Phase) -> &'static str {
    match phase {
        Phase::MajorityLost => {
            "too many replicas have lost their state for the rest to restore it; put back their data \
             directories, or stop all replicas and restore a backup or start them all empty"
        }
        Phase::SeedMismatch => {
            "the replicas were not all restored from the same backup; restore one backup on all"
        }
        Phase::Guest => {
            "this replica is not yet a member of the cluster; `larsm reconfigure` adds it"
        }
        Phase::Forming => {
            "this replica has no state, and waits for every member of a new cluster, or for enough \
             intact members of a running one"
        }
        Phase::Recovering => {
            "this replica is recovering its state from its peers, and does not vote until it has"
        }
        Phase::Serving => "this replica is starting",
    }
}

pub fn explain(hindrance: Hindrance) -> &'static str {
    match hindrance {
        Hindrance::Disk => "this replica's disk has not finished a write for a second",
        Hindrance::CatchingUp => "this replica is behind, and is catching up with its peers",
        Hindrance::Agreement => "no majority of replicas has voted for a second",
    }
}
