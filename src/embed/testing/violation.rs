//! What the check reports.

use std::fmt::{self, Debug};

use super::history::History;

/// A rule that a machine broke, and the history that shows it.
#[derive(Clone, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub(super) String);

impl Violation {
    pub(super) fn new(rule: &str, history: &History, detail: fmt::Arguments<'_>) -> Self {
        Self(format!("{rule}\n{history}{detail}"))
    }
}

/// As `Display`, so that `unwrap` prints it line by line.
impl Debug for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
