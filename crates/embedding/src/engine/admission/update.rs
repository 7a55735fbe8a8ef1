//! What an update keeps of the old network. Nodes and virtual links are matched by name.

use crate::model::{Demand, Location, Network, NodeId, Request, VirtualNodeSpec};
use crate::routing::Router;

/// Returns the request's locations, with each node pinned to its old switch if it may stay there.
pub(super) fn locations_as_before(request: &Request, old: &Network) -> Vec<Location> {
    let old_host = |name: &String| {
        let mut old_nodes = old.request.spec().nodes.iter().zip(&old.hosts);
        old_nodes.find(|(node, _)| node.name == *name).map(|(_, &host)| host)
    };
    let is_available = |&host: &NodeId| {
        request.locations().iter().all(|location| location.pinned() != Some(host))
            && request.demands().iter().all(|demand| !demand.avoids_switch(host))
    };
    let location = |(location, node): (&Location, &VirtualNodeSpec)| match (
        location,
        old_host(&node.name).filter(is_available),
    ) {
        (Location::Anywhere, Some(host)) => Location::At(host),
        (Location::Among(candidates), Some(host)) if candidates.contains(&host) => {
            Location::At(host)
        }
        _ => location.clone(),
    };
    request.locations().iter().zip(&request.spec().nodes).map(location).collect()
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
            && may_send_no_more(demand, before)
            && (demand.protection, demand.backing()) == (before.protection, before.backing())
            && demand.constraints == before.constraints
        {
            router.book(&old_route.hops, demand);
            route.hops.clone_from(&old_route.hops);
        }
    }
}

/// Returns `false` if the send limit of either site has risen since `before`, or if the virtual link no
/// longer shares a LAN's booking.
fn may_send_no_more(demand: &Demand, before: &Demand) -> bool {
    match (demand.sharing_sites(), before.sharing_sites()) {
        (Some(new), Some(old)) => {
            (0..2).all(|it| new.sites[it].send_limit <= old.sites[it].send_limit)
        }
        (None, Some(_)) => false,
        (_, None) => true,
    }
}
