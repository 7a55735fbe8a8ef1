//! Prints a command's answer. Standard output holds either text for people or one JSON value.

use std::io::{Write, stderr, stdout};

use anyhow::Result;
use serde_json::Value;
use sidestep_formats::document::escape;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub json: bool,
}

impl Output {
    /// Prints the command's answer, and builds only the form that was asked for.
    pub(crate) fn result(
        self,
        json: impl FnOnce() -> Value,
        text: impl FnOnce() -> String,
    ) -> Result<()> {
        let answer = if self.json { escape(format!("{:#}", json())) } else { text() };
        Ok(writeln!(stdout(), "{}", answer.trim_end())?)
    }

    /// Prints a line of progress. With `--json`, the line goes to standard error.
    pub(crate) fn progress(self, line: impl std::fmt::Display) -> Result<()> {
        Ok(if self.json { writeln!(stderr(), "{line}") } else { writeln!(stdout(), "{line}") }?)
    }
}
