//! Reads a list of sites as LANs.

use std::collections::HashMap;

use sidestep_embedding::internal::{
    AttachmentSpec, Constraints, NetworkKind, NetworkSpec, Protection, SiteSpec, VirtualNodeSpec,
};

use super::grid::Grid;
use super::header::SITES;
use super::network_columns::{
    self, add_tenant_and_description, constraints, vlans, warn_of_similar_tenants,
};
use super::table::{Row, Table};
use crate::error::ParseError;
use crate::reader::Reader;
use crate::scalar::{Flag, Timeout, small_count};
use crate::spelling::Spellings;

/// Returns each LAN with the lines of its sites. Rows with the same `network` form one LAN.
pub(super) fn lans(
    grid: &Grid,
    reader: &mut Reader,
) -> Result<Vec<(NetworkSpec, Vec<usize>)>, ParseError> {
    let own = ["port", "vlan", "leaf", "flood_limit", "max_addresses", "address_timeout"];
    let table =
        Table::read(grid, SITES, &[&network_columns::COLUMNS[..], &own].concat(), None, reader)?;
    if !table.has("network") {
        return Err(ParseError::new(
            "a list of sites needs the column `network`, for the LAN's name",
        ));
    }
    table.check_unit("--bandwidth-unit", reader.bandwidth_unit, reader);
    let (mut lans, mut positions, mut spellings) =
        (Vec::new(), HashMap::new(), Spellings::default());
    // The protection level of each LAN, where a row has stated one.
    let mut levels = Vec::new();
    for row in table.rows() {
        let (node, name) = (site(&row, reader)?, row.required("network")?);
        let position = *positions.entry(name.clone()).or_insert_with(|| {
            if let Some(warning) = spellings.add(&name, "networks") {
                reader.warn(Some(row.line), warning);
            }
            let spec = NetworkSpec { name, kind: NetworkKind::Lan, ..Default::default() };
            lans.push((spec, Vec::new()));
            levels.push(None);
            lans.len() - 1
        });
        let (spec, lines) = &mut lans[position];
        add_tenant_and_description(spec, &row, reader)?;
        add_terms(spec, &mut levels[position], &row)?;
        spec.nodes.push(node);
        lines.push(row.line);
    }
    warn_of_similar_tenants(&lans, reader);
    Ok(lans)
}

fn site(row: &Row, reader: &Reader) -> Result<VirtualNodeSpec, ParseError> {
    let ([name, at], unit) = (row.ends()?, reader.bandwidth_unit);
    let site = SiteSpec {
        attachment: AttachmentSpec { port: row.port("port"), vlans: vlans(row, "vlan")?.0 },
        bandwidth: (row.bandwidth(unit)?)
            .ok_or_else(|| ParseError::at(row.line, "the row has no bandwidth"))?,
        is_leaf: row.parse("leaf", str::parse)?.is_some_and(|Flag(is_leaf)| is_leaf),
        flood_limit: row.other_rate("flood_limit", unit)?,
        max_addresses: row.number("max_addresses")?.map(small_count),
    };
    Ok(VirtualNodeSpec { name, at: Some(at), site: Some(site.into()), ..Default::default() })
}

/// Gives a LAN what one of its rows says of the whole. One row is enough to state each thing, and rows
/// may not disagree.
fn add_terms(
    lan: &mut NetworkSpec,
    level: &mut Option<Protection>,
    row: &Row,
) -> Result<(), ParseError> {
    let (Constraints { survives, max_latency, avoid, diverse_from }, own) =
        (constraints(row)?, &mut lan.constraints);
    agree(level, row.parse("protection", str::parse)?, "protection", row)?;
    lan.protection = level.unwrap_or_default();
    let risk = "max_failure_probability";
    agree(&mut lan.max_failure_probability, row.share(risk)?, risk, row)?;
    let timeout = row.number("address_timeout")?.map(|Timeout(time)| time);
    agree(&mut lan.address_timeout, timeout, "address_timeout", row)?;
    agree(&mut own.survives, survives, "survives", row)?;
    agree(&mut own.max_latency, max_latency, "max_latency", row)?;
    agree(&mut own.diverse_from, diverse_from, "diverse_from", row)?;
    let mut avoided = Some(std::mem::take(&mut own.avoid)).filter(|names| !names.is_empty());
    agree(&mut avoided, Some(avoid).filter(|names| !names.is_empty()), "avoid", row)?;
    own.avoid = avoided.unwrap_or_default();
    Ok(())
}

fn agree<T: PartialEq>(
    known: &mut Option<T>,
    stated: Option<T>,
    column: &str,
    row: &Row,
) -> Result<(), ParseError> {
    if known.is_some() && stated.is_some() && *known != stated {
        let problem =
            format!("{column}: it holds for the whole LAN, and an earlier row has another");
        return Err(ParseError::at(row.line, problem));
    }
    *known = stated.or(known.take());
    Ok(())
}
