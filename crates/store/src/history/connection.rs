//! The little that the history needs of a database, so that one set of statements serves both.

use anyhow::Result;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Integer(Option<i64>),
    Text(Option<String>),
    Bytes(Vec<u8>),
}

pub(crate) type Row = Vec<Value>;

impl Value {
    pub(super) fn number(&self) -> Option<u64> {
        if let Self::Integer(number) = *self { number?.try_into().ok() } else { None }
    }

    pub(super) fn take_text(&mut self) -> Option<String> {
        if let Self::Text(text) = self { text.take() } else { None }
    }

    pub(super) fn take_bytes(&mut self) -> Vec<u8> {
        if let Self::Bytes(bytes) = self { std::mem::take(bytes) } else { Vec::new() }
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Some(number).into()
    }
}

impl From<Option<u64>> for Value {
    fn from(number: Option<u64>) -> Self {
        Self::Integer(number.map(|it| it.try_into().unwrap_or(i64::MAX)))
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(Some(text.to_owned()))
    }
}

/// How a database spells the types of columns.
pub(crate) struct Types {
    pub integer: &'static str,
    /// Text that sorts by its bytes.
    pub text: &'static str,
    pub bytes: &'static str,
}

pub(crate) trait Connection: Send {
    fn types(&self) -> Types;
    /// Runs `work` as one transaction. A commit outlasts the process, but may not wait for the disk.
    fn transaction(&self, work: &mut dyn FnMut(&dyn Transaction) -> Result<()>) -> Result<()>;
}

pub(crate) trait Transaction {
    /// Runs one statement, whose parameters are `$1`, `$2` and so on.
    fn query(&self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>>;
    /// Inserts rows, which give every column of the table. `on_conflict` ends the statement.
    fn insert(&self, table: &str, rows: &[Row], on_conflict: &str) -> Result<()>;
}
