//! Adjacency and traffic matrices: a row for each switch that a link or a demand comes from, and a
//! column for each that it goes to.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::grid::{Grid, Record, TITLE_ROWS};
use super::header::find_header;
use super::number::normalise;
use super::table::unit_in;
use crate::error::ParseError;
use crate::foreign::{Attributes, Edge, Graph, Vertex};
use crate::heading::{self, Heading};
use crate::listing::EntryKind;
use crate::reader::Reader;

/// The cell values that mean "no link".
const NO_LINK: [&str; 10] = ["", "-", "--", "–", "—", "∞", "inf", "n/a", "na", "nan"];
const REMARKS: [&str; 6] = ["note", "notes", "remark", "remarks", "comment", "comments"];
const TOTALS: [&str; 3] = ["total", "totals", "sum"];
/// This allows both directions of the most links that a topology may have, and as many demands.
const MAX_ENTRIES: usize = 200_000;

/// What a matrix's cells stand for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Content {
    Links,
    Demands,
}

/// Where a matrix is in a sheet, and how it is labelled.
pub(super) struct Shape {
    /// The index of the matrix's first record.
    pub start: usize,
    /// Whether the first record names the columns.
    has_header: bool,
    /// Where the rows' names are. If `None`, the rows are unnamed and in the order of the columns.
    names: Option<RowNames>,
}

/// The column that holds the rows' names.
#[derive(Clone, Copy)]
struct RowNames {
    column: usize,
    /// Whether the header has a cell above the names. It has none if blanks separate the cells.
    has_corner: bool,
}

impl RowNames {
    fn of(self, row: &Record) -> &str {
        row.cell(self.column)
    }

    fn corner(self, header: &Record) -> Option<&str> {
        self.has_corner.then(|| self.of(header))
    }

    /// Returns each heading with the column that holds its values.
    fn headings(self, header: &Record) -> impl Iterator<Item = (usize, &str)> {
        let first = usize::from(!self.has_corner);
        (first..).zip(header.iter()).filter(move |&(column, _)| column != self.column)
    }

    /// Returns whether the names are in this column: most rows have a column of the same name, and
    /// most cells in those columns, off the diagonal, are values. A majority is enough, so that a stray word gets a
    /// precise error later.
    fn fit(self, header: &Record, rows: &[&Record]) -> bool {
        if rows.len() >= 2 * header.width() {
            return false;
        }
        let columns: HashMap<_, _> =
            self.headings(header).map(|(column, name)| (name.to_lowercase(), column)).collect();
        let shared = rows.iter().filter_map(|row| columns.get(&self.of(row).to_lowercase()));
        let shared: Vec<_> = shared.collect();
        let mut seen = HashSet::new();
        let top = || rows.iter().take(TITLE_ROWS);
        let cells = || {
            top().flat_map(|row| {
                let diagonal = columns.get(&self.of(row).to_lowercase());
                shared
                    .iter()
                    .filter(move |&&it| Some(it) != diagonal)
                    .map(|&&column| row.cell(column))
            })
        };
        shared.len() > 1
            && 2 * shared.len() > rows.len()
            && rows.iter().all(|row| seen.insert(self.of(row)))
            && 3 * cells().filter(|cell| is_value(cell)).count() > 2 * cells().count()
            && !self.headings(header).any(|(_, name)| Heading::of(name).column() == "bandwidth")
    }
}

fn is_among(words: &[&str], cell: &str) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

fn is_value(cell: &str) -> bool {
    cell.starts_with(|c: char| c.is_ascii_digit() || c == '.')
        || cell.eq_ignore_ascii_case("x")
        || is_among(&NO_LINK, cell)
}

/// Returns whether a cell of the diagonal is empty, 0, or any mark such as `*` or `self`.
fn is_blank_diagonal(cell: &str) -> bool {
    const LONGEST_MARK: usize = 4;
    cell.parse() == Ok(0.0)
        || cell.chars().count() <= LONGEST_MARK && !cell.contains(|c: char| c.is_ascii_digit())
}

