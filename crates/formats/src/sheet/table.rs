//! A list under a header: finds the header, and gives the columns their meanings.

use std::collections::HashMap;
use std::str::FromStr;

use sidestep_embedding::Bandwidth;

use super::grid::{Grid, Record, TITLE_ROWS};
use super::number::plain;
use crate::Reader;
use crate::error::Fault;
use crate::heading::{self, Heading};
use crate::scalar::Number;

/// The header's place among the records.
pub(super) fn find_header(records: &[Record]) -> Option<usize> {
    records.iter().take(TITLE_ROWS).position(|record| {
        ["from", "to"]
            .iter()
            .all(|column| record.iter().any(|cell| Heading::of(cell).column() == *column))
    })
}

/// The unit of bandwidth that some titles name, as in "Capacities in Gbit/s", if they name just one.
pub(super) fn unit_in<'a>(titles: impl Iterator<Item = &'a str>) -> Option<String> {
    let mut units = Vec::new();
    for title in titles {
        let words: Vec<_> =
            title.split([' ', '(', ')', '[', ']', ',', ':']).filter(|it| !it.is_empty()).collect();
        // In "The 100 Gbps backbone" it is no unit of the table's.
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

pub(super) struct Table<'a> {
    /// Each with its position, and the unit in its heading.
    columns: HashMap<String, (usize, Option<String>)>,
    records: Vec<&'a Record>,
    points_are_decimal: bool,
    /// It has the headings of NetBox's cables.
    pub is_of_cables: bool,
}

impl<'a> Table<'a> {
    /// Other columns than `from`, `to` and those `known` get a warning.
    pub(super) fn read(
        grid: &'a Grid,
        known: &[&str],
        bandwidth_key: Option<&str>,
        reader: &mut Reader,
    ) -> Result<Self, Fault> {
        let place = find_header(&grid.records)
            .ok_or_else(|| Fault::new("no row has the headings `from` and `to`"))?;
        let (titles, header) = (&grid.records[..place], &grid.records[place]);
        let is_of_cables = header
            .iter()
            .any(|cell| ["side_a_name", "termination_a"].contains(&&*Heading::of(cell).stem));
        let known = [known, if is_of_cables { &super::CABLE_COLUMNS[..] } else { &[] }].concat();
        let columns = columns(header, &known, bandwidth_key, reader)?;
        let mut table = Self {
            columns,
            records: Vec::new(),
            points_are_decimal: grid.points_are_decimal,
            is_of_cables,
        };
        if let Some(stray) = titles.iter().find(|title| table.could_be_a_row(title, header)) {
            return Err(Fault::at(
                stray.line,
                format!("this row is above the header, which is on line {}", header.line),
            ));
        }
        if let Some((_, unit @ None)) = table.columns.get_mut("bandwidth") {
            *unit = unit_in(titles.iter().flat_map(Record::iter));
        }
        for record in
            grid.records[place + 1..].iter().filter(|record| !record.iter().eq(header.iter()))
        {
            if record.cell(0).starts_with("# ") {
                if table.could_be_a_row(record, header) {
                    reader.warn(
                        Some(record.line),
                        "skipped this row as a remark, as it starts with #",
                    );
                }
            } else if record.width() > header.width() {
                let problem = "this row has more cells than the header: does a number need quotes round its comma?";
                return Err(Fault::at(record.line, problem));
            } else {
                table.records.push(record);
            }
        }
        if table.records.is_empty() {
            return Err(Fault::at(header.line, "no rows follow the header"));
        }
        Ok(table)
    }

    fn could_be_a_row(&self, record: &Record, header: &Record) -> bool {
        let row = Row { table: self, record, line: record.line };
        let has_bandwidth = row.bandwidth(None).is_ok_and(|it| it.is_some());
        row.ends().is_ok() && record.width() <= header.width() && has_bandwidth
    }

    /// What 1 is in the column of bandwidths, if the sheet says.
    pub(super) fn stated_unit(&self) -> Option<Bandwidth> {
        heading::rate(self.columns.get("bandwidth")?.1.as_deref()?)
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
) -> Result<HashMap<String, (usize, Option<String>)>, Fault> {
    let mut columns = HashMap::new();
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
            (_, name) => name,
        };
        if !["from", "to", "unit"].iter().chain(known).any(|known| *known == name) {
            reader.warn(Some(header.line), format!("ignored the column {cell:?}"));
        } else if let Some((first, _)) =
            columns.insert(name.to_owned(), (position, heading.unit.clone()))
        {
            let problem = format!(
                "the columns {:?} and {cell:?} mean the same: keep one",
                header.cell(first)
            );
            return Err(Fault::at(header.line, problem));
        }
    }
    if let Some(key) = bandwidth_key.filter(|_| !columns.contains_key("bandwidth")) {
        let all = Vec::from_iter(header.iter()).join(", ");
        return Err(Fault::at(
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
    /// A name or a number. Programs write 2 as 2.0 in a column that has blanks.
    pub(super) fn port(&self, column: &str) -> Option<String> {
        let cell = self.text(column)?;
        let number = cell.strip_suffix(".0").filter(|it| it.parse::<u32>().is_ok());
        Some(number.unwrap_or(&cell).to_owned())
    }

    pub(super) fn text(&self, column: &str) -> Option<String> {
        let cell = self.record.cell(self.table.columns.get(column)?.0);
        (!cell.is_empty()).then(|| cell.to_owned())
    }

    pub(super) fn required(&self, column: &str) -> Result<String, Fault> {
        self.text(column).ok_or_else(|| Fault::at(self.line, format!("`{column}` is empty")))
    }

    pub(super) fn ends(&self) -> Result<[String; 2], Fault> {
        let is_date =
            |column: &&String| self.record.cell(self.table.columns[*column].0) == super::DATE;
        if let Some(column) = self.table.columns.keys().filter(is_date).min() {
            return Err(Fault::at(
                self.line,
                format!("{column}: the workbook has made this a date: format it as text"),
            ));
        }
        Ok([self.required("from")?, self.required("to")?])
    }

    pub(super) fn parse<T>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Fault> {
        self.text(column)
            .map(|cell| parse(&cell))
            .transpose()
            .map_err(|problem| Fault::at(self.line, format!("{column}: {problem}")))
    }

    /// The cell with its number made plain, and the heading's unit if it has none of its own.
    fn quantity<T>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Fault> {
        self.parse(column, |cell| {
            let unit = self.table.columns[column]
                .1
                .as_deref()
                .filter(|_| cell.ends_with(|c: char| c.is_ascii_digit()));
            parse(&(plain(cell, self.table.points_are_decimal)? + unit.unwrap_or_default()))
        })
    }

    pub(super) fn number<T: FromStr<Err = String>>(
        &self,
        column: &str,
    ) -> Result<Option<T>, Fault> {
        self.quantity(column, str::parse)
    }

    /// A number that may be a percentage.
    pub(super) fn share(&self, column: &str) -> Result<Option<f64>, Fault> {
        self.quantity(column, |text| match text.strip_suffix('%') {
            Some(percent) => format!("{}e-2", percent.trim()).parse().map(|Number(share)| share),
            None => text.parse().map(|Number(share)| share),
        })
    }

    pub(super) fn bandwidth(&self, unit: Option<Bandwidth>) -> Result<Option<Bandwidth>, Fault> {
        self.parse("bandwidth", |cell| {
            let beside = self
                .text("unit")
                .filter(|unit| heading::rate(unit).is_some() || unit.contains('B'));
            let stated = beside.as_deref().or(self.table.columns["bandwidth"].1.as_deref());
            heading::bandwidth(plain(cell, self.table.points_are_decimal)?.trim(), stated, unit)
        })
    }
}
