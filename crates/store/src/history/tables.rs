//! Creates the history's tables, adds to them, and keeps them within their limits.
//!
//! An entry's key is its `place`, which is the size of all the entries up to its own end. So the oldest
//! entries are a range of keys, and the size of the history is the difference between two keys.

use std::collections::BTreeMap;

use anyhow::Result;

use super::connection::{Connection, Row, Transaction, Types, Value};
use super::entry::{Entry, Kind, Observed};

/// What an entry takes besides its names and its body, for its other columns and its indexes.
const ROW_OVERHEAD: usize = 150;
/// The most that one transaction deletes, in bytes.
const PRUNED_AT_ONCE: u64 = 1 << 20;

/// The conditions that divide the entries between the two indexes of networks. A query can use one of
/// those only if it has the condition in the same words.
pub(super) const IS_TRANSITION: &str = "kind = 1";
pub(super) const IS_NO_TRANSITION: &str = "kind <> 1";
const _: () = assert!(Kind::Transition as u8 == 1);

/// The indexes, each with its name, its columns and the rows that it has.
const INDEXES: [[&str; 3]; 8] = [
    ["kind", "kind, time", "kind IS NOT NULL"],
    ["sequence", "sequence", "sequence IS NOT NULL"],
    ["network", "network, kind, time", IS_NO_TRANSITION],
    // One network's transitions lie on as many pages of the table, so this has all that a report reads.
    ["transition", "network, time, place, tenant, body, kind", IS_TRANSITION],
    ["tenant", "tenant, kind, time", "tenant IS NOT NULL"],
    ["link", "link, time", "link IS NOT NULL"],
    ["from_switch", "from_switch, time", "from_switch IS NOT NULL"],
    ["to_switch", "to_switch, time", "to_switch IS NOT NULL"],
];

/// One connection to the history.
pub struct History(pub(super) Box<dyn Connection>);

/// What is written in one transaction.
#[derive(Default)]
pub struct Batch {
    /// Whether an earlier attempt may have stored the first of the entries, though it failed.
    pub is_retry: bool,
    pub entries: Vec<Entry>,
    /// New periods, and periods that have grown.
    pub observed: Vec<Observed>,
    /// New counters by name, where `None` deletes them.
    pub counters: BTreeMap<String, Option<Vec<u8>>>,
}

impl Batch {
    pub fn append(&mut self, later: Self) {
        self.entries.extend(later.entries);
        self.extend_observed(later.observed);
        self.counters.extend(later.counters);
    }

    /// Adds periods, of which the first may be the last one again, grown longer.
    pub fn extend_observed(&mut self, later: Vec<Observed>) {
        self.observed.pop_if(|last| later.first().is_some_and(|it| it.since == last.since));
        self.observed.extend(later);
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.observed.is_empty() && self.counters.is_empty()
    }
}

impl History {
    pub(super) fn transaction<T: Default>(
        &self,
        mut work: impl FnMut(&dyn Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut result = T::default();
        self.0.transaction(&mut |sql| work(sql).map(|value| result = value))?;
        Ok(result)
    }

    /// Creates the tables if they are missing, for a term whose events follow `last_sequence`. If
    /// the state was restored and the history was not, the history has higher numbers already. Those
    /// events are kept, but a watcher is no longer sent them.
    pub fn begin_term(&self, last_sequence: u64) -> Result<()> {
        let Types { integer, text, bytes } = self.0.types();
        let tables = [
            format!(
                "sidestep_history (place {integer} PRIMARY KEY, kind {integer}, time {integer},
                    sequence {integer}, network {text}, tenant {text}, link {text},
                    from_switch {text}, to_switch {text}, body {bytes})"
            ),
            format!(
                "sidestep_observed (since {integer} PRIMARY KEY, until {integer}, snapshot {integer})"
            ),
            format!("sidestep_counters (name {text} PRIMARY KEY, body {bytes})"),
        ];
        let tables = tables.map(|table| format!("CREATE TABLE IF NOT EXISTS {table}"));
        let indexes = INDEXES.map(|[name, columns, rows]| {
            format!(
                "CREATE INDEX IF NOT EXISTS sidestep_history_by_{name}
                    ON sidestep_history ({columns}) WHERE {rows}"
            )
        });
        // Creating a table takes more rights than using it, even if the table is there.
        if self
            .transaction(|sql| sql.query("SELECT 1 FROM sidestep_counters LIMIT 0", &[]))
            .is_err()
        {
            self.transaction(|sql| {
                tables.iter().chain(&indexes).try_for_each(|it| sql.query(it, &[]).map(drop))
            })?;
        }
        let forget = "UPDATE sidestep_history SET sequence = NULL WHERE sequence > $1";
        self.transaction(|sql| sql.query(forget, &[last_sequence.into()]).map(drop))
    }

    pub fn write(&self, batch: &Batch) -> Result<()> {
        let observed = batch.observed.iter().map(|it| [it.since, it.until, it.snapshot]);
        let observed: Vec<Row> = observed.map(|times| times.map(Value::from).into()).collect();
        let counters = batch.counters.iter().filter_map(|(name, body)| {
            Some(vec![name.as_str().into(), Value::Bytes(body.clone()?)])
        });
        let counters: Vec<Row> = counters.collect();
        // The rows are built first, as PostgreSQL ends a transaction that stays idle.
        let mut entries: Vec<Row> = batch.entries.iter().map(row).collect();
        self.transaction(|sql| {
            if !entries.is_empty() {
                append(sql, &mut entries, batch.is_retry)?;
            }
            let replace_end = "ON CONFLICT (since) DO UPDATE SET until = excluded.until";
            sql.insert("sidestep_observed", &observed, replace_end)?;
            let replace_body = "ON CONFLICT (name) DO UPDATE SET body = excluded.body";
            sql.insert("sidestep_counters", &counters, replace_body)?;
            for (name, _) in batch.counters.iter().filter(|(_, body)| body.is_none()) {
                sql.query(
                    "DELETE FROM sidestep_counters WHERE name = $1",
                    &[name.as_str().into()],
                )?;
            }
            Ok(())
        })
    }

