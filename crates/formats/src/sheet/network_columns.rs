//! The columns that a list of virtual links and a list of sites have in common.

use std::collections::HashSet;

use sidestep_embedding::internal::{Constraints, NetworkSpec, Survives};

use super::table::Row;
use crate::error::ParseError;
use crate::reader::Reader;
use crate::scalar::{Vlans, split_names};
use crate::spelling::Spellings;

pub(super) const COLUMNS: [&str; 10] = [
    "network",
    "tenant",
    "description",
    "bandwidth",
    "protection",
    "max_failure_probability",
    "survives",
    "max_latency",
    "avoid",
    "diverse_from",
];

/// Gives a network the tenant and the description of one of its rows. One row is enough to state
/// them.
pub(super) fn add_tenant_and_description(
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
pub(super) fn warn_of_similar_tenants(networks: &[(NetworkSpec, Vec<usize>)], reader: &mut Reader) {
    let (mut seen, mut spellings) = (HashSet::new(), Spellings::default());
    for (spec, lines) in networks {
        let new = spec.tenant.as_ref().filter(|&tenant| seen.insert(tenant));
        if let Some(warning) = new.and_then(|tenant| spellings.add(tenant, "tenants")) {
            reader.warn(lines.first().copied(), warning);
        }
    }
}

pub(super) fn constraints(row: &Row) -> Result<Constraints, ParseError> {
    let survives = |text: &str| Survives::parse(text.split([',', ';']));
    Ok(Constraints {
        survives: row.parse("survives", survives)?,
        max_latency: row.latency("max_latency", None)?,
        avoid: split_names(row.text("avoid")),
        diverse_from: row.text("diverse_from"),
    })
}

pub(super) fn vlans(row: &Row, column: &str) -> Result<Vlans, ParseError> {
    let one = row.number(column).map(|vlan| vlan.map(Vlans::one));
    Ok(one.or_else(|_| row.parse(column, str::parse))?.unwrap_or_default())
}
