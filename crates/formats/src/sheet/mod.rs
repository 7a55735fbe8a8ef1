//! Lists and matrices of links or of requests, from a spreadsheet.

mod grid;
mod matrix;
mod number;
mod table;
pub(crate) mod workbook;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

pub(crate) use grid::Grid;
use sidestep_embedding::{
    AttachmentSpec, LinkSpec, LinkTraits, NetworkSpec, NodeSpec, Order, Substrate, Survives, Terms,
    VirtualLinkSpec,
};
use table::{Row, Table};

use crate::Reader;
use crate::demand::add_between_switches;
use crate::error::Fault;
use crate::foreign::netbox;
use crate::listing::{Entry, Listed, Listing};
use crate::scalar::{Hours, Latency, Vlans, listed};
use crate::spelling::Spellings;

const PORTS: [&str; 2] = ["from_port", "to_port"];
/// In NetBox's cables, these tell links from other cables.
const CABLE_COLUMNS: [&str; 4] = ["status", "type", "side_a_type", "side_b_type"];
/// Stands for a workbook's date, such as one that it has made of the port 1/2.
const DATE: &str = "(a date)";

/// Why a row of NetBox's cables is no link. Its table of cables gives no end's type, but only its name.
fn objection(row: &Row) -> Option<String> {
    let kinds = ["side_a_type", "side_b_type"].map(|column| row.text(column));
    let hints = ["type", "from_port", "to_port"]
        .map(|column| row.text(column).unwrap_or_default().to_lowercase());
    let hinted = [("console", "console port"), ("power", "power port"), ("psu", "power port")]
        .into_iter()
        .find(|(word, _)| kinds[0].is_none() && hints.iter().any(|hint| hint.starts_with(word)));
    let kinds = kinds.iter().flatten().map(String::as_str).chain(hinted.map(|(_, kind)| kind));
    netbox::objection(row.text("status").as_deref(), kinds).or_else(|| {
        row.ends()
            .is_err()
            .then(|| "skipped a cable that does not have a device at each end".into())
    })
}

pub(crate) fn substrate(grid: &Grid, reader: &mut Reader) -> Result<Substrate, Fault> {
    if let Some(shape) = matrix::find(&grid.records, true) {
        return shape.graph(grid, false, reader)?.substrate(reader);
    }
    let columns = [
        "name",
        "bandwidth",
        "tau",
        "failure_probability",
        "mtbf",
        "from_port",
        "to_port",
        "latency",
        "risk_groups",
    ];
    let key = reader.capacity_key.clone();
    let table = Table::read(grid, &columns, key.as_deref(), reader)?;
    if let Some(stated) = table.stated_unit() {
        reader.warn_of_unused_unit("--capacity-unit", reader.capacity_unit, stated);
    }
    if table.is_of_cables && !table.has("side_a_type") {
        reader.warn(
            None,
            "every device is taken for a switch: leave out the cables of hosts and patch panels",
        );
    }
    let (mut known, mut spellings) = (HashSet::new(), Spellings::default());
    let mut listing = Listing::default();
    for row in table.rows() {
        if let Some(why) = table.is_of_cables.then(|| objection(&row)).flatten() {
            reader.warn(Some(row.line), why);
            continue;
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
                .map_err(|invalid| Fault::at(row.line, invalid))?,
            ports: PORTS.map(|column| row.port(column)),
            ..Default::default()
        };
        // A sheet may have this column for its own sake, and only a `max_latency` needs it.
        let latency = latency(&row, "latency").unwrap_or_else(|_| {
            reader.warn(Some(row.line), "ignored the latency, which is not a time such as 2ms");
            None
        });
        let traits = LinkTraits { latency, risk_groups: listed(row.text("risk_groups")) };
        listing.links.push(Listed {
            spec,
            capacity,
            traits,
            entry: Entry::Either,
            line: Some(row.line),
        });
    }
    listing.substrate(reader)
}

/// Rows of one `network` go together. With no such column, each row is a network. Each comes with
/// the lines of its links.
pub(crate) fn requests(
    grid: &Grid,
    reader: &mut Reader,
) -> Result<Vec<(Order, Vec<usize>)>, Fault> {
    if let Some(shape) = matrix::find(&grid.records, true) {
        return shape.graph(grid, true, reader)?.requests(reader);
    }
    let columns = [
        "network",
        "name",
        "bandwidth",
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
    ];
    let table = Table::read(grid, &columns, None, reader)?;
    if let Some(stated) = table.stated_unit() {
        reader.warn_of_unused_unit("--bandwidth-unit", reader.bandwidth_unit, stated);
    }
    let (mut networks, mut positions, mut repeats) =
        (Vec::new(), HashMap::new(), HashMap::<_, usize>::new());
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
            networks.push((Order::from(NetworkSpec { name, ..Default::default() }), Vec::new()));
            networks.len() - 1
        });
        let (order, lines) = &mut networks[position];
        add_between_switches(&mut order.spec, link);
        order.link_terms.push(terms(&row)?);
        order.selections.push(vlans.map(|vlans| vlans.selection));
        lines.push(row.line);
    }
    Ok(networks)
}

fn latency(row: &Row, column: &str) -> Result<Option<Duration>, Fault> {
    Ok(row.number(column)?.map(|Latency(latency)| latency))
}

fn terms(row: &Row) -> Result<Terms, Fault> {
    let survives = |text: &str| Survives::parse(text.split([',', ';']));
    Ok(Terms {
        survives: row.parse("survives", survives)?,
        max_latency: latency(row, "max_latency")?,
        avoid: listed(row.text("avoid")),
        diverse_from: row.text("diverse_from"),
    })
}

fn vlans(row: &Row, column: &str) -> Result<Vlans, Fault> {
    let one = row.number(column).map(|vlan| vlan.map(Vlans::one));
    Ok(one.or_else(|_| row.parse(column, str::parse))?.unwrap_or_default())
}

fn virtual_link(row: &Row, vlans: [Vlans; 2], reader: &Reader) -> Result<VirtualLinkSpec, Fault> {
    let [from, to] = row.ends()?;
    Ok(VirtualLinkSpec {
        name: row.text("name"),
        from,
        to,
        bandwidth: row
            .bandwidth(reader.bandwidth_unit)?
            .ok_or_else(|| Fault::at(row.line, "the row has no bandwidth"))?,
        protection: row.parse("protection", str::parse)?,
        max_failure_probability: row.share("max_failure_probability")?,
        attachments: [0, 1]
            .map(|end| AttachmentSpec { port: row.port(PORTS[end]), vlan: vlans[end].one }),
    })
}
