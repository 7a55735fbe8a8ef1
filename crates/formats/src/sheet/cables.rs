//! What is particular to NetBox's cables, in the CSV that it exports and in the CSV that it imports.

use std::collections::HashMap;

use super::table::{PORTS, Row};
use crate::error::ParseError;
use crate::foreign::netbox;

/// Returns why a row of NetBox's cables is not a link, if it is not. NetBox's table view has no
/// column for an end's type, so console and power cables are then recognised by their names.
pub(super) fn reason_to_skip(row: &Row) -> Option<String> {
    let kinds = ["side_a_type", "side_b_type"].map(|column| row.text(column));
    let hints = ["type", "from_port", "to_port"]
        .map(|column| row.text(column).unwrap_or_default().to_lowercase());
    let hinted = [("console", "console port"), ("power", "power port"), ("psu", "power port")]
        .into_iter()
        .find(|(word, _)| kinds[0].is_none() && hints.iter().any(|hint| hint.starts_with(word)));
    let kinds = kinds.iter().flatten().map(String::as_str).chain(hinted.map(|(_, kind)| kind));
    if let Some(reason) = netbox::reason_to_skip(row.text("status").as_deref(), kinds) {
        return Some(reason);
    }
    // The export puts all the terminations of one end in one cell.
    if PORTS.iter().filter_map(|column| port(row, column)).any(|names| names.contains(',')) {
        return Some(netbox::NOT_ONE_TO_ONE.into());
    }
    row.ends().is_err().then(|| "skipped a cable that does not have a device at each end".into())
}

/// Returns an interface's name. The export writes one that has a label as `name (label)`.
pub(super) fn port(row: &Row, column: &str) -> Option<String> {
    let cell = row.port(column)?;
    let name =
        cell.split_once(" (").filter(|(_, label)| label.ends_with(')') && !label.contains("),"));
    Some(name.map_or(&*cell, |(name, _)| name).to_owned())
}

/// The site of each device so far. NetBox lets devices at different sites have the same name.
#[derive(Default)]
pub(super) struct DeviceSites(HashMap<String, String>);

impl DeviceSites {
    pub(super) fn check(&mut self, row: &Row) -> Result<(), ParseError> {
        let columns = [["site_a", "side_a_site"], ["site_b", "side_b_site"]];
        for (device, columns) in row.ends()?.into_iter().zip(columns) {
            let Some(site) = columns.into_iter().find_map(|column| row.text(column)) else {
                continue;
            };
            let first = self.0.entry(device.clone()).or_insert(site.clone());
            if *first != site {
                let problem = format!(
                    "the sites {first} and {site} each have a device named {device}: rename one"
                );
                return Err(ParseError::at(row.line, problem));
            }
        }
        Ok(())
    }
}
