//! The process's resource limits, and its use of memory.

use std::fs;

use anyhow::ensure;
use rlimit::Resource;

use crate::config::ByteSize;

/// glommio refuses to start below this, however privileged the process.
const LEAST_MEMLOCK: u64 = 512 << 10;
/// An executor's own ring, and glommio's rings and buffer for it and for its snapshot thread.
const MEMLOCK_PER_EXECUTOR: u64 = 640 << 10;
const CAP_IPC_LOCK: u32 = 14;

/// Raises the soft limit as far as it goes, then checks that it is enough.
pub fn require_memlock(executors: usize) -> anyhow::Result<()> {
    let limit = raise_memlock();
    let charged = if may_lock_any_amount() { 0 } else { executors as u64 * MEMLOCK_PER_EXECUTOR };
    let needed = charged.max(LEAST_MEMLOCK);
    ensure!(
        limit >= needed,
        "the locked-memory limit (memlock) is {}, and io_uring needs {}; raise it with \
         `ulimit -l 65536`, LimitMEMLOCK=64M in systemd, or `--ulimit memlock=67108864` in Docker",
        ByteSize(limit),
        ByteSize(needed),
    );
    Ok(())
}

pub(super) fn raise_memlock() -> u64 {
    raise(Resource::MEMLOCK)
}

/// Raises the soft limit on open files as far as it goes, and returns it.
pub fn raise_open_files() -> u64 {
    raise(Resource::NOFILE)
}

fn raise(resource: Resource) -> u64 {
    let Ok((soft, hard)) = resource.get() else { return 0 };
    if resource.set(hard, hard).is_ok() { hard } else { soft }
}

fn may_lock_any_amount() -> bool {
    own_status("CapEff:", 16).is_some_and(|capabilities| capabilities >> CAP_IPC_LOCK & 1 == 1)
}

/// This process's resident set, or zero without /proc.
pub fn resident_bytes() -> u64 {
    own_status("VmRSS:", 10).unwrap_or(0) << 10
}

fn own_status(label: &str, radix: u32) -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(label))?;
    u64::from_str_radix(value.split_whitespace().next()?, radix).ok()
}

pub fn open_files() -> usize {
    rlimit::Resource::NOFILE.get().map_or(usize::MAX, |(soft, _)| soft as usize)
}

/// The descriptors that threads, listeners and the metrics endpoint may need.
pub fn basic_files() -> usize {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    116 + 8 * *CORES
}
