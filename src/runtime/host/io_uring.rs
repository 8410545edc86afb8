//! glommio panics or exits where io_uring is unusable, so ask the kernel before it does.

use std::{fs, io};

use anyhow::anyhow;
use io_uring::{IoUring, Probe};

const SYSTEM_CALLS: &str = "io_uring_setup, io_uring_enter and io_uring_register";

pub fn require_io_uring() -> anyhow::Result<()> {
    // Older kernels charge the probe's ring to locked memory.
    super::limits::raise_memlock();
    probe().map_err(|error| {
        let sysctl = fs::read_to_string("/proc/sys/kernel/io_uring_disabled").unwrap_or_default();
        anyhow!("io_uring is not available: {error}; {}", remedy(&error, sysctl.trim()))
    })
}

/// Tries each of the three calls, and the newest feature that an executor's ring needs.
fn probe() -> io::Result<()> {
    let ring: IoUring = IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(1)?;
    ring.submitter().register_probe(&mut Probe::new())?;
    ring.submit().map(drop)
}

fn remedy(error: &io::Error, disabled_sysctl: &str) -> String {
    match (error.raw_os_error().unwrap_or(0), disabled_sysctl) {
        (libc::EPERM, "1" | "2") => "turn it on with `sysctl kernel.io_uring_disabled=0`".into(),
        (libc::ENOMEM, _) => "raise the locked-memory limit with `ulimit -l 65536`".into(),
        (libc::EMFILE | libc::ENFILE, _) => "raise the open-file limit with `ulimit -n`".into(),
        (libc::EINVAL, _) => "it takes Linux 6.1 or later".into(),
        _ => format!(
            "it takes Linux 6.1 or later, and a seccomp profile that allows {SYSTEM_CALLS}. \
             Docker's default profile blocks them: pass your own with `--security-opt seccomp=FILE`"
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remedy_follows_the_cause() {
        let remedy = |errno, sysctl| remedy(&io::Error::from_raw_os_error(errno), sysctl);
        assert!(remedy(libc::EPERM, "2").contains("kernel.io_uring_disabled=0"));
        assert!(remedy(libc::EPERM, "0").contains("seccomp"));
        assert!(remedy(libc::ENOSYS, "").contains("Linux 6.1"));
        assert!(!remedy(libc::EINVAL, "0").contains("seccomp"));
        assert!(remedy(libc::ENOMEM, "0").contains("ulimit -l"));
    }
}
