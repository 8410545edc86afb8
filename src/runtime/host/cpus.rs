use std::io;

use anyhow::{Context, bail};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The CPUs that this process may run on.
pub fn allowed_cpus() -> io::Result<Vec<usize>> {
    let set = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect())
}

/// `cpu` must be one of [`allowed_cpus`].
pub fn pin_this_thread(cpu: usize) -> io::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(sched_setaffinity(None, &set)?)
}

pub fn require_cpus(wanted: &[usize]) -> anyhow::Result<()> {
    if wanted.is_empty() {
        return Ok(());
    }
    let allowed = allowed_cpus().context("cannot list this machine's CPUs; remove `cpus`")?;
    if let Some(missing) = wanted.iter().find(|cpu| !allowed.contains(cpu)) {
        bail!(
            "`cpus` names CPU {missing}, but this process may run only on {allowed:?}; \
             choose among those, or remove `cpus`"
        );
    }
    Ok(())
}
