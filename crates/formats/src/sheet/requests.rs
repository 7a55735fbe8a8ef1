//! Reads a sheet as requests.

use std::collections::HashMap;

use sidestep_embedding::internal::{AttachmentSpec, NetworkSpec, VirtualLinkSpec};

use super::grid::Grid;
use super::header::{LINKS, SITES, header_with};
use super::matrix::{self, Content};
use super::network_columns::{
    self, add_tenant_and_description, constraints, vlans, warn_of_similar_tenants,
};
use super::sites;
use super::table::{PORTS, Row, Table};
use crate::demand::add_between_switches;
use crate::error::ParseError;
use crate::reader::Reader;
use crate::scalar::{Bytes, Vlans, split_names};
use crate::spelling::Spellings;

/// Reads requests from a traffic matrix, or a list of virtual links or sites, and returns each network with
/// the lines of its links. Rows with the same `network` form one network. With no such column, each
/// row is a network.
pub(crate) fn requests(
    grid: &Grid,
    reader: &mut Reader,
) -> Result<Vec<(NetworkSpec, Vec<usize>)>, ParseError> {
    if let Some(shape) = matrix::find(&grid.records, true) {
        return shape.graph(grid, Content::Demands, reader)?.requests(reader);
    }
    if header_with(LINKS, &grid.records).is_none() && header_with(SITES, &grid.records).is_some() {
        return sites::lans(grid, reader);
    }
    let own = ["name", "burst", "from_port", "to_port", "from_vlan", "to_vlan", "via"];
    let columns = [&network_columns::COLUMNS[..], &own].concat();
    let table = Table::read(grid, LINKS, &columns, None, reader)?;
    table.check_unit("--bandwidth-unit", reader.bandwidth_unit, reader);
    let mut networks = Vec::new();
    let mut positions = HashMap::new();
    let mut repeats: HashMap<String, usize> = HashMap::new();
    let mut spellings = Spellings::default();
    for row in table.rows() {
        let vlans = [vlans(&row, "from_vlan")?, vlans(&row, "to_vlan")?];
        let link = virtual_link(&row, vlans, reader)?;
        let name = if table.has("network") {
            row.required("network")?
        } else {
            let name = link.name.clone().unwrap_or_else(|| format!("{}-{}", link.from, link.to));
            let count = repeats.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1);
            if *count > 1 { format!("{name}#{count}") } else { name }
        };
        let position = *positions.entry(name.clone()).or_insert_with(|| {
            if let Some(warning) = spellings.add(&name, "networks") {
                reader.warn(Some(row.line), warning);
            }
            networks.push((NetworkSpec { name, ..Default::default() }, Vec::new()));
            networks.len() - 1
        });
        let (spec, lines) = &mut networks[position];
        add_tenant_and_description(spec, &row, reader)?;
        add_between_switches(spec, link);
        lines.push(row.line);
    }
    warn_of_similar_tenants(&networks, reader);
    Ok(networks)
}

fn virtual_link(
    row: &Row,
    vlans: [Vlans; 2],
    reader: &Reader,
) -> Result<VirtualLinkSpec, ParseError> {
    let [from, to] = row.ends()?;
    Ok(VirtualLinkSpec {
        name: row.text("name"),
        from,
        to,
        bandwidth: row
            .bandwidth(reader.bandwidth_unit)?
            .ok_or_else(|| ParseError::at(row.line, "the row has no bandwidth"))?,
        burst: row.number("burst")?.map(|Bytes(bytes)| bytes),
        protection: row.parse("protection", str::parse)?,
        max_failure_probability: row.share("max_failure_probability")?,
        attachments: [0, 1]
            .map(|end| AttachmentSpec { port: row.port(PORTS[end]), vlans: vlans[end].0 }),
        constraints: constraints(row)?,
        via: split_names(row.text("via")),
    })
}
