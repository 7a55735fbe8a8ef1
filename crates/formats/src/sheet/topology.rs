//! Reads a sheet as a topology.

use std::collections::HashSet;

use sidestep_embedding::internal::{LinkSpec, NodeSpec, Substrate, TeAttributes};

use super::cables::{self, DeviceSites};
use super::grid::Grid;
use super::header::LINKS;
use super::matrix::{self, Content};
use super::table::{PORTS, Table};
use crate::error::ParseError;
use crate::foreign::netbox;
use crate::listing::{EntryKind, ListedLink, Listing};
use crate::reader::Reader;
use crate::scalar::{Cost, Hours, split_names};
use crate::spelling::Spellings;

/// Reads a topology from an adjacency matrix or a list of links.
pub(crate) fn substrate(grid: &Grid, reader: &mut Reader) -> Result<Substrate, ParseError> {
    if let Some(shape) = matrix::find(&grid.records, true) {
        return shape.graph(grid, Content::Links, reader)?.substrate(reader);
    }
    let columns = [
        "name",
        "bandwidth",
        "line_rate",
        "cost",
        "tau",
        "failure_probability",
        "mtbf",
        "from_port",
        "to_port",
        "latency",
        "risk_groups",
    ];
    let key = reader.capacity_key.clone();
    let table = Table::read(grid, LINKS, &columns, key.as_deref(), reader)?;
    table.check_unit("--capacity-unit", reader.capacity_unit, reader);
    if table.is_netbox_export && !table.has("side_a_type") {
        reader.warn(
            None,
            "every device is taken for a switch: leave out the cables of hosts and patch panels",
        );
    }
    let (mut known, mut spellings) = (HashSet::new(), Spellings::default());
    let (mut listing, mut device_sites) = (Listing::default(), DeviceSites::default());
    for row in table.rows() {
        if table.is_netbox_export {
            if let Some(why) = cables::reason_to_skip(&row) {
                reader.warn(Some(row.line), why);
                continue;
            }
            device_sites.check(&row)?;
        }
        let [from, to] = row.ends()?;
        for name in [&from, &to].into_iter().filter(|&name| known.insert(name.clone())) {
            if let Some(warning) = spellings.add(name, "switches") {
                reader.warn(Some(row.line), warning);
            }
            listing
                .nodes
                .push((NodeSpec { name: name.clone(), ..Default::default() }, Some(row.line)));
        }
        if from == to {
            reader.skip_self_loop(Some(row.line), &from);
            continue;
        }
        let capacity = row.bandwidth(reader.capacity_unit)?;
        let failure_probability =
            Hours(1.0).failure_probability(row.share("failure_probability")?, row.number("mtbf")?);
        let spec = LinkSpec {
            name: row.text("name"),
            from,
            to,
            tau: row.share("tau")?,
            failure_probability: failure_probability
                .map_err(|invalid| ParseError::at(row.line, invalid))?,
            ports: PORTS.map(|column| {
                if table.is_netbox_export { cables::port(&row, column) } else { row.port(column) }
            }),
            ..Default::default()
        };
        // A sheet may have these two columns for other purposes, so a bad value is only a warning.
        let latency = row.latency("latency", reader.latency_unit.as_deref()).unwrap_or_else(|_| {
            reader.warn(
                Some(row.line),
                "ignored the latency, which is not a time such as 2ms: see --latency-unit",
            );
            None
        });
        let cost = row.number("cost").unwrap_or_else(|_| {
            let warning = "ignored the cost, which is not a whole number from 1 to 65535";
            reader.warn(Some(row.line), warning);
            None
        });
        let traits = TeAttributes {
            cost: cost.map(|Cost(cost)| cost),
            latency,
            risk_groups: split_names(row.text("risk_groups")),
            line_rate: row.other_rate("line_rate", reader.capacity_unit)?,
        };
        listing.links.push(ListedLink {
            spec,
            capacity,
            traits,
            entry: EntryKind::Unspecified,
            line: Some(row.line),
        });
    }
    if listing.links.is_empty() {
        let problem = if table.is_netbox_export {
            netbox::NO_LINKS
        } else {
            "no row is a link between two switches"
        };
        return Err(ParseError::new(problem));
    }
    listing.without_ports_from_zero(reader).substrate(reader)
}
