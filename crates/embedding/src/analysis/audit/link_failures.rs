//! Checks that no link is overloaded, either now or after the failure of any one more link.

use std::collections::BTreeMap;

use crate::model::{
    Backing, LinkId, LinkState, Network, Substrate, TwoWayLoad, Violation, require,
};

/// Checks each link's load under every single link failure. `primary` is the load of the primaries
/// on each link.
pub(super) fn check(
    substrate: &Substrate,
    states: &[LinkState],
    networks: &[&Network],
    primary: &[u128],
) -> Result<(), Violation> {
    let is_up = |link: LinkId| states[link.index()] == LinkState::Up;

    // For each link that is out of service and each link that its bypasses cross, this holds the
    // traffic that flows now.
    let mut active: BTreeMap<(LinkId, LinkId), TwoWayLoad> = BTreeMap::new();
    // For each failed link and each link that its bypasses cross, this holds all the traffic that
    // would flow, and the part of it that is not borrowed.
    let mut standby: BTreeMap<(LinkId, LinkId), [TwoWayLoad; 2]> = BTreeMap::new();
    for (demand, route) in networks.iter().flat_map(|network| network.links()) {
        for (from, hop) in route.walk(substrate) {
            let Some(bypass) = &hop.bypass else { continue };
            let directions = hop.directed_detour(substrate[hop.link].end_of(from), substrate);
            for over in hop.bypass_links() {
                let (link, crossed) = (&substrate[hop.link].name, &substrate[over].name);
                require!(
                    is_up(over),
                    "a bypass of {link} crosses {crossed}, which is out of service"
                );
            }
            if demand.survives().any() && bypass.backing() == Backing::Firm {
                // The two directions of such a bypass may share a link, so `walk` counts it instead.
                continue;
            }
            for (over, is_forward) in directions.map(|it| (it.link(), it.is_forward())) {
                if !is_up(hop.link) {
                    active.entry((hop.link, over)).or_default().add(demand, is_forward);
                    continue;
                }
                let [all, pooled] = standby.entry((hop.link, over)).or_default();
                all.add(demand, is_forward);
                if bypass.backing() != Backing::Borrowed {
                    pooled.add(demand, is_forward);
                }
            }
        }
    }
    let mut diverted = vec![0; primary.len()];
    active.into_iter().for_each(|((_, over), load)| diverted[over] += load.total());
    let fits = |link: LinkId, more: u128| {
        primary[link.index()] + diverted[link] + more <= substrate[link].capacity.0.into()
    };
    for link in substrate.links() {
        require!(fits(link, 0), "{} is overloaded now", substrate[link].name);
    }
    for ((failed, over), loads) in standby {
        let [all, pooled] = loads.map(|load| load.total());
        let (failed, name, pool) =
            (&substrate[failed].name, &substrate[over].name, substrate[over].backup_pool());
        require!(fits(over, all), "{name} is overloaded if {failed} fails");
        require!(
            pooled == 0 || diverted[over] + pooled <= pool.0.into(),
            "{name}'s backup pool is overbooked if {failed} fails"
        );
    }
    Ok(())
}
