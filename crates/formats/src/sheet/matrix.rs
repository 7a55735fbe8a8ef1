//! Adjacency and traffic matrices: a row for each switch that a link or a demand comes from, and a
//! column for each that it goes to.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::grid::{Grid, Record, TITLE_ROWS};
use super::number::plain;
use super::table::unit_in;
use crate::Reader;
use crate::error::Fault;
use crate::foreign::{Attributes, Edge, Graph, Vertex};
use crate::heading::{self, Heading};
use crate::listing::Entry;

/// What people write for no link.
const NOTHING: [&str; 7] = ["", "-", "–", "inf", "n/a", "na", "nan"];
const TOTALS: [&str; 3] = ["total", "totals", "sum"];
/// Each direction of the most links, and as many demands.
const MAX_ENTRIES: usize = 200_000;

pub(super) struct Shape {
    /// Of its first record.
    pub place: usize,
    /// The column of the first name in that record. `None`: rows and columns have no names.
    first_name: Option<usize>,
}

fn is_among(words: &[&str], cell: &str) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

fn is_value(cell: &str) -> bool {
    cell.starts_with(|c: char| c.is_ascii_digit() || c == '.')
        || cell.eq_ignore_ascii_case("x")
        || is_among(&NOTHING, cell)
}

/// As in `from\to` or `source / target`.
fn names_both_ends(corner: &str) -> bool {
    let columns = corner.split(['\\', '/']).map(|word| Heading::of(word).column().to_owned());
    BTreeSet::from_iter(columns).is_superset(&["from".to_owned(), "to".to_owned()].into())
}

/// `is_whole`: these are all the records, and not only the first.
pub(super) fn find(records: &[Record], is_whole: bool) -> Option<Shape> {
    (0..records.len().min(TITLE_ROWS)).find_map(|place| {
        let (header, rows) = (&records[place], &records[place + 1..]);
        let is_square = !is_whole || rows.len() + 1 == header.width();
        let is_bare = |(at, row): (usize, &Record)| {
            row.width() == header.width()
                && row.iter().all(is_value)
                && row.cell(at).parse() == Ok(0.0)
        };
        let follows_titles = records[..place]
            .iter()
            .all(|title| title.width() < 2 || title.cell(0).starts_with('#'));
        let top = || records[place..].iter().take(header.width()).enumerate();
        // A row of names that count from 0 is no row of values.
        let counts_up = header.iter().skip(1).eq(rows.iter().map(|row| row.cell(0)))
            && header.cell(0).is_empty();
        if header.width() > 1 && is_square && follows_titles && !counts_up && top().all(is_bare) {
            return Some(Shape { place, first_name: None });
        }
        let rows = || rows.iter().filter(|row| !is_among(&TOTALS, row.cell(0)));
        rows().nth(1)?;
        // Where blanks part the cells, the header has none for the corner.
        let first_name = usize::from(rows().all(|row| row.width() <= header.width()));
        let names: HashSet<_> = header.iter().skip(first_name).map(str::to_lowercase).collect();
        let mut seen = HashSet::new();
        let has_rows_for_columns = rows()
            .all(|row| names.contains(&row.cell(0).to_lowercase()) && seen.insert(row.cell(0)));
        // Most will do, so that a stray word gets an error of its own.
        let cells = || rows().take(TITLE_ROWS).flat_map(|row| row.iter().skip(1));
        let holds_values = 3 * cells().filter(|cell| is_value(cell)).count() > 2 * cells().count();
        let has_no_heading =
            || !header.iter().skip(1).any(|cell| Heading::of(cell).column() == "bandwidth");
        let is_matrix = names_both_ends(header.cell(0))
            || has_rows_for_columns && holds_values && has_no_heading();
        (names.len() > 1 && is_matrix).then_some(Shape { place, first_name: Some(first_name) })
    })
}

/// The columns' names. Headings are often in capitals where the rows' names are not.
fn as_in_rows<'a>(headings: impl Iterator<Item = &'a str>, rows: &[Record]) -> Vec<String> {
    let names = || rows.iter().map(|row| row.cell(0));
    let exact: HashSet<_> = names().collect();
    let by_case: HashMap<_, _> = names().map(|name| (name.to_lowercase(), name)).collect();
    let spelling = |heading: &'a str| match by_case.get(&heading.to_lowercase()) {
        Some(name) if !exact.contains(heading) => (*name).to_owned(),
        _ => heading.to_owned(),
    };
    headings.map(spelling).collect()
}

impl Shape {
    pub(super) fn graph(
        &self,
        grid: &Grid,
        as_demands: bool,
        reader: &Reader,
    ) -> Result<Graph, Fault> {
        let (titles, records) = grid.records.split_at(self.place);
        let (header, has_names) = (&records[0], self.first_name.is_some());
        let columns: Vec<_> = match self.first_name {
            Some(first) => as_in_rows(header.iter().skip(first), &records[1..]),
            None => (0..header.width()).map(|number| number.to_string()).collect(),
        };
        let corner = (self.first_name == Some(1)).then(|| header.cell(0));
        let unit = unit_in(corner.into_iter().chain(titles.iter().flat_map(Record::iter)));
        let stated_unit = unit.as_deref().and_then(heading::rate);
        let mut graph =
            Graph { stated_unit, demands_count_nodes: !has_names, ..Default::default() };
        let switches = columns.iter().filter(|name| !is_among(&TOTALS, name));
        graph.vertices = switches.map(|name| Vertex::named(name, Some(header.line))).collect();
        let mut only_marks = stated_unit.or(reader.capacity_unit).is_none() && !as_demands;
        for (number, row) in records[has_names.into()..].iter().enumerate() {
            let from = if has_names { row.cell(0).to_owned() } else { number.to_string() };
            if row.width() > columns.len() + usize::from(has_names) {
                return Err(Fault::at(
                    row.line,
                    "this row has more cells than the matrix has columns",
                ));
            }
            for (to, cell) in columns.iter().zip(row.iter().skip(has_names.into())) {
                if is_among(&TOTALS, &from) || is_among(&TOTALS, to) || is_among(&NOTHING, cell) {
                    continue;
                }
                let is_mark = cell.eq_ignore_ascii_case("x");
                let value = plain(cell, grid.points_are_decimal)
                    .map_err(|problem| Fault::at(row.line, problem))?;
                if value.parse() == Ok(0.0) || is_mark && from == *to {
                    continue;
                }
                only_marks &= is_mark || value.parse() == Ok(1.0);
                let attributes = Attributes::of([("bandwidth", if is_mark { "" } else { &value })]);
                let ends = [from.clone(), to.clone()];
                graph.edges.push(Edge {
                    name: None,
                    ends,
                    entry: Entry::Arc,
                    attributes,
                    line: Some(row.line),
                });
            }
            if graph.edges.len() > MAX_ENTRIES {
                return Err(Fault::at(
                    row.line,
                    format!("the matrix has more entries than the limit of {MAX_ENTRIES}"),
                ));
            }
        }
        // A matrix of ones says only where the links are.
        graph
            .edges
            .iter_mut()
            .filter(|_| only_marks)
            .for_each(|edge| edge.attributes = Attributes::default());
        graph.add_implied_vertices();
        if as_demands {
            graph.demands = std::mem::take(&mut graph.edges);
        }
        Ok(graph)
    }
}
