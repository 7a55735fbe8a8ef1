//! The sites at the ends of a LAN's pseudowire, as their switches are told of them.

use std::sync::Arc;

use sidestep_embedding::internal::{Bandwidth, Network};
use sidestep_proto::v1;

use super::names::fnv1a;

/// The site at a primary's first switch, and the one at its last.
pub(crate) type SiteEnds = Arc<[v1::LanSite; 2]>;

/// Returns the sites of the route at `position`, if the network is a LAN. Their ids depend on the
/// network's `serial`, so a later LAN of the same name inherits no counters or addresses.
pub(crate) fn site_ends(network: &Network, serial: u64, position: usize) -> Option<SiteEnds> {
    let demand = &network.request.demands()[position];
    let (pair, route) =
        (demand.site_pair.as_ref()?, &network.routes[network.request.link_of(position)]);
    Some(Arc::new([0, 1].map(|end| {
        let (site, name) = (pair.sites[end], &network.request.spec().nodes[demand.ends[end]].name);
        let attachment = route.attachments[end].as_ref();
        let (port, vlan) = attachment.map_or(("", None), |it| (&it.port, it.vlans.vlan()));
        let identity = format!("{serial}\0{name}\0{port}\0{}", vlan.unwrap_or(0));
        v1::LanSite {
            id: fnv1a(identity.as_bytes()),
            bandwidth_bps: site.bandwidth.0,
            flood_limit_bps: site.flood_limit.0,
            send_limit_bps: site.send_limit.0,
            max_addresses: site.max_addresses,
            address_timeout_seconds: site.address_timeout_seconds,
        }
    })))
}

/// Returns the larger of the two sites' decreases in send limit from `old` to `new`. The
/// bookings follow the new limits at once, so this much may be unbooked until the switches have them.
pub(crate) fn fall_in_send_limit(old: Option<&SiteEnds>, new: Option<&SiteEnds>) -> Bandwidth {
    let ends = old.zip(new).into_iter().flat_map(|(old, new)| old.iter().zip(new.iter()));
    let falls = ends.map(|(old, new)| old.send_limit_bps.saturating_sub(new.send_limit_bps));
    Bandwidth(falls.max().unwrap_or(0))
}
