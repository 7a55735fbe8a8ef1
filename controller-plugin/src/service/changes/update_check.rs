//! Refuses an update that would replace a working virtual link with one that cannot be installed,
//! as its switch lacks the port or has no agent. A new network may wait for either.

use std::collections::{HashMap, HashSet};

use sidestep_embedding::internal::{
    AttachmentSpec, Condition, Invalid, NetworkSpec, NodeId, Substrate, VlanSelector,
};
use sidestep_northbound::Refusal;
use sidestep_proto::v1;

use crate::control::{Overview, View};
use crate::fabric::SwitchFault;
use crate::runtime::Published;

const FIELDS: [&str; 2] = ["from_port", "to_port"];
const SITE_FIELD: &str = "port";

/// One end of a virtual link, as a request gives it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct End {
    /// The switch that the node is pinned to, or `None` if the engine is to place it.
    switch: Option<NodeId>,
    port: Option<String>,
    vlans: VlanSelector,
    /// The field of the request that gives the port.
    field: &'static str,
}

impl End {
    /// Returns an error about this end of the virtual link, or of the site, at `position`.
    fn fault(&self, position: usize, problem: String) -> Invalid {
        let list = if self.field == SITE_FIELD { "nodes" } else { "links" };
        Invalid::new(self.field, problem).within(list, position)
    }
}

pub(super) fn check(published: &Published, specs: &[NetworkSpec]) -> Result<(), Refusal> {
    let overview = published.overview();
    for (position, spec) in specs.iter().enumerate() {
        let Some(old) = published.network(&spec.name) else { continue };
        let links = ends(spec, &overview.substrate);
        check_ports(&old, &links, published, &overview)
            .and_then(|()| check_agents(&old, &links, &overview))
            .map_err(|fault| Refusal::InUse(fault.within("networks", position)))?;
    }
    Ok(())
}

/// Returns the ends of each virtual link of a request, or the one end that each site of a LAN is.
fn ends(spec: &NetworkSpec, substrate: &Substrate) -> Vec<Vec<End>> {
    let nodes = spec.nodes.iter();
    let pinned: HashMap<_, _> = nodes
        .filter_map(|node| Some((&node.name, substrate.node_named(node.at.as_ref()?)?)))
        .collect();
    let end = |node: &String, attachment: &AttachmentSpec, field| {
        let switch = pinned.get(node).copied();
        let port = attachment.port.as_ref().or_else(|| substrate[switch?].access_port.as_ref());
        let port = port.map(|port| sidestep_port::canonical(port));
        End { switch, port, vlans: attachment.vlans, field }
    };
    let of_links = spec.links.iter().map(|link| {
        let [from, to] = &link.attachments;
        vec![end(&link.from, from, FIELDS[0]), end(&link.to, to, FIELDS[1])]
    });
    let of_sites = (spec.nodes.iter()).filter_map(|node| {
        Some(vec![end(&node.name, &node.site.as_ref()?.attachment, SITE_FIELD)])
    });
    of_links.chain(of_sites).collect()
}

/// Refuses a new port that its switch lacks. The network may keep a missing port that it already
/// has.
fn check_ports(
    old: &View,
    links: &[Vec<End>],
    published: &Published,
    overview: &Overview,
) -> Result<(), Invalid> {
    let mut accepted = HashSet::new();
    for route in &old.network.routes {
        for (end, attachment) in route.ends.into_iter().zip(&route.attachments) {
            let switch = overview.substrate.node_named(&old.substrate[end].name);
            let port = attachment.as_ref().map(|it| sidestep_port::canonical(&it.port));
            accepted.extend(switch.zip(port));
        }
    }
    for (position, ends) in links.iter().enumerate() {
        for end in ends {
            let Some((switch, port)) = end.switch.zip(end.port.as_ref()) else { continue };
            if !accepted.insert((switch, port.clone())) {
                continue;
            }
            let survey = published.telemetry.agent(overview.names.switch(switch)).survey;
            if lacks(&survey, port) {
                let problem = missing(&overview.substrate[switch].name, port, &survey);
                return Err(end.fault(position, problem));
            }
        }
    }
    Ok(())
}

/// Refuses new ends on a switch that has no agent. A virtual link with new ends is installed only
/// after the one that it replaces is removed, so the update would cut its traffic.
fn check_agents(old: &View, links: &[Vec<End>], overview: &Overview) -> Result<(), Invalid> {
    let absence = |end: &End| {
        let fault = overview.faults[end.switch?].filter(|&fault| fault != SwitchFault::Refusing)?;
        Some((&overview.substrate[end.switch?].name, fault))
    };
    let may_be_working =
        old.status != Some(Condition::Down) && old.formats.iter().any(Option::is_some);
    if !may_be_working || !links.iter().flatten().any(|end| absence(end).is_some()) {
        return Ok(());
    }
    let before: HashSet<_> =
        ends(old.network.request.spec(), &overview.substrate).into_iter().collect();
    if before.is_subset(&links.iter().cloned().collect()) {
        return Ok(());
    }
    for (position, ends) in links.iter().enumerate().filter(|(_, ends)| !before.contains(*ends)) {
        if let Some((end, (switch, fault))) = ends.iter().find_map(|end| Some((end, absence(end)?)))
        {
            let problem = format!(
                "switch {switch} cannot take the new virtual link, as {fault}, so nothing was changed: \
                 start that agent first"
            );
            return Err(end.fault(position, problem));
        }
    }
    Ok(())
}

/// Returns whether a switch is known to lack a port. One that has listed no ports may have any.
fn lacks(survey: &v1::Survey, port: &str) -> bool {
    let mut names = survey.ports.iter().flat_map(|port| &port.names);
    !survey.ports.is_empty() && !names.any(|name| name == port)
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
