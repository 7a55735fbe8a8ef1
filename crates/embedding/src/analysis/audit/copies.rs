//! Checks the hitless links of a network against every failure that they are to survive.

use crate::model::{Failure, Network, Route, Substrate, Violation, require};

/// Checks that each copy books the whole rate, and that a failure cuts both copies only if the
/// network lists it as unprotected.
pub(super) fn check(substrate: &Substrate, network: &Network) -> Result<(), Violation> {
    for (demand, first) in network.virtual_links() {
        let Some(position) = demand.other_copy() else { continue };
        let (name, link, second) = (network.name(), &demand.name, &network.routes[position]);
        let is_alike = network.request.demands()[position].bandwidth == demand.bandwidth
            && (second.ends, &second.attachments) == (first.ends, &[None, None]);
        require!(is_alike, "{name}: the second copy of {link} differs from the first");
        let cuts = |failure: Failure, route: &Route| {
            failure.links(substrate).any(|link| route.hops.iter().any(|hop| hop.link == link))
        };
        for failure in first.hops.iter().flat_map(|hop| substrate.failures_of(hop.link)) {
            let is_promised = match failure {
                Failure::Link(_) => true,
                Failure::Switch(switch) => {
                    demand.survives().switch && !first.ends.contains(&switch)
                }
                Failure::RiskGroup(_) => demand.survives().risk_group,
            };
            let is_admitted = || match failure {
                Failure::Link(link) => network.unprotected_links().contains(&link),
                _ => network.uncovered_failures(substrate).contains(&failure),
            };
            require!(
                !is_promised || !cuts(failure, second) || is_admitted(),
                "{name}: {link} would lose both its copies with {}",
                failure.describe(substrate)
            );
        }
    }
    Ok(())
}
