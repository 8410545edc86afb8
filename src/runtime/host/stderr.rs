//! Lines for stderr, written by a thread of their own, so that a reader who stalls holds up nobody.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

const QUEUED_BYTES: usize = 256 << 10;
/// How long an exit waits for the reader.
const FLUSH_DEADLINE: Duration = Duration::from_secs(2);

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// Includes the line that is being written.
    bytes: usize,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: VecDeque::new(), bytes: 0 });
static FILLED: Condvar = Condvar::new();
static EMPTIED: Condvar = Condvar::new();
static STARTED: AtomicBool = AtomicBool::new(false);
static DROPPED: AtomicU64 = AtomicU64::new(0);

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts the thread, once.
pub fn start() -> io::Result<()> {
    if !STARTED.load(Relaxed) {
        std::thread::Builder::new().name("log".to_owned()).spawn(write_lines)?;
        STARTED.store(true, Relaxed);
    }
    Ok(())
}

/// Drops the line if too much is waiting.
pub fn send(line: Vec<u8>) {
    push(line, QUEUED_BYTES);
}

/// Writes why the process is about to end, after what is waiting.
pub fn send_last(line: String) {
    if STARTED.load(Relaxed) {
        push(line.into_bytes(), usize::MAX);
        flush();
    } else {
        let _ = write_all(line.as_bytes());
    }
}

/// Waits until everything is written, but not for long.
pub fn flush() {
    drop(EMPTIED.wait_timeout_while(queue(), FLUSH_DEADLINE, |queue| queue.bytes > 0));
}

/// The lines that found the queue full, or that stderr refused.
pub fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

fn push(line: Vec<u8>, limit: usize) {
    let mut queue = queue();
    if queue.bytes >= limit {
        DROPPED.fetch_add(1, Relaxed);
        return;
    }
    queue.bytes += line.len();
    queue.lines.push_back(line);
    drop(queue);
    FILLED.notify_one();
}

fn write_lines() {
    let mut reported = 0;
    loop {
        let filled = FILLED.wait_while(queue(), |queue| queue.lines.is_empty());
        let line = filled.unwrap_or_else(PoisonError::into_inner).lines.pop_front();
        let line = line.unwrap_or_default();
        if write_all(&line).is_err() {
            DROPPED.fetch_add(1, Relaxed);
        } else if dropped_lines() > reported && queue().lines.is_empty() {
            let lines = dropped_lines() - reported;
            reported += lines;
            // An error, so that no `log_level` hides the gap.
            tracing::error!(lines, "log lines were dropped, because stderr did not take them");
        }
        queue().bytes -= line.len();
        EMPTIED.notify_all();
    }
}

/// Takes no lock, so a write that never returns leaves none held.
fn write_all(mut bytes: &[u8]) -> io::Result<()> {
    let stderr = io::stderr();
    while !bytes.is_empty() {
        match rustix::io::write(&stderr, bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => bytes = &bytes[count..],
            Err(Errno::INTR) => {}
            // Whoever shares the pipe may have made it non-blocking.
            Err(Errno::AGAIN) => _ = poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
