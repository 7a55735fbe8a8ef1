//! Refuses an update that attaches to a port which its switch lacks, as it would replace a working
//! virtual link with one that cannot be installed. A new network may wait for its port.

use std::collections::{HashMap, HashSet};

use sidestep_embedding::{Invalid, NodeId, Order};
use sidestep_northbound::Refusal;
use sidestep_proto::v1;

use crate::control::Overview;
use crate::runtime::Published;

pub(super) fn check_updates(published: &Published, orders: &[Order]) -> Result<(), Refusal> {
    let overview = published.overview();
    for (position, order) in orders.iter().enumerate() {
        check(order, published, &overview)
            .map_err(|fault| Refusal::InUse(fault.within("networks", position)))?;
    }
    Ok(())
}

fn check(order: &Order, published: &Published, overview: &Overview) -> Result<(), Invalid> {
    let Some(old) = published.network(&order.spec.name) else { return Ok(()) };
    let substrate = &overview.substrate;
    // The network may keep a port that is missing for now.
    let mut accepted: HashSet<(NodeId, &str)> = HashSet::new();
    for route in &old.network.routes {
        for (end, attachment) in route.ends.into_iter().zip(&route.attachments) {
            let switch = substrate.node_named(&old.substrate[end].name);
            accepted.extend(switch.zip(attachment.as_ref().map(|attachment| &*attachment.port)));
        }
    }
    let pinned = order
        .spec
        .nodes
        .iter()
        .filter_map(|node| Some((&node.name, substrate.node_named(node.at.as_ref()?)?)));
    let switches: HashMap<_, _> = pinned.collect();
    for (position, link) in order.spec.links.iter().enumerate() {
        let ends = [("from_port", &link.from), ("to_port", &link.to)];
        for ((field, node), attachment) in ends.into_iter().zip(&link.attachments) {
            let Some(&switch) = switches.get(node) else { continue };
            let port = attachment.port.as_ref().or(substrate[switch].access_port.as_ref());
            let Some(port) = port.filter(|port| accepted.insert((switch, port))) else { continue };
            let survey = published.telemetry.agent(overview.names.switch(switch)).survey;
            if lacks(&survey, port) {
                let problem = missing(&substrate[switch].name, port, &survey);
                return Err(Invalid::new(field, problem).within("links", position));
            }
        }
    }
    Ok(())
}

/// A switch that has listed no ports may have any.
fn lacks(survey: &v1::Survey, port: &str) -> bool {
    let port = sidestep_port::canonical(port);
    let mut names = survey.ports.iter().flat_map(|port| &port.names);
    !survey.ports.is_empty() && !names.any(|name| *name == port)
}

fn missing(switch: &str, port: &str, survey: &v1::Survey) -> String {
    let remedy = match &*survey.ports_option {
        "" => "add the port to the switch".to_owned(),
        option => format!("add the port to the agent's {option}"),
    };
    format!(
        "switch {switch} has no port {port}, so nothing was changed: correct the name, or {remedy}"
    )
}
