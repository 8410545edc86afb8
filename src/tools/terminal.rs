//! What the subcommands share: usage errors, durations as flags, progress, figures and Ctrl-C.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGINT, SIGTERM};

const LONGEST: Duration = Duration::from_secs(24 * 3600);

/// A bad flag or config, which exits with status 2 where other failures exit with 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// Parses `250ms`, `1.5s`, `10m` or `2h`. A bare number is in seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale = match unit {
        "ms" => Some(0.001),
        "s" | "" => Some(1.0),
        "m" => Some(60.0),
        "h" => Some(3600.0),
        _ => None,
    };
    let seconds = number.parse::<f64>().ok().zip(scale).map(|(number, scale)| number * scale);
    let parsed = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    parsed
        .filter(|&parsed| parsed <= LONGEST)
        .ok_or_else(|| "expected a duration of at most 24h, such as 250ms, 30s or 10m".to_owned())
}

pub fn nonzero_duration(text: &str) -> Result<Duration, String> {
    let parsed = duration(text)?;
    if parsed < Duration::from_millis(1) {
        return Err("expected at least 1ms".to_owned());
    }
    Ok(parsed)
}

/// Writes a count with commas between its thousands.
pub fn grouped(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

/// A flag that the first Ctrl-C or SIGTERM raises. The second ends the process.
pub fn interrupt_flag() -> io::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, flag.clone())?;
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

/// A status line on stderr: redrawn in place on a terminal, and printed now and then elsewhere.
pub struct Progress {
    live: bool,
    shown: Instant,
}

impl Progress {
    pub fn start() -> Self {
        Self { live: io::stderr().is_terminal(), shown: Instant::now() }
    }

    /// Calls `line` only when it is time to show one, with the time since the last.
    pub fn update(&mut self, line: impl FnOnce(Duration) -> String) {
        let since = self.shown.elapsed();
        if since >= Duration::from_millis(if self.live { 500 } else { 10_000 }) {
            self.shown = Instant::now();
            let (before, after) = if self.live { ("\r\x1b[K", "") } else { ("", "\n") };
            let _ = write!(io::stderr(), "{before}{}{after}", line(since));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.live {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_a_unit_and_stay_in_range() {
        for (text, millis) in [("250ms", 250), ("1.5s", 1500), ("2", 2000), ("10m", 600_000)] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)));
        }
        for text in ["", "s", "-1s", "5x", "25h", "inf", "1e99", "1é"] {
            assert!(duration(text).is_err(), "{text}");
        }
        assert!(nonzero_duration("0").is_err());
    }

    #[test]
    fn thousands_are_grouped() {
        assert_eq!([999, 1000, 12_034_005].map(grouped), ["999", "1,000", "12,034,005"]);
    }
}
