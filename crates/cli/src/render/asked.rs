//! Formats what a network's request asks for. Values are spelt as in a request file, so a control
//! character in a user's text reaches the terminal as an escape.

use std::collections::BTreeSet;

use serde_json::Value;
use sidestep_embedding::internal::{NetworkSpec, VirtualLinkSpec};
use sidestep_formats::document::{self, inline};
use sidestep_northbound::convert::spec_from_proto;
use sidestep_proto::v1;

/// A list shows this many characters of a description.
const DESCRIPTION_SHOWN: usize = 40;

/// Returns a network's request, unless it has a value that this client is too old for.
pub(super) fn spec(network: &v1::Network) -> Option<NetworkSpec> {
    spec_from_proto(network.spec.clone()?).ok()
}

fn field((key, value): (&str, Value)) -> String {
    format!("{key}: {}", inline(&value))
}

fn network_terms(spec: &NetworkSpec) -> impl Iterator<Item = String> {
    document::constraints(&spec.constraints, spec.max_failure_probability).map(field)
}

fn link_terms(link: &VirtualLinkSpec) -> impl Iterator<Item = String> {
    let via = (!link.via.is_empty()).then(|| ("via", link.via.as_slice().into()));
    document::constraints(&link.constraints, link.max_failure_probability).chain(via).map(field)
}

/// Returns a line for each of a network's tenant, description, protection level and constraints.
pub(super) fn of_network(spec: &NetworkSpec) -> impl Iterator<Item = String> {
    let heading = [
        ("tenant", spec.tenant.as_deref()),
        ("description", spec.description.as_deref().map(str::trim)),
        ("protection", Some(document::protection(spec.protection))),
    ];
    let heading = heading.into_iter().filter_map(|(key, text)| Some(field((key, text?.into()))));
    heading.chain(network_terms(spec))
}

/// Returns a line for each thing that a virtual link asks for beyond what its network does.
pub(super) fn of_link(link: &VirtualLinkSpec) -> impl Iterator<Item = String> {
    let level = link.protection.map(|it| format!("protection: {}", document::protection(it)));
    level.into_iter().chain(link_terms(link))
}

/// Returns the cells of a list: the virtual links' protection levels, the tenant, all the
/// constraints, and the start of the description.
pub(super) fn cells(network: &v1::Network) -> [String; 4] {
    let Some(spec) = spec(network) else { return Default::default() };
    let levels = spec.links.iter().map(|link| link.protection.unwrap_or(spec.protection));
    let mut levels: BTreeSet<_> = levels.map(document::protection).collect();
    if levels.is_empty() {
        levels.insert(document::protection(spec.protection));
    }
    let terms: BTreeSet<_> =
        network_terms(&spec).chain(spec.links.iter().flat_map(link_terms)).collect();
    let start = |text: &str| match text.char_indices().nth(DESCRIPTION_SHOWN) {
        Some((end, _)) => inline(&format!("{}...", &text[..end]).into()),
        None => inline(&text.into()),
    };
    let cells = [
        Vec::from_iter(levels).join("/"),
        spec.tenant.clone().unwrap_or_default(),
        Vec::from_iter(terms).join("; "),
        spec.description.as_deref().map(str::trim).map(start).unwrap_or_default(),
    ];
    cells.map(|cell| if cell.is_empty() { "-".to_owned() } else { cell })
}
