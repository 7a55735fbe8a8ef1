//! Makes a rejection name the links that are out of service, where they are its cause.

use std::collections::BTreeSet;

use super::Engine;
use super::limits::{BarredLinks, not_firm};
use crate::routing::{Displace, Outage, Outlook, Router, links_used};
use crate::tally::LinkCounts;
use crate::{Bandwidth, Demand, LinkId, Network, NodeId, Rejection};

/// Whether a rejection that an outage has caused becomes a [`Rejection::Outage`].
#[derive(Clone, Copy)]
pub(super) enum Outages {
    Named,
    Unnamed,
}

/// A virtual link to route in a trial.
struct Trial {
    demand: Demand,
    ends: [NodeId; 2],
    outlook: Outlook,
}

impl Engine {
    /// `network` is the rejected draft, and the routes that it has are still booked.
    #[cold]
    pub(super) fn with_cause(&self, rejection: Rejection, network: &Network) -> Rejection {
        let culprit = match rejection {
            Rejection::CutShort(inner) => {
                return Rejection::CutShort(self.with_cause(*inner, network).into());
            }
            Rejection::Unproved(inner) => {
                return Rejection::Unproved(self.with_cause(*inner, network).into());
            }
            Rejection::Disconnected { ref link, .. }
            | Rejection::Bandwidth { ref link, .. }
            | Rejection::Protection { ref link, .. }
            | Rejection::Cover { ref link, .. }
            | Rejection::Limit { ref link, .. } => Some(link),
            Rejection::FailureProbability { ref link, .. } => link.as_ref(),
            _ => return rejection,
        };
        let Some(mut outage) = Outage::of(&self.router) else { return rejection };
        let mut trials = self.trials(network, culprit);
        if let Some(last) = trials.last_mut()
            && let Rejection::Disconnected { .. } | Rejection::Bandwidth { .. } = rejection
        {
            // These two rejections are about the primary alone.
            (last.demand, last.outlook) = (last.demand.primary_only(), Outlook::default());
        }
        let mut links = outage.causes(None, |router| route_all(router, &trials));
        if links.is_empty() && !matches!(rejection, Rejection::Bandwidth { .. }) {
            // Capacity may be short as well, but no capacity helps while the links are out.
            trials.drain(..if culprit.is_some() { trials.len().saturating_sub(1) } else { 0 });
            trials.iter_mut().for_each(|trial| trial.demand.bandwidth = Bandwidth(1));
            links = outage.causes(None, |router| route_all(router, &trials));
        }
        if links.is_empty() {
            return rejection;
        }
        Rejection::Outage { links, rejection: rejection.into() }
    }

    /// The virtual links that have no route, up to and including `culprit`.
    fn trials(&self, network: &Network, culprit: Option<&String>) -> Vec<Trial> {
        let demands = network.request.demands();
        let last = demands.iter().position(|demand| Some(&demand.name) == culprit);
        let links = network.links().take(last.map_or(demands.len(), |last| last + 1));
        let mut barred = BarredLinks::new(network.name());
        let shared_limit = network.request.spec().max_failure_probability;
        let trial = |(demand, ends): (&Demand, _)| Trial {
            demand: demand.clone(),
            ends,
            outlook: Outlook {
                barred: barred.get(self, demand),
                risk_limits: [demand.max_failure_probability, shared_limit],
                ..Outlook::default()
            },
        };
        let unrouted = links.filter(|(_, route)| route.hops.is_empty());
        unrouted.map(|(demand, route)| (demand, route.ends)).map(trial).collect()
    }
}

/// The links that the routes would use, if all can be routed. Nothing stays booked.
fn route_all(router: &mut Router, trials: &[Trial]) -> Option<BTreeSet<LinkId>> {
    let (mut routes, mut unsure) = (Vec::new(), LinkCounts::default());
    for Trial { demand, ends, outlook } in trials {
        let mut outlook = outlook.clone();
        if outlook.risk_limits[1].is_some() {
            outlook.unsure = unsure.links().to_vec();
        }
        let Some(hops) = router.try_route(demand, *ends, &mut outlook, Displace::Never) else {
            break;
        };
        not_firm(&hops).for_each(|link| unsure.add(link));
        routes.push(hops);
    }
    routes.iter().zip(trials).for_each(|(hops, trial)| router.free(hops, &trial.demand));
    let used = routes.iter().flat_map(|hops| links_used(hops));
    (routes.len() == trials.len()).then(|| used.collect())
}
