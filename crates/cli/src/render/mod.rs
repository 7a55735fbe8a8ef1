//! Formats answers as text, tables and CSV.

mod asked;
pub(crate) mod events;
pub(crate) mod results;
mod sites;
pub(crate) mod text;

use serde_json::Value;

/// Formats rows as left-aligned columns under a header.
pub(crate) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [header.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

/// Formats rows as CSV under a header.
pub(crate) fn csv<Row: IntoIterator<Item = Value>>(
    header: impl IntoIterator<Item: AsRef<[u8]>>,
    rows: impl IntoIterator<Item = Row>,
) -> anyhow::Result<String> {
    let cell = |value: Value| match value {
        Value::String(text) => sidestep_formats::formula::guarded(&text).into_owned(),
        Value::Null => String::new(),
        other => other.to_string(),
    };
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(header)?;
    rows.into_iter().try_for_each(|row| writer.write_record(row.into_iter().map(cell)))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}
