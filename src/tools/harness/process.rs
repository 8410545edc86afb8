//! A child process that cannot outlive its owner.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};

pub const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Killed when it is dropped, and when this process ends in any way.
#[derive(Debug)]
pub struct Process(Child);

impl Process {
    /// Starts `command` with its output appended to the file `log`.
    pub fn spawn(mut command: Command, log: &Path) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log)?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        Self::start(command)
    }

    /// Starts `command` with whatever output it was given.
    pub fn start(mut command: Command) -> Result<Self> {
        let program = command.get_program().display().to_string();
        // Ctrl-C goes to the owner alone, which then decides when its children stop.
        command.process_group(0);
        let parent = std::process::id();
        // SAFETY: between fork and exec the closure makes two system calls and allocates nothing.
        unsafe {
            command.pre_exec(move || {
                if libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) != 0 {
                    return Err(io::Error::last_os_error());
                }
                if std::os::unix::process::parent_id() != parent {
                    return Err(io::ErrorKind::Interrupted.into());
                }
                Ok(())
            });
        }
        spawn_from_lasting_thread(command)
            .map(Self)
            .with_context(|| format!("cannot run {program}"))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&mut self, signal: libc::c_int) -> io::Result<()> {
        // Once the child is reaped its pid may name another process.
        if let Some(status) = self.exit_status() {
            return Err(io::Error::other(format!("the process has already ended ({status})")));
        }
        // SAFETY: `kill` takes no pointer.
        match unsafe { libc::kill(self.pid() as libc::pid_t, signal) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Sends SIGSTOP, and returns once every thread has stopped.
    pub fn pause(&mut self) -> io::Result<()> {
        self.signal(libc::SIGSTOP)?;
        let mut info = std::mem::MaybeUninit::<libc::siginfo_t>::zeroed();
        let events = libc::WSTOPPED | libc::WEXITED | libc::WNOWAIT;
        // SAFETY: `info` is valid for writes, and WNOWAIT leaves the reaping to `Child`.
        match unsafe { libc::waitid(libc::P_PID, self.pid(), info.as_mut_ptr(), events) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().ok().flatten()
    }

    pub fn wait_for_exit(&mut self, timeout: Duration) -> Option<ExitStatus> {
        let deadline = Instant::now() + timeout;
        while self.exit_status().is_none() && Instant::now() < deadline {
            thread::sleep(POLL_INTERVAL);
        }
        self.exit_status()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The kernel sends the parent-death signal when the *thread* that forked ends, so every fork is
/// made by one thread that never does.
fn spawn_from_lasting_thread(command: Command) -> Result<Child> {
    type Request = (Command, SyncSender<io::Result<Child>>);
    static SPAWNER: LazyLock<SyncSender<Request>> = LazyLock::new(|| {
        let (sender, requests) = mpsc::sync_channel::<Request>(0);
        thread::spawn(move || {
            for (mut command, reply) in requests {
                let _ = reply.send(command.spawn());
            }
        });
        sender
    });
    let (reply, outcome) = mpsc::sync_channel(1);
    SPAWNER.send((command, reply)).ok().context("the spawning thread is gone")?;
    Ok(outcome.recv()??)
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;
    use crate::tools::harness::PATIENCE;

    fn sleeper() -> Process {
        let mut command = Command::new("sleep");
        command.arg("600");
        Process::spawn(command, Path::new("/dev/null")).unwrap()
    }

    #[test]
    fn a_child_outlives_the_thread_that_asked_for_it() {
        let mut child = thread::spawn(sleeper).join().unwrap();
        assert_eq!(child.wait_for_exit(Duration::from_millis(100)), None);
        child.signal(libc::SIGTERM).unwrap();
        assert_eq!(child.wait_for_exit(PATIENCE).unwrap().signal(), Some(libc::SIGTERM));
        assert!(child.signal(libc::SIGTERM).is_err());
    }

    #[test]
    fn a_paused_child_is_stopped_and_a_dropped_one_is_gone() {
        let mut child = sleeper();
        let stat = format!("/proc/{}/stat", child.pid());
        child.pause().unwrap();
        assert!(std::fs::read_to_string(&stat).unwrap().contains(") T "));
        drop(child);
        assert!(!Path::new(&stat).exists());
    }
}
