//! The queries of the history. Each one follows an index, so its cost does not grow with the rest.

use std::ops::Range;

use anyhow::Result;

use super::connection::{Row, Value};
use super::entry::{Kind, Observed};
use super::tables::{History, IS_NO_TRANSITION, IS_TRANSITION, number};

/// Which entries to read. A subject that is `None` or empty matches every entry.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub kind: Kind,
    pub times: Range<u64>,
    pub network: Option<String>,
    pub tenant: Option<String>,
    /// The names that one link has had, and those of one switch.
    pub link: Vec<String>,
    pub switch: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub enum Order {
    OldestFirst,
    /// The entries come newest first, and start below the given one.
    NewestFirst {
        below: Option<Cursor>,
    },
}

/// Where an entry is, in the order of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    pub time: u64,
    pub place: u64,
}

#[derive(Clone, Debug)]
pub struct Found {
    pub at: Cursor,
    pub tenant: Option<String>,
    pub body: Vec<u8>,
}

/// The conditions of a query, with their parameters.
#[derive(Default)]
struct Conditions {
    clauses: Vec<String>,
    parameters: Vec<Value>,
}

impl Conditions {
    /// Adds a clause, in which each `?` stands for the list of `values`.
    fn add<T: Into<Value>>(&mut self, clause: &str, values: impl IntoIterator<Item = T>) {
        let first = self.parameters.len();
        self.parameters.extend(values.into_iter().map(Into::into));
        let marks = Vec::from_iter((first..self.parameters.len()).map(|it| format!("${}", it + 1)));
        if !marks.is_empty() {
            self.clauses.push(clause.replace('?', &marks.join(", ")));
        }
    }

    fn of(filter: &Filter) -> Self {
        let mut conditions = Self::default();
        // Only events have a link or a switch, and naming the kind would suggest the wrong index.
        let is_implied = !filter.link.is_empty() || !filter.switch.is_empty();
        if filter.kind == Kind::Transition {
            conditions.clauses.push(IS_TRANSITION.into());
        } else if !is_implied {
            conditions.clauses.extend(filter.network.is_some().then(|| IS_NO_TRANSITION.into()));
            conditions.add("kind = ?", [filter.kind as u64]);
        }
        conditions.add("time >= ?", [filter.times.start]);
        conditions.add("time < ?", [filter.times.end]);
        conditions.add("network = ?", filter.network.as_deref());
        // A network's index is the narrower one, and the expression keeps the tenant's out of use.
        let by_tenant = if filter.network.is_some() { "tenant || '' = ?" } else { "tenant = ?" };
        conditions.add(by_tenant, filter.tenant.as_deref());
        conditions.add("link IN (?)", filter.link.iter().map(String::as_str));
        let at_switch = "(from_switch IN (?) OR to_switch IN (?))";
        conditions.add(at_switch, filter.switch.iter().map(String::as_str));
        conditions
    }
}

impl History {
    fn query(&self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        self.transaction(|sql| sql.query(statement, parameters))
    }

    fn number(&self, query: &str, parameters: &[Value]) -> Result<Option<u64>> {
        self.transaction(|sql| number(sql, query, parameters))
    }

    pub fn entries(&self, filter: &Filter, order: Order, limit: usize) -> Result<Vec<Found>> {
        let mut conditions = Conditions::of(filter);
        let direction = match order {
            Order::OldestFirst => "ASC",
            Order::NewestFirst { below } => {
                conditions.add("time <= ?", below.map(|it| it.time));
                let cursor = below.into_iter().flat_map(|it| [it.time, it.place]);
                conditions.add("(time, place) < (?)", cursor);
                "DESC"
            }
        };
        let statement = format!(
            "SELECT time, place, tenant, body FROM sidestep_history WHERE {}
                ORDER BY time {direction}, place {direction} LIMIT {limit}",
            conditions.clauses.join(" AND ")
        );
        let found = |mut row: Row| {
            let [time, place] = [0, 1].map(|column| row[column].number().unwrap_or(0));
            let (tenant, body) = (row[2].take_text(), row[3].take_bytes());
            Found { at: Cursor { time, place }, tenant, body }
        };
        Ok(self.query(&statement, &conditions.parameters)?.into_iter().map(found).collect())
    }

