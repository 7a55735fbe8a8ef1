//! Reads a sheet as requests.

use std::collections::{HashMap, HashSet};

use sidestep_embedding::internal::{
    AttachmentSpec, Constraints, NetworkSpec, Survives, VirtualLinkSpec,
};

use super::grid::Grid;
use super::matrix::{self, Content};
use super::table::{PORTS, Row, Table};
use crate::demand::add_between_switches;
use crate::error::ParseError;
use crate::reader::Reader;
use crate::scalar::{Bytes, Vlans, split_names};
use crate::spelling::Spellings;

/// Reads requests from a traffic matrix or a list of virtual links, and returns each network with
/// the lines of its links. Rows with the same `network` form one network. With no such column, each
/// row is a network.
pub(crate) fn requests(
    grid: &Grid,
    reader: &mut Reader,
) -> Result<Vec<(NetworkSpec, Vec<usize>)>, ParseError> {
    if let Some(shape) = matrix::find(&grid.records, true) {
        return shape.graph(grid, Content::Demands, reader)?.requests(reader);
    }
    let columns = [
        "network",
        "tenant",
        "description",
        "name",
        "bandwidth",
        "burst",
        "protection",
        "max_failure_probability",
        "from_port",
        "to_port",
        "from_vlan",
        "to_vlan",
        "survives",
        "max_latency",
        "avoid",
        "diverse_from",
        "via",
    ];
    let table = Table::read(grid, &columns, None, reader)?;
    if let Some(stated) = table.stated_unit() {
        reader.warn_of_unused_unit("--bandwidth-unit", reader.bandwidth_unit, stated);
    }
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

/// Gives a network the tenant and the description of one of its rows. One row is enough to state
/// them.
fn add_tenant_and_description(
    network: &mut NetworkSpec,
    row: &Row,
    reader: &mut Reader,
) -> Result<(), ParseError> {
    let NetworkSpec { name, tenant, description, .. } = network;
    if let Some(own) = row.text("tenant") {
        let first = tenant.get_or_insert_with(|| own.clone());
        if *first != own {
            let problem = format!(
                "tenant: an earlier row gives the network {name:?} to {first:?}, and this one to {own:?}: keep one"
            );
            return Err(ParseError::at(row.line, problem));
        }
    }
    if let Some(own) = row.text("description")
        && *description.get_or_insert_with(|| own.clone()) != own
    {
        let warning = format!("ignored this description, as an earlier row of {name:?} has one");
        reader.warn(Some(row.line), warning);
    }
    Ok(())
}

/// Warns of what may be two spellings of one tenant, which could then read only some of its networks.
fn warn_of_similar_tenants(networks: &[(NetworkSpec, Vec<usize>)], reader: &mut Reader) {
    let (mut seen, mut spellings) = (HashSet::new(), Spellings::default());
    for (spec, lines) in networks {
        let new = spec.tenant.as_ref().filter(|&tenant| seen.insert(tenant));
        if let Some(warning) = new.and_then(|tenant| spellings.add(tenant, "tenants")) {
            reader.warn(lines.first().copied(), warning);
        }
    }
}

fn constraints(row: &Row) -> Result<Constraints, ParseError> {
    let survives = |text: &str| Survives::parse(text.split([',', ';']));
    Ok(Constraints {
        survives: row.parse("survives", survives)?,
        max_latency: row.latency("max_latency")?,
        avoid: split_names(row.text("avoid")),
        diverse_from: row.text("diverse_from"),
    })
}

fn vlans(row: &Row, column: &str) -> Result<Vlans, ParseError> {
    let one = row.number(column).map(|vlan| vlan.map(Vlans::one));
    Ok(one.or_else(|_| row.parse(column, str::parse))?.unwrap_or_default())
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
