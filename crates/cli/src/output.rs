//! Standard output holds text for people or one JSON value, never both.

use std::io::{Write, stderr, stdout};

use anyhow::Result;
use serde_json::Value;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub json: bool,
}

impl Output {
    /// The command's answer.
    pub(crate) fn result(
        self,
        json: impl FnOnce() -> Value,
        text: impl FnOnce() -> String,
    ) -> Result<()> {
        let answer = if self.json { format!("{:#}", json()) } else { text() };
        Ok(writeln!(stdout(), "{}", answer.trim_end())?)
    }

    /// A line on the way there, which goes to standard error beside JSON.
    pub(crate) fn progress(self, line: impl std::fmt::Display) -> Result<()> {
        Ok(if self.json { writeln!(stderr(), "{line}") } else { writeln!(stdout(), "{line}") }?)
    }
}
