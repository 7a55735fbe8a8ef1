//! Recognises whether some cells hold a table or a matrix.

use super::grid::{Grid, MAX_LINE_BYTES, Record, TITLE_ROWS, records};
use super::{header, matrix};
use crate::error::ParseError;

fn top_records(text: &str, delimiter: u8) -> Vec<Record> {
    let start = &text[..text.floor_char_boundary(8 * MAX_LINE_BYTES)];
    let all = records(start, delimiter).map(|(record, _)| record);
    all.filter(|it| it.width() > 0).take(TITLE_ROWS).collect()
}

/// Returns the error for text that has rows of cells, and no header or matrix.
pub(crate) fn missing_header(text: &str) -> Option<ParseError> {
    b",;\t|".iter().find_map(|&delimiter| {
        let top = top_records(text, delimiter);
        let rows = top
            .windows(2)
            .find(|rows| rows[0].width() > 1 && rows[1].cells.len() == rows[0].cells.len());
        let first = rows
            .map(|rows| &rows[0])
            .or(top.first().filter(|it| top.len() == 1 && it.width() > 1))?;
        Some(ParseError::at(first.line, header::describe_missing(first)))
    })
}

/// Returns the delimiter with which a table or a matrix starts earliest in the text, or `None` if
/// the text is not a sheet. Only a matrix may be separated by spaces.
pub(crate) fn find_delimiter(text: &str) -> Option<u8> {
    let found = b",;\t| ".iter().filter_map(|&delimiter| {
        let top = top_records(text, delimiter);
        let header = header::find_header(&top).filter(|_| delimiter != b' ');
        let start =
            matrix::find(&top, top.len() < TITLE_ROWS).map(|shape| shape.start).or(header)?;
        Some((top[start].line, delimiter))
    });
    found.min_by_key(|&(line, _)| line).map(|(_, delimiter)| delimiter)
}

/// Returns whether the grid holds a table or a matrix.
pub(super) fn holds_a_table(grid: &Grid) -> bool {
    header::find_header(&grid.records).is_some() || matrix::find(&grid.records, true).is_some()
}