/// Returns whether a row has only values, apart from a blank cell on the diagonal.
fn has_values_around(diagonal: usize, row: &Record) -> bool {
    is_blank_diagonal(row.cell(diagonal))
        && row.iter().enumerate().all(|(column, cell)| column == diagonal || is_value(cell))
}

/// Returns whether a corner cell reads like `from\to` or `source / target`.
fn names_both_ends(corner: &str) -> bool {
    let columns = corner.split(['\\', '/']).map(|word| Heading::of(word).column().to_owned());
    BTreeSet::from_iter(columns).is_superset(&["from".to_owned(), "to".to_owned()].into())
}

/// Returns whether the first record is a header over a square of values with an empty diagonal.
fn heads_unnamed_rows(records: &[Record], is_whole: bool) -> bool {
    let (header, rows) = (&records[0], &records[1..]);
    let holds_values =
        |(at, row): (usize, &Record)| row.width() <= header.width() && has_values_around(at, row);
    header.width() > 1
        && (rows.len() == header.width() || !is_whole && (1..header.width()).contains(&rows.len()))
        && !header.iter().any(str::is_empty)
        && find_header(&records[..1]).is_none()
        && rows.iter().enumerate().all(holds_values)
}

/// Finds a matrix among the records. `is_whole` is false if they are only the start of the sheet.
pub(super) fn find(records: &[Record], is_whole: bool) -> Option<Shape> {
    (0..records.len().min(TITLE_ROWS)).find_map(|start| {
        let (header, rows) = (&records[start], &records[start + 1..]);
        let is_square = !is_whole || rows.len() + 1 == header.width();
        let is_unlabelled = |(at, row): (usize, &Record)| {
            row.width() == header.width() && !row.cell(at).is_empty() && has_values_around(at, row)
        };
        let follows_titles = records[..start]
            .iter()
            .all(|title| title.width() < 2 || title.cell(0).starts_with('#'));
        let top = || records[start..].iter().take(header.width()).enumerate();
        // A header that names the switches 0, 1, 2 and so on must not be taken for a row of values.
        let counts_up = header.iter().skip(1).eq(rows.iter().map(|row| row.cell(0)))
            && header.cell(0).is_empty();
        if header.width() > 1
            && is_square
            && follows_titles
            && !counts_up
            && top().all(is_unlabelled)
        {
            return Some(Shape { start, has_header: false, names: None });
        }
        if heads_unnamed_rows(&records[start..], is_whole) {
            return Some(Shape { start, has_header: true, names: None });
        }
        let rows: Vec<_> = rows.iter().filter(|row| !is_among(&TOTALS, row.cell(0))).collect();
        if rows.len() < 2 || header.width() < 2 {
            return None;
        }
        let widest = rows.iter().map(|row| row.width()).max()?;
        let left = RowNames { column: 0, has_corner: widest <= header.width() };
        let right = RowNames { column: widest.max(header.width()) - 1, has_corner: true };
        let names = [left, right].into_iter().find(|names| {
            names.headings(header).nth(1).is_some()
                && (names_both_ends(names.of(header)) || names.fit(header, &rows))
        });
        names.map(|names| Shape { start, has_header: true, names: Some(names) })
    })
}

/// Returns the columns that are switches. Each is named as its row spells it, because headings are
/// often in capitals.
fn columns(
    names: RowNames,
    header: &Record,
    rows: &[Record],
    graph: &mut Graph,
) -> Vec<(usize, String)> {
    let of_rows = || rows.iter().map(|row| names.of(row));
    let exact: HashSet<_> = of_rows().collect();
    let by_case: HashMap<_, _> = of_rows().map(|name| (name.to_lowercase(), name)).collect();
    let mut columns = Vec::new();
    for (column, heading) in names.headings(header).filter(|(_, it)| !is_among(&TOTALS, it)) {
        let of_row = exact.get(heading).or(by_case.get(&heading.to_lowercase()));
        let cells = rows.iter().take(TITLE_ROWS).map(|row| row.cell(column));
        let mut filled = cells.filter(|cell| !is_among(&NO_LINK, cell)).peekable();
        let has_only_words = filled.peek().is_some() && !filled.any(is_value);
        if of_row.is_none() && (is_among(&REMARKS, heading) || has_only_words) {
            let warning = format!("ignored the column {heading:?}, which has words and no row");
            graph.warnings.push((Some(header.line), warning));
        } else {
            columns.push((column, of_row.map_or(heading, |name| name).to_owned()));
        }
    }
    columns
}

