//! Clusters of real processes on loopback, through faults of processes and of files.

mod availability;
mod backup;
mod damage;
mod databases;
mod dev;
mod directories;
mod fences;
mod fixtures;
mod forming;
mod in_flight;
mod load;
mod marking;
mod new_fixtures;
mod reconfiguring;
mod recovery;
mod sample;
mod structures;
mod support;
mod upgrade;
