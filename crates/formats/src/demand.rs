//! Requests that name only switches and no virtual nodes, as sheets and research files give them.

use sidestep_embedding::internal::{NetworkSpec, VirtualLinkSpec, VirtualNodeSpec};

/// Adds a virtual link whose ends are named after switches. Each end gets a virtual node of that
/// name, pinned to that switch.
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

/// How many nodes are searched for a duplicate. This is more than a network may have, so it only
/// keeps an oversized network from taking quadratic time before it is refused.
const NODES_SEARCHED: usize = 1001;

/// The line that each of a network's links and nodes comes from.
#[derive(Clone, Debug)]
pub(crate) struct Lines {
    links: Vec<usize>,
    nodes: Vec<usize>,
}

impl Lines {
    /// Takes the line of each link, and gives each node the line of the first link that names it.
    /// The lines of a LAN are those of its sites.
    pub(crate) fn of(network: &NetworkSpec, links: &[usize]) -> Self {
        let mut nodes = if network.is_lan() { links.to_vec() } else { Vec::new() };
        for (link, &line) in network.links.iter().zip(links) {
            for end in [&link.from, &link.to] {
                if network.nodes.get(nodes.len()).is_some_and(|next| next.name == *end) {
                    nodes.push(line);
                }
            }
        }
        Self { links: links.to_vec(), nodes }
    }
}

/// Returns the line of a field such as `networks[0].nodes[1].at`.
pub(crate) fn line_of(field: &str, networks: &[Lines]) -> Option<usize> {
    let position = |list: &str| field.split_once(list)?.1.split(']').next()?.parse::<usize>().ok();
    let Lines { links, nodes } = networks.get(position("networks[")?)?;
    match position("nodes[") {
        Some(node) => nodes.get(node).copied(),
        None => links.get(position("links[").unwrap_or(0)).copied(),
    }
}
