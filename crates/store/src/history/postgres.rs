//! The history in PostgreSQL, on a connection of its own.

use anyhow::Result;
use tokio_postgres::types::{ToSql, Type};

use super::connection::{Connection, Row, Transaction, Types, Value};
use crate::postgres::Session;

/// A statement may have 65,535 parameters.
const ROWS_PER_STATEMENT: usize = 1000;

impl Connection for Session {
    fn types(&self) -> Types {
        Types { integer: "bigint", text: r#"text COLLATE "C""#, bytes: "bytea" }
    }

    fn transaction(&self, work: &mut dyn FnMut(&dyn Transaction) -> Result<()>) -> Result<()> {
        self.begin_asynchronous()?;
        self.end(work(self))
    }
}

impl Transaction for Session {
    fn query(&self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        let rows = self.query(statement, &Vec::from_iter(parameters.iter().map(parameter)))?;
        rows.iter().map(|row| (0..row.len()).map(|column| value(row, column)).collect()).collect()
    }

    fn insert(&self, table: &str, rows: &[Row], on_conflict: &str) -> Result<()> {
        for rows in rows.chunks(ROWS_PER_STATEMENT) {
            let mut marks = (1..).map(|number| format!("${number}"));
            let tuple = |row: &Row| Vec::from_iter(marks.by_ref().take(row.len())).join(", ");
            let tuples = Vec::from_iter(rows.iter().map(tuple)).join("), (");
            let statement = format!("INSERT INTO {table} VALUES ({tuples}) {on_conflict}");
            self.query(&statement, &Vec::from_iter(rows.iter().flatten().map(parameter)))?;
        }
        Ok(())
    }
}

fn parameter(value: &Value) -> (&(dyn ToSql + Sync), Type) {
    match value {
        Value::Integer(number) => (number, Type::INT8),
        Value::Text(text) => (text, Type::TEXT),
        Value::Bytes(bytes) => (bytes, Type::BYTEA),
    }
}

fn value(row: &tokio_postgres::Row, column: usize) -> Result<Value> {
    Ok(match *row.columns()[column].type_() {
        Type::TEXT => Value::Text(row.try_get(column)?),
        Type::BYTEA => Value::Bytes(row.try_get(column)?),
        _ => Value::Integer(row.try_get(column)?),
    })
}
