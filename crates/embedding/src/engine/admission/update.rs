//! What an update keeps of the old network. Nodes and virtual links are matched by name.

use crate::model::{Network, NodeId, Request, Site, VirtualNodeSpec};
use crate::routing::Router;

/// Returns the request's sites, with each node pinned to its old switch if it may stay there.
pub(super) fn sites_as_before(request: &Request, old: &Network) -> Vec<Site> {
    let old_host = |name: &String| {
        let mut old_nodes = old.request.spec().nodes.iter().zip(&old.hosts);
        old_nodes.find(|(node, _)| node.name == *name).map(|(_, &host)| host)
    };
    let is_available = |&host: &NodeId| {
        request.sites().iter().all(|site| site.pinned() != Some(host))
            && request.demands().iter().all(|demand| !demand.avoids_switch(host))
    };
    let site = |(site, node): (&Site, &VirtualNodeSpec)| match (
        site,
        old_host(&node.name).filter(is_available),
    ) {
        (Site::Anywhere, Some(host)) => Site::At(host),
        (Site::Among(candidates), Some(host)) if candidates.contains(&host) => Site::At(host),
        _ => site.clone(),
    };
    request.sites().iter().zip(&request.spec().nodes).map(site).collect()
}

/// Books the old route of each virtual link that asks for no more than before. These are booked
/// before any other, because they are then sure to fit.
pub(super) fn keep_routes(router: &mut Router, network: &mut Network, old: &Network) {
    let old_links = old.links_by_key();
    for position in 0..network.routes.len() {
        let (demand, link) =
            (&network.request.demands()[position], network.request.link_of(position));
        // The second copy of a hitless link is kept only together with the first.
        let may_keep = link == position || !network.routes[link].hops.is_empty();
        let route = &mut network.routes[position];
        if let Some((before, old_route)) = old_links.get(&demand.key())
            && may_keep
            && old_route.ends == route.ends
            && demand.bandwidth <= before.bandwidth
            && (demand.protection, demand.backing()) == (before.protection, before.backing())
            && demand.constraints == before.constraints
        {
            router.book(&old_route.hops, demand);
            route.hops.clone_from(&old_route.hops);
        }
    }
}
