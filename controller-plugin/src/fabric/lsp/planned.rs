//! Translates a route from the engine's ids to the fabric's keys.

use sidestep_embedding::internal::{
    Bandwidth, Bypass, Demand, HitlessCopy, Hop, LinkId, Network, NodeId,
};

use crate::fabric::model::{CopyId, HopProtection, Names, Path, SiteEnds, site_ends};

/// A primary and its bypasses before they have labels. It lives only while a target is set, as the
/// wire format must be chosen for the whole of it before any tunnel can be looked up.
pub(crate) struct PlannedPath {
    pub path: Path,
    /// The bypasses of each hop.
    pub bypasses: Vec<HopProtection<Path>>,
    pub bandwidth: Bandwidth,
    /// The burst in bytes, or 0 for the default.
    pub burst: u64,
    pub copy: Option<CopyId>,
    pub sites: Option<SiteEnds>,
}

impl PlannedPath {
    /// Translates the route at `position` of a network.
    pub(crate) fn new(network: &Network, serial: u64, position: usize, names: &Names) -> Self {
        let (request, route) = (&network.request, &network.routes[position]);
        let Demand { bandwidth, copy, .. } = request.demands()[position];
        let burst = request.burst(position).unwrap_or_default();
        let copy = copy.map(|copy| match copy {
            HitlessCopy::First { .. } => CopyId::First,
            HitlessCopy::Second { .. } => CopyId::Second,
        });
        let bypasses =
            route.walk(names.substrate()).map(|(from, hop)| protection(from, hop, names));
        let path = walk(route.ends[0], route.hops.iter().map(|hop| hop.link), names);
        let sites = site_ends(network, serial, position);
        Self { path, bypasses: bypasses.collect(), bandwidth, burst, copy, sites }
    }

    pub(crate) fn bypass_paths(&self) -> impl Iterator<Item = &Path> {
        self.bypasses.iter().flat_map(HopProtection::iter).map(|(_, path)| path)
    }
}

/// Returns the bypasses of a hop that the primary enters at `from`.
fn protection(from: NodeId, hop: &Hop, names: &Names) -> HopProtection<Path> {
    let substrate = names.substrate();
    // A bypass starts at the end with the lesser name, so that a topology that lists a link the
    // other way round has the same tunnels.
    let oriented = |mut path: Path| {
        if names[path.end(1)] < names[path.end(0)] {
            path.switches.reverse();
            path.links.reverse();
        }
        path
    };
    match &hop.bypass {
        None => HopProtection::Unprotected,
        Some(Bypass::PerDirection { .. }) => {
            let bypasses = [from, substrate[hop.link].across(from)].map(|plr| {
                let links = hop.bypass_from(plr, substrate);
                (!links.is_empty()).then(|| oriented(walk(plr, links.into_iter(), names)))
            });
            HopProtection::PerDirection(Box::new(bypasses))
        }
        Some(Bypass::Symmetric { path, .. }) => {
            let start = substrate[hop.link].ends[0];
            HopProtection::BothDirections(oriented(walk(start, path.iter().copied(), names)))
        }
    }
}

fn walk(mut here: NodeId, links: impl ExactSizeIterator<Item = LinkId>, names: &Names) -> Path {
    let mut switches = Vec::with_capacity(links.len() + 1);
    switches.push(names.switch(here));
    let cross = |link: LinkId| {
        here = names.substrate()[link].across(here);
        switches.push(names.switch(here));
        names.link(link)
    };
    let links = links.map(cross).collect();
    Path { switches: switches.into(), links }
}
