//! Real `larsm` processes, as an operator meets them: secured, overloaded, restarted and watched.

mod backups;
mod certificates;
mod drivers;
mod limits;
mod monitoring;
mod overload;
mod passwords;
mod peers;
mod restarts;
mod startup;
mod support;
