//! A list of rows under a header. This module finds the header, and reads cells by column name.

use std::collections::HashMap;
use std::str::FromStr;
use std::time::Duration;

use sidestep_embedding::internal::Bandwidth;

use super::grid::{DATE, Grid, Record};
use super::header::{KeyColumns, describe_missing, guesser, header_with};
use super::number::normalise;
use crate::error::ParseError;
use crate::heading::{self, Heading};
use crate::reader::Reader;
use crate::scalar::{Latency, Number};

/// The columns that hold the port at each end of a link.
pub(super) const PORTS: [&str; 2] = ["from_port", "to_port"];
/// The columns of NetBox's cables that tell network links from other cables, and devices apart.
const CABLE_COLUMNS: [&str; 8] = [
    "status",
    "type",
    "side_a_type",
    "side_b_type",
    "site_a",
    "site_b",
    "side_a_site",
    "side_b_site",
];

/// Returns the unit of bandwidth that title cells name, as in "Capacities in Gbit/s", if they name
/// exactly one.
pub(super) fn unit_in<'a>(titles: impl Iterator<Item = &'a str>) -> Option<String> {
    let mut units = Vec::new();
    for title in titles {
        let words: Vec<_> =
            title.split([' ', '(', ')', '[', ']', ',', ':']).filter(|it| !it.is_empty()).collect();
        // A unit after a number, as in "The 100 Gbps backbone", is not the table's unit.
        let follows_number = |at: usize| at > 0 && words[at - 1].parse::<f64>().is_ok();
        let is_unit = |&(at, word): &(usize, &str)| {
            heading::is_rate(word) && word != "bit" && !follows_number(at)
        };
        units.extend(
            words
                .iter()
                .map(|word| word.trim_end_matches('.'))
                .enumerate()
                .filter(is_unit)
                .map(|it| it.1),
        );
    }
    units.dedup();
    (units.len() == 1).then(|| units[0].to_owned())
}

struct Column {
    position: usize,
    /// The unit in the column's heading.
    unit: Option<String>,
}

pub(super) struct Table<'a> {
    keys: KeyColumns,
    /// The known columns, by standard name.
    columns: HashMap<String, Column>,
    records: Vec<&'a Record>,
    points_are_decimal: bool,
    /// Whether the table is NetBox's export of cables.
    pub is_netbox_export: bool,
}

impl<'a> Table<'a> {
    /// Reads a table. A column other than the `keys` and those in `known` is ignored with a
    /// warning. `bandwidth_key` names the column to read as `bandwidth`, in place of the usual
    /// ones.
    pub(super) fn read(
        grid: &'a Grid,
        keys: KeyColumns,
        known: &[&str],
        bandwidth_key: Option<&str>,
        reader: &mut Reader,
    ) -> Result<Self, ParseError> {
        let start = header_with(keys, &grid.records).ok_or_else(|| match grid.records.first() {
            Some(first) => ParseError::at(first.line, describe_missing(first)),
            None => ParseError::new("the sheet is empty"),
        })?;
        let (titles, header) = (&grid.records[..start], &grid.records[start]);
        let is_netbox_export = header
            .iter()
            .any(|cell| ["side_a_name", "termination_a"].contains(&&*Heading::of(cell).stem));
        let known =
            [&keys[..], known, if is_netbox_export { &CABLE_COLUMNS[..] } else { &[] }].concat();
        let columns = columns(header, &known, bandwidth_key, reader)?;
        let mut table = Self {
            keys,
            columns,
            records: Vec::new(),
            points_are_decimal: grid.points_are_decimal,
            is_netbox_export,
        };
        if let Some(stray) = titles.iter().find(|title| table.could_be_a_row(title, header)) {
            return Err(ParseError::at(
                stray.line,
                format!("this row is above the header, which is on line {}", header.line),
            ));
        }
        for title in
            titles.iter().filter(|it| header.width() == it.width() && !it.cell(0).starts_with('#'))
        {
            if (Row { table: &table, record: title, line: title.line }).ends().is_ok() {
                reader.warn(
                    Some(title.line),
                    "skipped this row as a title, as it is above the header",
                );
            }
        }
        if let Some(Column { unit: unit @ None, .. }) = table.columns.get_mut("bandwidth") {
            *unit = unit_in(titles.iter().flat_map(Record::iter));
        }
        for record in
            grid.records[start + 1..].iter().filter(|record| !record.iter().eq(header.iter()))
        {
            if record.cell(0).starts_with("# ") {
                if table.could_be_a_row(record, header) {
                    reader.warn(
                        Some(record.line),
                        "skipped this row as a remark, as it starts with #",
                    );
                }
            } else if record.width() > header.width() {
                let problem = "this row has more cells than the header: does a number need quotes around its comma?";
                return Err(ParseError::at(record.line, problem));
            } else {
                table.records.push(record);
            }
        }
        if table.records.is_empty() {
            return Err(ParseError::at(header.line, "no rows follow the header"));
        }
        for column in (0..header.width()).filter(|&column| header.cell(column).is_empty()) {
            // A first column with no heading only numbers the rows, as pandas writes them.
            if column > 0 && table.records.iter().any(|record| !record.cell(column).is_empty()) {
                reader.warn(
                    Some(header.line),
                    format!("ignored column {}, which has no heading", column + 1),
                );
            }
        }
        Ok(table)
    }

