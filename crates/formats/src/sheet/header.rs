//! Finds the header of a list, and tells it from a row of data.

use sidestep_embedding::internal::Bandwidth;

use super::grid::{Record, TITLE_ROWS};
use crate::heading::Heading;

/// The two columns that every row must fill, and by which a header is recognised.
pub(super) type KeyColumns = [&'static str; 2];
pub(super) const LINKS: KeyColumns = ["from", "to"];
pub(super) const SITES: KeyColumns = ["site", "at"];
/// Nobody names a switch with one of these headings, as they might with `A` or `node1`.
const UNMISTAKABLE: [&str; 5] = ["from", "source", "src", "site", "a_end"];

/// Returns the index of the first record that is the header of a list of links or of sites.
pub(super) fn find_header(records: &[Record]) -> Option<usize> {
    header_with(LINKS, records).or_else(|| header_with(SITES, records))
}

/// A header with plain headings wins over an earlier record with likely ones, which may be a title.
pub(super) fn header_with(keys: KeyColumns, records: &[Record]) -> Option<usize> {
    let first_by = |means: fn(&Heading, &str) -> bool| {
        records.iter().take(TITLE_ROWS).position(|record| {
            let position = |key| record.iter().position(|cell| means(&Heading::of(cell), key));
            let columns = position(keys[0]).zip(position(keys[1]));
            columns.is_some_and(|columns| !is_data(record, columns.into(), records))
        })
    };
    first_by(|it, key| it.column() == key)
        .or_else(|| first_by(|it, key| it.column() == key || it.likely_column() == Some(key)))
}

/// Returns whether a record that reads as a header is more likely a row, such as `A,B,10G`. It is if it has
/// no other heading that is known, and either has a rate, or names a switch that other rows name too.
fn is_data(record: &Record, ends: [usize; 2], records: &[Record]) -> bool {
    let headings = || record.iter().map(Heading::of);
    if headings().any(|it| UNMISTAKABLE.contains(&&*it.stem) || it.is_of_attribute()) {
        return false;
    }
    let names = ends.map(|column| record.cell(column));
    let mut others = records.iter().filter(|other| !other.iter().eq(record.iter()));
    record.iter().any(|cell| {
        cell.starts_with(|c: char| c.is_ascii_digit()) && cell.parse::<Bandwidth>().is_ok()
    }) || others.any(|other| ends.iter().any(|&column| names.contains(&other.cell(column))))
}

/// Returns a function that gives the column which an unusual heading of `header` stands for, if any.
pub(super) fn guesser(
    header: &Record,
    may_guess_rate: bool,
) -> impl Fn(&Heading) -> Option<&'static str> + use<> {
    let headings = Vec::from_iter(header.iter().map(Heading::of));
    move |heading| {
        let has_plain = |column| headings.iter().any(|it| it.column() == column);
        heading.likely_column().filter(|&column| {
            let has_switch = || {
                headings.iter().any(|it| it.likely_column() == Some(column) && !it.names_a_place())
            };
            !has_plain(column)
                && match column {
                    "bandwidth" => may_guess_rate,
                    "from" | "to" => !(heading.names_a_place() && has_switch()),
                    // A sheet that has plain headings for its ends would have them for its ports too.
                    _ => !LINKS.into_iter().all(has_plain),
                }
        })
    }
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
