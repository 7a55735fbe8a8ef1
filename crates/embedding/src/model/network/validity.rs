//! The checks that embedded networks must pass whatever the states of the links. The audit starts
//! with these, and an engine makes them on the networks that it restores.

use super::embedded::Network;
use super::peak_load::TwoWayLoad;
use crate::model::{Backing, LinkId, NodeId, Substrate};

/// A rule that some embedded networks break.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub(crate) String);

/// Returns a [`Violation`] with this message from the enclosing function, unless the condition
/// holds.
macro_rules! require {
    ($holds:expr, $($message:tt)+) => {
        if !$holds {
            return Err(Violation(format!($($message)+)));
        }
    };
}
pub(crate) use require;

/// Checks that every path is continuous, and that the primaries and the virtual nodes fit. Returns
/// the primary load on each link.
pub(crate) fn check_paths<'a>(
    substrate: &Substrate,
    networks: impl IntoIterator<Item = &'a Network>,
) -> Result<Vec<u128>, Violation> {
    let mut primary = vec![TwoWayLoad::default(); substrate.links().len()];
    let mut cpu = vec![0u128; substrate.nodes().len()];
    for network in networks {
        check_shape(substrate, network)?;
        for (node, &host) in network.request.spec().nodes.iter().zip(&network.hosts) {
            cpu[host] += u128::from(node.cpu);
        }
        network.add_primary_loads(&mut primary, substrate);
        for (node, attachment) in network.attachments() {
            let port = &attachment.port;
            let on_link = substrate.links_at(node).any(|link| substrate.port(link, node) == port);
            let switch = &substrate[node].name;
            require!(!on_link, "port {port} of {switch} is both attached and a link's");
        }
    }
    let primary = Vec::from_iter(primary.iter().map(TwoWayLoad::total));
    for link in substrate.links() {
        let (name, pool, booked) =
            (&substrate[link].name, substrate[link].primary_pool, primary[link]);
        require!(
            booked <= pool.0.into(),
            "primaries book {booked} bit/s on {name}, whose pool is {pool}"
        );
    }
    for node in substrate.nodes() {
        let (name, used) = (&substrate[node].name, cpu[node]);
        let fits = substrate[node].cpu.is_none_or(|limit| used <= limit.into());
        require!(fits, "virtual nodes use {used} CPU on {name}, which has less");
    }
    Ok(primary)
}

fn check_shape(substrate: &Substrate, network: &Network) -> Result<(), Violation> {
    let (name, spec) = (network.name(), network.request.spec());
    let whole = network.hosts.len() == spec.nodes.len()
        && network.routes.len() == network.request.demands().len();
    require!(whole, "{name} is embedded only in part");
    for (node, &host) in spec.nodes.iter().zip(&network.hosts) {
        let is_host = |name: &String| substrate.node_named(name) == Some(host);
        let allowed = node.at.iter().all(is_host)
            && (node.candidates.is_empty() || node.candidates.iter().any(is_host));
        let host = &substrate[host].name;
        require!(allowed, "{name}: {} may not be on {host}", node.name);
    }
    for (demand, route) in network.links() {
        let (link, ends) = (&demand.name, demand.ends.map(|end| network.hosts[end]));
        let path = route.hops.iter().map(|hop| hop.link);
        require!(
            route.ends == ends && joins(substrate, path, ends),
            "{name}: the path of {link} is broken"
        );
        let switches = Vec::from_iter(route.walk(substrate).map(|(at, _)| at).chain([ends[1]]));
        for (position, hop) in route.hops.iter().enumerate().filter(|(_, it)| it.bypass.is_some()) {
            let around = &substrate[hop.link];
            require!(demand.wants_bypasses(), "{name}: {link} asked for no backup");
            // For each direction, these are the positions of the PLR, the next switch and the one
            // after it.
            let forwards = [Some(position), Some(position + 1), Some(position + 2)];
            let backwards = [Some(position + 1), Some(position), position.checked_sub(1)];
            let goes_around = [forwards, backwards].into_iter().all(|order| {
                let [Some(start), Some(next), after] = order.map(|at| switches.get(at?).copied())
                else {
                    return false;
                };
                let detour = hop.bypass_from(start, substrate);
                let leads_to = |end| joins(substrate, detour.iter().copied(), [start, end]);
                let may_skip = demand.survives().switch && hop.backing() == Some(Backing::Firm);
                !detour.contains(&hop.link)
                    && (leads_to(next)
                        || may_skip && (detour.is_empty() || after.is_some_and(leads_to)))
                    && (may_skip || !hop.has_bypass_per_direction())
            });
            require!(
                goes_around,
                "{name}: the bypass of {link} does not go around {}",
                around.name
            );
        }
    }
    Ok(())
}

/// Returns whether `path` leads from one end to the other without meeting a switch twice.
fn joins(substrate: &Substrate, path: impl Iterator<Item = LinkId>, ends: [NodeId; 2]) -> bool {
    let (mut here, mut met) = (ends[0], vec![ends[0]]);
    for link in path {
        here = match substrate[link].ends {
            [near, far] | [far, near] if near == here && !met.contains(&far) => far,
            _ => return false,
        };
        met.push(here);
    }
    here == ends[1]
}
