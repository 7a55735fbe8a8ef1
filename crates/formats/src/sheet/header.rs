//! Finds the header of a list, and tells it from a row of data.

use super::grid::{Record, TITLE_ROWS};
use crate::heading::Heading;

/// The two columns that every row must fill, and by which a header is recognised.
pub(super) type KeyColumns = [&'static str; 2];
pub(super) const LINKS: KeyColumns = ["from", "to"];
pub(super) const SITES: KeyColumns = ["site", "at"];
/// Nobody names a switch with one of these headings, as they might with `A` or `node1`.
const UNMISTAKABLE: [&str; 3] = ["from", "source", "site"];

/// Returns the index of the first record that is the header of a list of links or of sites.
pub(super) fn find_header(records: &[Record]) -> Option<usize> {
    header_with(LINKS, records).or_else(|| header_with(SITES, records))
}

pub(super) fn header_with(keys: KeyColumns, records: &[Record]) -> Option<usize> {
    records.iter().take(TITLE_ROWS).position(|record| {
        let position = |key| {
            let headings = || record.iter().map(Heading::of);
            let plain = headings().position(|it| it.column() == key);
            plain.or_else(|| headings().position(|it| it.likely_column() == Some(key)))
        };
        let columns = position(keys[0]).zip(position(keys[1]));
        columns.is_some_and(|columns| !is_data(record, columns.into(), records))
    })
}

/// Returns whether a record that reads as a header is more likely a row, such as `A,B,10G`. It is if it has
/// no other heading that is known, and either has a number, or names a switch that other rows name too.
fn is_data(record: &Record, ends: [usize; 2], records: &[Record]) -> bool {
    let headings = || record.iter().map(Heading::of);
    if headings().any(|it| UNMISTAKABLE.contains(&&*it.stem) || it.is_of_attribute()) {
        return false;
    }
    let names = ends.map(|column| record.cell(column));
    let mut others = records.iter().filter(|other| !other.iter().eq(record.iter()));
    record.iter().any(|cell| cell.starts_with(|c: char| c.is_ascii_digit()))
        || others.any(|other| ends.iter().any(|&column| names.contains(&other.cell(column))))
}

/// Describes what a sheet has in place of a header.
pub(super) fn describe_missing(first: &Record) -> String {
    const SHOWN: usize = 12;
    let cells = Vec::from_iter(first.iter().take(SHOWN).map(|cell| format!("{cell:.40}")));
    let mut stems = first.iter().map(|cell| Heading::of(cell).stem);
    let remedy = if stems.any(|stem| stem == "termination_a") {
        "export NetBox's cables with \"All Data\", or add the columns Device A and Device B"
    } else {
        "put a header above the rows, or rename the columns"
    };
    format!("no row has the headings `from` and `to`, and this one has {cells:?}: {remedy}")
}
