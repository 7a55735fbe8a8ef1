//! What is wrong with a file, and where.

use std::fmt;
use std::path::{Path, PathBuf};

use sidestep_embedding::Invalid;

#[derive(Debug, thiserror::Error)]
pub struct Error {
    file: PathBuf,
    fault: Fault,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.fault.line {
            write!(f, ", line {line}")?;
        }
        write!(f, ": {}", self.fault.cause)
    }
}

/// An [`Error`] whose file is not yet named.
#[derive(Debug)]
pub(crate) struct Fault {
    line: Option<usize>,
    cause: String,
}

impl Fault {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self::near(None, cause)
    }

    pub(crate) fn at(line: usize, cause: impl fmt::Display) -> Self {
        Self::near(Some(line), cause)
    }

    pub(crate) fn near(line: Option<usize>, cause: impl fmt::Display) -> Self {
        Self { line, cause: cause.to_string() }
    }

    /// Gives it a line, if it has none and starts with a field that `line_of` finds.
    pub(crate) fn located(self, line_of: impl FnOnce(&str) -> Option<usize>) -> Self {
        let line = self.line.or_else(|| line_of(self.cause.split_once(": ")?.0));
        Self { line, ..self }
    }

    pub(crate) fn in_file(self, file: &Path) -> Error {
        Error { file: file.to_owned(), fault: self }
    }
}

impl From<Invalid> for Fault {
    fn from(invalid: Invalid) -> Self {
        Self::new(invalid)
    }
}