    /// Returns whether a record that is not read as data looks like data.
    fn could_be_a_row(&self, record: &Record, header: &Record) -> bool {
        let row = Row { table: self, record, line: record.line };
        let has_bandwidth = row.bandwidth(None).is_ok_and(|it| it.is_some());
        row.ends().is_ok() && record.width() <= header.width() && has_bandwidth
    }

    /// Returns the unit of the bandwidth column, if the sheet states one.
    fn stated_unit(&self) -> Option<Bandwidth> {
        heading::rate(self.columns.get("bandwidth")?.unit.as_deref()?)
    }

    /// Warns if the bandwidths are plain numbers, for which neither the sheet nor `flag` gives a unit.
    pub(super) fn check_unit(&self, flag: &str, asked: Option<Bandwidth>, reader: &mut Reader) {
        if let Some(stated) = self.stated_unit() {
            reader.warn_of_unused_unit(flag, asked, stated);
        }
        let with_no_unit =
            self.rows().filter(|row| asked.is_none() && row.bandwidth_unit().is_none());
        let number = |row: Row| {
            Some((
                Some(row.line),
                normalise(&row.text("bandwidth")?, self.points_are_decimal).ok()?,
            ))
        };
        reader.warn_of_missing_unit(with_no_unit.filter_map(number), flag);
    }

    pub(super) fn has(&self, column: &str) -> bool {
        self.columns.contains_key(column)
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.records.iter().map(|record| Row { table: self, record, line: record.line })
    }
}

fn columns(
    header: &Record,
    known: &[&str],
    bandwidth_key: Option<&str>,
    reader: &mut Reader,
) -> Result<HashMap<String, Column>, ParseError> {
    let mut columns = HashMap::new();
    // A default capacity says that the sheet has none, so a column such as `rate` is something else.
    let may_guess_rate = bandwidth_key.is_none() && reader.default_capacity.is_none();
    let guess = guesser(header, may_guess_rate);
    for (position, cell) in header.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
        let heading = Heading::of(cell);
        let name = match (bandwidth_key, heading.column()) {
            (Some(key), _)
                if key.eq_ignore_ascii_case(cell) || key.eq_ignore_ascii_case(&heading.stem) =>
            {
                "bandwidth"
            }
            (Some(_), "bandwidth") => continue,
            (_, "units" | "capacity_unit" | "bandwidth_unit" | "speed_unit") => "unit",
            (_, name) if known.contains(&name) => name,
            (_, name) => guess(&heading).unwrap_or(name),
        };
        if name != "unit" && !known.contains(&name) {
            reader.warn(Some(header.line), format!("ignored the column {cell:?}"));
        } else if let Some(Column { position: first, .. }) =
            columns.insert(name.to_owned(), Column { position, unit: heading.unit.clone() })
        {
            let problem = format!(
                "the columns {:?} and {cell:?} mean the same: keep one",
                header.cell(first)
            );
            return Err(ParseError::at(header.line, problem));
        }
    }
    if let Some(key) = bandwidth_key.filter(|_| !columns.contains_key("bandwidth")) {
        let all = Vec::from_iter(header.iter()).join(", ");
        return Err(ParseError::at(
            header.line,
            format!("no column has the --capacity-key `{key}`: there are {all}"),
        ));
    }
    Ok(columns)
}

pub(super) struct Row<'a> {
    table: &'a Table<'a>,
    record: &'a Record,
    pub line: usize,
}

