//! Logs on stderr, one line for each event.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal, Write};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{Config, LogFormat};
use crate::runtime::host::stderr;

/// Call it once. From then on no thread that logs waits for stderr.
pub fn init(config: &Config) -> io::Result<()> {
    stderr::start()?;
    // The usual hook would wait for a full pipe, and the abort that follows would never come.
    std::panic::set_hook(Box::new(|panic| {
        let trace =
            Some(Backtrace::capture()).filter(|it| it.status() == BacktraceStatus::Captured);
        let trace = trace.map(|it| it.to_string()).unwrap_or_default();
        let thread = std::thread::current();
        stderr::send_last(format!("thread '{}' {panic}\n{trace}", thread.name().unwrap_or("?")));
    }));
    let colours = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(|| OneLine(stderr::send))
        .with_target(false)
        // Reporting a closed stderr on stderr would panic.
        .log_internal_errors(false);
    let layer = match config.log_format {
        LogFormat::Text => layer.with_ansi(colours).boxed(),
        LogFormat::Json => layer.with_ansi(false).json().flatten_event(true).boxed(),
    };
    let filter = Targets::new()
        .with_default(Level::ERROR)
        .with_target(env!("CARGO_CRATE_NAME"), config.log_level);
    let _ = tracing_subscriber::registry().with(layer).with(filter).try_init();
    Ok(())
}

/// Escapes the line breaks inside an event, so that no text from outside can forge another.
/// The formatter hands over each event in a single write.
struct OneLine<F>(F);

impl<F: FnMut(Vec<u8>)> Write for OneLine<F> {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let mut line = Vec::with_capacity(event.len());
        for &byte in event.strip_suffix(b"\n").unwrap_or(event) {
            match byte {
                b'\n' | b'\r' => line.extend(byte.escape_ascii()),
                _ => line.push(byte),
            }
        }
        line.push(b'\n');
        self.0(line);
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_stays_on_one_line() {
        let mut lines = Vec::new();
        let mut log = OneLine(|line| lines.push(line));
        log.write_all(b"WARN name=a\r\nINFO forged\n").unwrap();
        assert_eq!(lines, [b"WARN name=a\\r\\nINFO forged\n"]);
    }
}
