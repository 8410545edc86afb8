//! Real `larsm` processes, as an operator meets them: secured, overloaded, restarted and watched.

mod backups;
mod certificates;
mod dashboard;
mod digests;
mod drivers;
mod environment;
mod limits;
mod loading;
mod logs;
mod monitoring;
mod names;
mod overload;
mod passwords;
mod peers;
mod reloads;
mod restarts;
mod startup;
mod support;
