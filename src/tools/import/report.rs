//! What an import tells its user: progress on stderr, and findings on stdout.

use std::fmt::Display;
use std::io::{self, Write};

use crate::tools::terminal::{Progress, grouped};

const LONGEST_NAME: usize = 200;

pub struct Report {
    progress: Progress,
    stage: &'static str,
    done: u64,
    total: u64,
}

impl Report {
    pub fn new() -> Self {
        Self { progress: Progress::start(), stage: "", done: 0, total: 0 }
    }

    pub fn begin(&mut self, stage: &'static str, total: u64) {
        (self.stage, self.done, self.total) = (stage, 0, total);
    }

    pub fn advance(&mut self, keys: usize) {
        self.done += keys as u64;
        self.show(String::new);
    }

    pub fn within(&mut self, key: &[u8], elements: u64) {
        self.show(|| format!(", at element {} of {}", grouped(elements), quoted(key)));
    }

    fn show(&mut self, detail: impl FnOnce() -> String) {
        let Self { progress, stage, done, total } = self;
        let total = *total.max(done);
        progress.update(|_| format!("{stage}: {} of {}{}", grouped(*done), keys(total), detail()));
    }

    pub fn say(&mut self, line: impl Display) {
        // Dropping the old one wipes its line.
        self.progress = Progress::start();
        // The exit status still counts when nobody reads the report.
        let _ = writeln!(io::stdout(), "{line}");
    }
}

pub fn keys(count: u64) -> String {
    format!("{} key{}", grouped(count), if count == 1 { "" } else { "s" })
}

pub fn quoted(name: &[u8]) -> String {
    let (shown, rest) = name.split_at(name.len().min(LONGEST_NAME));
    format!("\"{}\"{}", shown.escape_ascii(), if rest.is_empty() { "" } else { "..." })
}