impl Row<'_> {
    /// Reads a port's name or number. Some programs write 2 as 2.0 in a column that has blanks.
    pub(super) fn port(&self, column: &str) -> Option<String> {
        let cell = self.text(column)?;
        let number = cell.strip_suffix(".0").filter(|it| it.parse::<u32>().is_ok());
        Some(number.unwrap_or(&cell).to_owned())
    }

    pub(super) fn text(&self, column: &str) -> Option<String> {
        let cell = self.record.cell(self.table.columns.get(column)?.position);
        (!cell.is_empty()).then(|| cell.to_owned())
    }

    pub(super) fn required(&self, column: &str) -> Result<String, ParseError> {
        self.text(column).ok_or_else(|| ParseError::at(self.line, format!("`{column}` is empty")))
    }

    /// Reads the two key columns. Every row goes through this, so it also refuses a date in any column.
    pub(super) fn ends(&self) -> Result<[String; 2], ParseError> {
        let is_date =
            |column: &&String| self.record.cell(self.table.columns[*column].position) == DATE;
        if let Some(column) = self.table.columns.keys().filter(is_date).min() {
            return Err(ParseError::at(
                self.line,
                format!("{column}: the workbook has made this a date: format it as text"),
            ));
        }
        Ok([self.required(self.table.keys[0])?, self.required(self.table.keys[1])?])
    }

    pub(super) fn parse<T>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, ParseError> {
        self.text(column)
            .map(|cell| parse(&cell))
            .transpose()
            .map_err(|problem| ParseError::at(self.line, format!("{column}: {problem}")))
    }

    /// Parses a cell after normalising its number, and appending the heading's unit if the cell has
    /// none.
    fn quantity<T>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, ParseError> {
        self.parse(column, |cell| {
            let unit = self.table.columns[column]
                .unit
                .as_deref()
                .filter(|_| cell.ends_with(|c: char| c.is_ascii_digit()));
            parse(&(normalise(cell, self.table.points_are_decimal)? + unit.unwrap_or_default()))
        })
    }

    pub(super) fn number<T: FromStr<Err = String>>(
        &self,
        column: &str,
    ) -> Result<Option<T>, ParseError> {
        self.quantity(column, str::parse)
    }

    /// Reads a latency. A plain number is in the unit of its heading, or else in `unit`.
    pub(super) fn latency(
        &self,
        column: &str,
        unit: Option<&str>,
    ) -> Result<Option<Duration>, ParseError> {
        let parse = |text: &str| match unit.filter(|_| text.parse::<f64>().is_ok()) {
            Some(unit) => format!("{text}{unit}").parse(),
            None => text.parse(),
        };
        Ok(self.quantity(column, parse)?.map(|Latency(latency)| latency))
    }

    /// Reads a fraction, which may be written as a percentage.
    pub(super) fn share(&self, column: &str) -> Result<Option<f64>, ParseError> {
        self.quantity(column, |text| match text.strip_suffix('%') {
            Some(percent) => format!("{}e-2", percent.trim()).parse().map(|Number(share)| share),
            None => text.parse().map(|Number(share)| share),
        })
    }

    /// Reads the bandwidth. A plain number is in the unit of the row's `unit` cell, or else of the
    /// heading, or else in `unit`.
    pub(super) fn bandwidth(
        &self,
        unit: Option<Bandwidth>,
    ) -> Result<Option<Bandwidth>, ParseError> {
        self.rate("bandwidth", self.bandwidth_unit().as_deref(), unit)
    }

    /// Reads a rate other than the bandwidth. A plain number is in the unit of its heading, or else in
    /// that of the bandwidth.
    pub(super) fn other_rate(
        &self,
        column: &str,
        unit: Option<Bandwidth>,
    ) -> Result<Option<Bandwidth>, ParseError> {
        let stated = self.heading_unit(column).or_else(|| self.bandwidth_unit());
        self.rate(column, stated.as_deref(), unit)
    }

    fn heading_unit(&self, column: &str) -> Option<String> {
        self.table.columns.get(column)?.unit.clone()
    }

    fn bandwidth_unit(&self) -> Option<String> {
        let is_unit = |unit: &String| heading::rate(unit).is_some() || unit.contains('B');
        self.text("unit").filter(is_unit).or_else(|| self.heading_unit("bandwidth"))
    }

    fn rate(
        &self,
        column: &str,
        stated: Option<&str>,
        unit: Option<Bandwidth>,
    ) -> Result<Option<Bandwidth>, ParseError> {
        self.parse(column, |cell| {
            heading::bandwidth(normalise(cell, self.table.points_are_decimal)?.trim(), stated, unit)
        })
    }
}
