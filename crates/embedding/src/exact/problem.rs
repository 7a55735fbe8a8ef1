//! One request against the residuals, with the reduction that spares most backup variables.

use super::Routes;
use crate::ledger::Loads;
use crate::network::bare_links;
use crate::routing::Router;
use crate::search::{Cost, MaxFlow, Shortest};
use crate::{Backing, Bandwidth, Demand, LinkId, NodeId, Protection, Request, Substrate};

pub(super) struct Problem<'a> {
    pub router: &'a Router,
    pub substrate: &'a Substrate,
    pub demands: &'a [Demand],
    /// By demand.
    pub ends: Vec<[NodeId; 2]>,
    /// By link.
    pub cover: Vec<Cover>,
}

/// What bypasses around one link can carry.
pub(super) struct Cover {
    /// By demand: whether it could have a bypass if it were alone.
    pub fits: Vec<bool>,
    /// `None`: one bypass can carry all those demands together, so the link needs no backup
    /// variables. Otherwise the max-flow, which bounds what they can carry.
    pub contested: Option<Bandwidth>,
}

impl<'a> Problem<'a> {
    pub(super) fn new(router: &'a Router, request: &'a Request, hosts: &[NodeId]) -> Self {
        let (substrate, ledger, demands) = (router.substrate(), router.ledger(), request.demands());
        let (mut search, mut flow, mut loads) = <(Shortest, MaxFlow, Loads)>::default();
        let cover = substrate.links().map(|link| {
            let (ends, residuals) =
                (substrate[link].ends, ledger.against(link, Backing::Pooled, &mut loads));
            let mut carries = |load| {
                search.find(substrate, ends, |over, _| residuals.room(over) >= load).is_some()
            };
            let wants = |demand: &Demand| {
                demand.protection != Protection::None
                    && demand.bandwidth <= ledger.primary_room(link)
            };
            let fits: Vec<_> =
                demands.iter().map(|demand| wants(demand) && carries(demand.bandwidth)).collect();
            let total = demands
                .iter()
                .zip(&fits)
                .filter(|(_, fits)| **fits)
                .map(|(d, _)| d.bandwidth)
                .sum();
            let contested = fits.contains(&true) && !carries(ledger.primary_room(link).min(total));
            Cover {
                fits,
                contested: contested
                    .then(|| flow.solve(substrate, ends, |over| residuals.room(over))),
            }
        });
        let ends = demands.iter().map(|demand| demand.ends.map(|end| hosts[end])).collect();
        Self { router, substrate, demands, ends, cover: cover.collect() }
    }

    /// Equation 7's term for one demand on one link.
    pub(super) fn resources(&self, demand: usize, link: LinkId) -> f64 {
        self.demands[demand].bandwidth.0 as f64 * self.router.ledger().scarcity(link)
    }

    /// Equation 1.
    pub(super) fn cost(&self, routes: &Routes) -> Cost {
        let risk = bare_links(routes.iter().flatten())
            .into_iter()
            .map(|link| self.substrate.risk_units(link));
        let hops = routes
            .iter()
            .enumerate()
            .flat_map(|(demand, hops)| hops.iter().map(move |hop| (demand, hop.link)));
        Cost::new(
            risk.sum(),
            hops.map(|(demand, link)| self.resources(demand, link))
                .fold(0.0, |sum, term| sum + term),
        )
    }
}