impl Shape {
    /// Reads the matrix as a graph, with an edge or a demand for each cell that has a value.
    pub(super) fn graph(
        &self,
        grid: &Grid,
        content: Content,
        reader: &Reader,
    ) -> Result<Graph, ParseError> {
        let as_demands = content == Content::Demands;
        let (titles, records) = grid.records.split_at(self.start);
        let (header, rows) = (&records[0], &records[self.has_header.into()..]);
        let corner = self.names.and_then(|names| names.corner(header));
        let unit = unit_in(corner.into_iter().chain(titles.iter().flat_map(Record::iter)));
        let stated_unit = unit.as_deref().and_then(heading::rate);
        let mut graph =
            Graph { stated_unit, demands_use_positions: !self.has_header, ..Default::default() };
        let columns = match self.names {
            Some(names) => columns(names, header, rows, &mut graph),
            None if self.has_header => header.iter().map(str::to_owned).enumerate().collect(),
            None => (0..header.width()).map(|column| (column, column.to_string())).collect(),
        };
        let known: HashSet<_> = columns.iter().map(|(_, name)| name).collect();
        let width = self.names.map_or(header.width(), |names| {
            (header.width() + usize::from(!names.has_corner)).max(names.column + 1)
        });
        graph.vertices = columns.iter().map(|it| Vertex::named(&it.1, Some(header.line))).collect();
        let mut only_marks = stated_unit.or(reader.capacity_unit).is_none() && !as_demands;
        for (number, row) in rows.iter().enumerate() {
            let from = match self.names {
                Some(names) => names.of(row).to_owned(),
                None => columns[number].1.clone(),
            };
            let error = |problem: String| ParseError::at(row.line, problem);
            if row.width() > width {
                return Err(error("this row has more cells than the matrix has columns".into()));
            }
            let earlier = graph.edges.len();
            for (column, to) in columns.iter().take_while(|(column, _)| *column < row.width()) {
                let cell = row.cell(*column);
                if is_among(&TOTALS, &from)
                    || is_among(&NO_LINK, cell)
                    || from == *to && is_blank_diagonal(cell)
                {
                    continue;
                }
                let is_mark = cell.eq_ignore_ascii_case("x");
                let value = normalise(cell, grid.points_are_decimal).map_err(error)?;
                if value.parse() == Ok(0.0) {
                    continue;
                }
                only_marks &= from == *to || is_mark || value.parse() == Ok(1.0);
                graph.edges.push(Edge {
                    name: None,
                    ends: [from.clone(), to.clone()],
                    entry: EntryKind::OneDirection,
                    attributes: Attributes::of([("bandwidth", if is_mark { "" } else { &value })]),
                    line: Some(row.line),
                });
            }
            if graph.edges.len() > earlier && !known.contains(&from) && !as_demands {
                graph.warnings.push((Some(row.line), format!("{from:?} has a row and no column")));
            }
            if graph.edges.len() > MAX_ENTRIES {
                let problem =
                    format!("the matrix has more entries than the limit of {MAX_ENTRIES}");
                return Err(error(problem));
            }
        }
        // A matrix of only 1 or x says where the links are, but not their capacities.
        if only_marks {
            graph.edges.iter_mut().for_each(|edge| edge.attributes = Attributes::default());
        }
        graph.add_implied_vertices();
        if as_demands {
            graph.demands = std::mem::take(&mut graph.edges);
        }
        Ok(graph)
    }
}
