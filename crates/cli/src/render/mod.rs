//! The controller's messages, for people and for programs.

pub(crate) mod json;
pub(crate) mod results;
pub(crate) mod text;

use serde_json::{Map, Value};
use sidestep_proto::v1;

pub(crate) fn name(network: &v1::Network) -> &str {
    network.spec.as_ref().map_or("", |spec| &spec.name)
}

/// An enum's variant as the files and the JSON spell it: `OnBypass` is `on-bypass`.
pub(crate) fn word(variant: impl std::fmt::Debug) -> String {
    let mut word = String::new();
    for letter in format!("{variant:?}").chars() {
        word.extend((letter.is_uppercase() && !word.is_empty()).then_some('-'));
        word.push(letter.to_ascii_lowercase());
    }
    word
}

/// Left-aligned columns under a header.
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

/// Rows that have the same keys, under a header.
pub(crate) fn csv(rows: &[Map<String, Value>]) -> anyhow::Result<String> {
    let cell = |value: &Value| match value {
        // A spreadsheet would run such a name as a formula.
        Value::String(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
            format!("'{text}")
        }
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    };
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.first().map(|row| writer.write_record(row.keys())).transpose()?;
    rows.iter().try_for_each(|row| writer.write_record(row.values().map(cell)))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}
