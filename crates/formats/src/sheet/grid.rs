//! Cells in rows, from delimited text or from a workbook, before any of them has a meaning.

use csv::{ReaderBuilder, StringRecord, Trim};

use super::{matrix, table};
use crate::error::Fault;

/// How many rows of title may stand above the header.
pub(super) const TITLE_ROWS: usize = 50;
/// Twice the most virtual links, and four times the most links.
const MAX_ROWS: usize = 400_000;
const MAX_CELLS: usize = 10_000_000;
/// As in Excel.
pub(super) const MAX_COLUMNS: usize = 16_384;
const MAX_LINE_BYTES: usize = 1 << 20;

pub(super) struct Record {
    pub line: usize,
    pub cells: StringRecord,
}

#[derive(Default)]
pub(crate) struct Grid {
    /// None of them is blank.
    pub(super) records: Vec<Record>,
    /// A full stop in a number is a decimal point, as where commas part the cells.
    pub(super) points_are_decimal: bool,
    cells: usize,
}

impl Record {
    /// The CSV reader leaves the quotes on a cell that follows a space.
    pub(super) fn cell(&self, column: usize) -> &str {
        let cell = self.cells.get(column).unwrap_or_default();
        cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell)
    }

    /// Up to the last that is not empty.
    pub(super) fn width(&self) -> usize {
        (0..self.cells.len())
            .rfind(|&column| !self.cell(column).is_empty())
            .map_or(0, |last| last + 1)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|column| self.cell(column))
    }
}

/// Each with the text that it was read from. A space stands for any run of blanks.
fn records(text: &str, delimiter: u8) -> Box<dyn Iterator<Item = (Record, &str)> + '_> {
    if delimiter == b' ' {
        let record =
            |(line, text): (usize, &str)| Record { line, cells: text.split_whitespace().collect() };
        return Box::new((1..).zip(text.lines()).map(move |line| (record(line), "")));
    }
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).trim(Trim::All);
    let mut reader = builder.from_reader(text.as_bytes());
    Box::new(std::iter::from_fn(move || {
        let (start, mut cells) = (reader.position().clone(), StringRecord::new());
        reader.read_record(&mut cells).ok().filter(|&more| more)?;
        let source = text.get(start.byte() as usize..reader.position().byte() as usize)?;
        // A record's position is that of any blank lines before it.
        let own = source.trim_start_matches('\n');
        Some((Record { line: start.line() as usize + source.len() - own.len(), cells }, own))
    }))
}

/// A quote that is never closed, or only by another stray one, takes the rows after it into one cell.
fn swallows_rows(record: &Record, source: &str, delimiter: u8, width: usize) -> bool {
    let is_row =
        |line: &str| line.bytes().filter(|&byte| byte == delimiter).count() + 1 >= width.max(2);
    let mut broken = record.cells.iter().filter(|cell| cell.contains('\n')).peekable();
    broken.peek().is_some()
        && (source.matches('"').count() % 2 == 1
            || broken.any(|cell| cell.lines().skip(1).any(is_row)))
}

impl Grid {
    /// The delimiter with which the text starts as a list of links or as a matrix.
    pub(crate) fn delimiter(text: &str) -> Option<u8> {
        let mut end = text.len().min(8 * MAX_LINE_BYTES);
        while !text.is_char_boundary(end) {
            end -= 1;
        }
        let found = b",;\t| ".iter().filter_map(|&delimiter| {
            let top = records(&text[..end], delimiter).map(|(record, _)| record);
            let top: Vec<_> = top.filter(|it| it.width() > 0).take(TITLE_ROWS).collect();
            let header = table::find_header(&top).filter(|_| delimiter != b' ');
            let place =
                matrix::find(&top, top.len() < TITLE_ROWS).map(|shape| shape.place).or(header)?;
            Some((top[place].line, delimiter))
        });
        found.min_by_key(|&(line, _)| line).map(|(_, delimiter)| delimiter)
    }

    pub(crate) fn of_text(text: &str, delimiter: u8) -> Result<Self, Fault> {
        if let Some((line, _)) =
            (1..).zip(text.lines()).find(|(_, line)| line.len() > MAX_LINE_BYTES)
        {
            return Err(Fault::at(line, "this line is longer than the limit of 1 MiB"));
        }
        let (mut grid, mut width) =
            (Self { points_are_decimal: matches!(delimiter, b',' | b' '), ..Self::default() }, 0);
        for (record, source) in records(text, delimiter) {
            if swallows_rows(&record, source, delimiter, width.max(record.width())) {
                return Err(Fault::at(
                    record.line,
                    "a quote on this line is not closed, and would swallow the rows after it",
                ));
            }
            width = width.max(record.width());
            grid.push(record)?;
        }
        Ok(grid)
    }

    pub(super) fn push(&mut self, record: Record) -> Result<(), Fault> {
        if record.width() == 0 {
            return Ok(());
        }
        self.cells += record.cells.len();
        let limits = [
            ("rows", self.records.len() + 1, MAX_ROWS),
            ("cells", self.cells, MAX_CELLS),
            ("columns", record.width(), MAX_COLUMNS),
        ];
        if let Some((things, _, limit)) = limits.into_iter().find(|(_, count, limit)| count > limit)
        {
            return Err(Fault::at(
                record.line,
                format!("the sheet has more {things} than the limit of {limit}"),
            ));
        }
        self.records.push(record);
        Ok(())
    }

    pub(super) fn holds_a_table(&self) -> bool {
        table::find_header(&self.records).is_some() || matrix::find(&self.records, true).is_some()
    }
}