    /// Deletes some of the entries that are from before `oldest`, or beyond `max_bytes`. Returns
    /// whether there may be more to delete.
    pub fn prune(&self, oldest: u64, max_bytes: u64) -> Result<bool> {
        self.transaction(|sql| {
            let first = number(sql, "SELECT min(place) FROM sidestep_history", &[])?;
            let last = number(sql, "SELECT max(place) FROM sidestep_history", &[])?;
            let Some((first, last)) = first.zip(last) else { return Ok(false) };
            let limit = first + PRUNED_AT_ONCE;
            // The sum keeps the database from using an index of times in place of the keys.
            let first_recent =
                "SELECT min(place) FROM sidestep_history WHERE place < $1 AND time + 0 >= $2";
            let by_age = number(sql, first_recent, &[limit.into(), oldest.into()])?;
            let kept = by_age.unwrap_or(limit).max(last.saturating_sub(max_bytes)).min(limit);
            if kept > first {
                sql.query("DELETE FROM sidestep_history WHERE place < $1", &[kept.into()])?;
                sql.query("DELETE FROM sidestep_observed WHERE until < $1", &[oldest.into()])?;
            }
            Ok(kept == limit)
        })
    }
}

/// Gives rows their places, and inserts them. A retry leaves out those that are stored already.
fn append(sql: &dyn Transaction, rows: &mut [Row], is_retry: bool) -> Result<()> {
    let query = "SELECT place, time, body FROM sidestep_history ORDER BY place DESC LIMIT 1";
    let last = sql.query(query, &[])?.pop();
    let is_last = |row: &Row| {
        let [_, _, time, .., body] = &row[..] else { return false };
        last.as_ref().is_some_and(|last| (&last[1], &last[2]) == (time, body))
    };
    let stored = rows.iter().rposition(|row| is_retry && is_last(row)).map_or(0, |at| at + 1);
    let mut place = last.and_then(|last| last[0].number()).unwrap_or(0);
    for row in &mut rows[stored..] {
        place += size(row);
        row[0] = place.into();
    }
    sql.insert("sidestep_history", &rows[stored..], "")
}

/// Returns the number that a query gives, if it gives one.
pub(super) fn number(
    sql: &dyn Transaction,
    query: &str,
    parameters: &[Value],
) -> Result<Option<u64>> {
    Ok(sql.query(query, parameters)?.first().and_then(|row| row[0].number()))
}

/// Returns an entry's row, with no place yet.
fn row(entry: &Entry) -> Row {
    let numbers = [None, Some(entry.kind as u64), Some(entry.time), entry.sequence];
    let [from, to] = &entry.switches;
    let names = [&entry.network, &entry.tenant, &entry.link, from, to].map(Clone::clone);
    let columns = numbers.map(Value::from).into_iter().chain(names.map(Value::Text));
    columns.chain([Value::Bytes(entry.body.clone())]).collect()
}

/// Estimates the bytes that a row takes. Each name is also in an index, and so is a transition's body.
fn size(row: &Row) -> u64 {
    let bodies = if row[1].number() == Some(Kind::Transition as u64) { 2 } else { 1 };
    let of_column = |value: &Value| match value {
        Value::Text(Some(name)) => 2 * name.len(),
        Value::Bytes(body) => bodies * body.len(),
        Value::Text(None) | Value::Integer(_) => 0,
    };
    (ROW_OVERHEAD + row.iter().map(of_column).sum::<usize>()) as u64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::{Filter, HistoryLocation, Order};

    #[test]
    fn a_batch_that_was_stored_although_its_write_failed_is_not_stored_twice() {
        let history = HistoryLocation::beside(None).unwrap().open().unwrap();
        history.begin_term(0).unwrap();
        for count in [3, 5] {
            let entries = (0..count).map(|time| Entry { time, ..Entry::default() }).collect();
            history.write(&Batch { entries, is_retry: true, ..Batch::default() }).unwrap();
        }
        let all = Filter { times: 0..u64::MAX, ..Filter::default() };
        assert_eq!(history.entries(&all, Order::OldestFirst, 10).unwrap().len(), 5);
    }

    #[test]
    fn entries_go_by_age_and_by_size_a_little_at_a_time() {
        let history = HistoryLocation::beside(None).unwrap().open().unwrap();
        history.begin_term(0).unwrap();
        let entry = |time| Entry { time, body: vec![0; 1000 - ROW_OVERHEAD], ..Entry::default() };
        history
            .write(&Batch { entries: (0..5000).map(entry).collect(), ..Batch::default() })
            .unwrap();
        let oldest_after = |oldest, max_bytes| {
            let steps = (1..100).find(|_| !history.prune(oldest, max_bytes).unwrap()).unwrap();
            let all = Filter { times: 0..u64::MAX, ..Filter::default() };
            (
                history.entries(&all, Order::OldestFirst, 1).unwrap().pop().map(|it| it.at.time),
                steps,
            )
        };
        assert_eq!(oldest_after(0, u64::MAX), (Some(0), 1));
        assert_eq!(oldest_after(2500, u64::MAX), (Some(2500), 3));
        assert_eq!(oldest_after(2500, 100_000), (Some(4899), 3));
        assert_eq!(oldest_after(9000, u64::MAX).0, None);
    }
}
