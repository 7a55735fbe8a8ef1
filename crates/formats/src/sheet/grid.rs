//! The rows and cells of delimited text or of a workbook, before they are interpreted.

use csv::{ReaderBuilder, StringRecord, Trim};

use crate::error::ParseError;
use crate::formula::unguarded;

/// How many title rows may come before the header.
pub(super) const TITLE_ROWS: usize = 50;
/// This is twice the limit on virtual links, and four times the limit on links.
const MAX_ROWS: usize = 400_000;
const MAX_CELLS: usize = 10_000_000;
/// This is Excel's own limit.
pub(super) const MAX_COLUMNS: usize = 16_384;
pub(super) const MAX_LINE_BYTES: usize = 1 << 20;
/// The text of a workbook cell that holds a date. Excel turns a port such as 1/2 into one.
pub(super) const DATE: &str = "(a date)";

/// One row, with its line in the file.
pub(super) struct Record {
    pub line: usize,
    pub cells: StringRecord,
}

#[derive(Default)]
pub(crate) struct Grid {
    /// The rows that are not blank.
    pub(super) records: Vec<Record>,
    /// Whether a full stop in a number is certain to be a decimal point, as it is when commas
    /// separate the cells.
    pub(super) points_are_decimal: bool,
    /// The number of cells so far, which is limited.
    cells: usize,
}

impl Record {
    /// Returns a cell's text. This strips the quotes that the CSV reader leaves on a cell that
    /// follows a space, and the apostrophe that guards a cell which looks like a formula.
    pub(super) fn cell(&self, column: usize) -> &str {
        let cell = self.cells.get(column).unwrap_or_default();
        unguarded(cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell))
    }

    /// Returns the number of cells up to the last that is not empty.
    pub(super) fn width(&self) -> usize {
        (0..self.cells.len())
            .rfind(|&column| !self.cell(column).is_empty())
            .map_or(0, |last| last + 1)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|column| self.cell(column))
    }
}

/// Splits text into records, each with the text that it came from. A space as the delimiter stands
/// for any run of blanks.
pub(super) fn records(text: &str, delimiter: u8) -> Box<dyn Iterator<Item = (Record, &str)> + '_> {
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
        // The CSV reader's position for a record includes any blank lines before it.
        let own = source.trim_start_matches('\n');
        Some((Record { line: start.line() as usize + source.len() - own.len(), cells }, own))
    }))
}

/// Returns whether an unclosed quote has made one cell of the rows that follow it. The quote may
/// also have been closed by another stray one.
fn swallows_rows(record: &Record, source: &str, delimiter: u8, width: usize) -> bool {
    let is_row =
        |line: &str| line.bytes().filter(|&byte| byte == delimiter).count() + 1 >= width.max(2);
    let mut broken = record.cells.iter().filter(|cell| cell.contains('\n')).peekable();
    broken.peek().is_some()
        && (source.matches('"').count() % 2 == 1
            || broken.any(|cell| cell.lines().skip(1).any(is_row)))
}

impl Grid {
    pub(crate) fn of_text(text: &str, delimiter: u8) -> Result<Self, ParseError> {
        if let Some((line, _)) =
            (1..).zip(text.lines()).find(|(_, line)| line.len() > MAX_LINE_BYTES)
        {
            return Err(ParseError::at(line, "this line is longer than the limit of 1 MiB"));
        }
        let mut grid =
            Self { points_are_decimal: matches!(delimiter, b',' | b' '), ..Self::default() };
        let mut width = 0;
        for (record, source) in records(text, delimiter) {
            if swallows_rows(&record, source, delimiter, width.max(record.width())) {
                return Err(ParseError::at(
                    record.line,
                    "a quote on this line is not closed, and would swallow the rows after it",
                ));
            }
            width = width.max(record.width());
            grid.push(record)?;
        }
        Ok(grid)
    }

    /// Adds a record unless it is blank, and enforces the size limits.
    pub(super) fn push(&mut self, record: Record) -> Result<(), ParseError> {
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
            return Err(ParseError::at(
                record.line,
                format!("the sheet has more {things} than the limit of {limit}"),
            ));
        }
        self.records.push(record);
        Ok(())
    }
}
