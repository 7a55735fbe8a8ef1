//! Requests that name only switches, as sheets and research files give them.

use sidestep_embedding::{NetworkSpec, VirtualLinkSpec, VirtualNodeSpec};

/// Adds a link whose ends are switches, with a virtual node of the same name on each.
pub(crate) fn add_between_switches(network: &mut NetworkSpec, link: VirtualLinkSpec) {
    for end in [&link.from, &link.to] {
        if network.nodes.iter().rev().take(NODES_SEARCHED).all(|node| node.name != *end) {
            network.nodes.push(VirtualNodeSpec {
                name: end.clone(),
                at: Some(end.clone()),
                ..Default::default()
            });
        }
    }
    network.links.push(link);
}

/// More than a network may have, so that an oversized one is read quickly and then refused.
const NODES_SEARCHED: usize = 1001;

/// The line that each of a network's links and nodes comes from.
#[derive(Clone, Debug)]
pub(crate) struct Lines {
    links: Vec<usize>,
    nodes: Vec<usize>,
}

impl Lines {
    /// A node comes from the first link that names it.
    pub(crate) fn of(network: &NetworkSpec, links: &[usize]) -> Self {
        let mut nodes = Vec::new();
        for (link, &line) in network.links.iter().zip(links) {
            for end in [&link.from, &link.to] {
                nodes.extend(
                    network.nodes.get(nodes.len()).filter(|node| node.name == *end).map(|_| line),
                );
            }
        }
        Self { links: links.to_vec(), nodes }
    }
}

/// The line of a field such as `networks[0].nodes[1].at`.
pub(crate) fn line_of(field: &str, networks: &[Lines]) -> Option<usize> {
    let position = |list: &str| field.split_once(list)?.1.split(']').next()?.parse::<usize>().ok();
    let Lines { links, nodes } = networks.get(position("networks[")?)?;
    position("nodes[")
        .map_or(links.get(position("links[").unwrap_or(0)), |node| nodes.get(node))
        .copied()
}