    /// Returns the bodies of the events that have these sequence numbers, in their order.
    pub fn events(&self, sequences: Range<u64>, limit: usize) -> Result<Vec<Vec<u8>>> {
        let statement = format!(
            "SELECT body FROM sidestep_history WHERE sequence >= $1 AND sequence < $2
                ORDER BY sequence LIMIT {limit}"
        );
        let rows = self.query(&statement, &[sequences.start.into(), sequences.end.into()])?;
        Ok(rows.into_iter().map(|mut row| row[0].take_bytes()).collect())
    }

    /// Returns the sequence number of the event that comes `skip` before the last one up to `limit`.
    pub fn sequence_before(&self, limit: u64, skip: usize) -> Result<Option<u64>> {
        let query = format!(
            "SELECT sequence FROM sidestep_history WHERE sequence <= $1
                ORDER BY sequence DESC LIMIT 1 OFFSET {skip}"
        );
        self.number(&query, &[limit.into()])
    }

    /// Returns the next names of the networks that have any transition, in order.
    pub fn networks(&self, tenant: Option<&str>, after: &str, limit: usize) -> Result<Vec<String>> {
        let rows = match tenant {
            // The expression keeps the database from using the index of networks.
            Some(tenant) => {
                let statement = format!(
                    "SELECT DISTINCT network FROM sidestep_history
                        WHERE tenant = $1 AND kind = $2 AND network || '' > $3
                        ORDER BY network LIMIT {limit}"
                );
                let kind = Kind::Transition as u64;
                self.query(&statement, &[tenant.into(), kind.into(), after.into()])?
            }
            // This skips from one name to the next, where `DISTINCT` would read the whole index.
            None => {
                let next = format!(
                    "SELECT min(network) FROM sidestep_history WHERE {IS_TRANSITION} AND network >"
                );
                let statement = format!(
                    "WITH RECURSIVE names (name) AS (
                        {next} $1 UNION ALL SELECT ({next} name) FROM names WHERE name IS NOT NULL
                    ) SELECT name FROM names LIMIT {limit}"
                );
                self.query(&statement, &[after.into()])?
            }
        };
        Ok(rows.into_iter().filter_map(|mut row| row[0].take_text()).collect())
    }

    /// Returns the observed periods that begin before `times` ends, from the last one that begins
    /// before `times` does.
    pub fn observed(&self, times: Range<u64>) -> Result<Vec<Observed>> {
        let statement = "SELECT since, until, snapshot FROM sidestep_observed WHERE since < $2
            AND since >= (SELECT coalesce(max(since), 0) FROM sidestep_observed WHERE since <= $1)
            ORDER BY since";
        let period = |row: Row| {
            let [since, until, snapshot] = [0, 1, 2].map(|it| row[it].number().unwrap_or(0));
            Observed { since, until, snapshot }
        };
        let rows = self.query(statement, &[times.start.into(), times.end.into()])?;
        Ok(rows.into_iter().map(period).collect())
    }

    /// Returns the counters of one name, or of all, each with its name.
    pub fn counters(&self, name: Option<&str>) -> Result<Vec<(String, Vec<u8>)>> {
        let condition = if name.is_some() { "WHERE name = $1" } else { "" };
        let statement = format!("SELECT name, body FROM sidestep_counters {condition}");
        let rows = self.query(&statement, &Vec::from_iter(name.map(Value::from)))?;
        let pair = |mut row: Row| (row[0].take_text().unwrap_or_default(), row[1].take_bytes());
        Ok(rows.into_iter().map(pair).collect())
    }
}
