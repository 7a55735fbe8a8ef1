//! Chooses the primary path of a virtual link that has no terms.

use std::hint::select_unpredictable;

use super::{DISPLACES_TRAFFIC, Displace, Router};
use crate::ledger::{Ledger, Offer};
use crate::search::{Cheapest, Cost, Landmarks};
use crate::{Backing, Bandwidth, Demand, Hop, LinkId, NodeId, Protection, Strategy, Substrate};

impl Router {
    /// The cheapest path, if there is one. `None`: the search for small graphs cannot tell.
    fn small_path(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        risked: &[LinkId],
    ) -> Option<Option<Vec<Hop>>> {
        let Self { substrate, ledger, bypasses, elastic, small, .. } = self;
        let (small, backing, bandwidth) = (small.as_mut()?, demand.backing()?, demand.bandwidth);
        let offers = ledger.offers().iter();
        let Some(elastic) = elastic else {
            let price = move |(offer, widest): (&Offer, Bandwidth)| {
                (offer.scarcity, offer.unbooked.0.min(widest.0) >= bandwidth.0)
            };
            if let Some(path) = small.find(ends, offers.zip(bypasses.widest()?).map(price)) {
                return Some(Some(bare(path)));
            }
            let price = |link: LinkId| {
                let Offer { unbooked, scarcity, .. } = ledger.offers()[link.index()];
                (unbooked >= bandwidth && demand.protection != Protection::Required)
                    .then(|| Cost::new(substrate.risk_units(link), scarcity))
            };
            return Some(small.find_risky(price)?.map(bare));
        };
        if backing == Backing::Firm {
            return None;
        }
        // Links that were safe are taken to be so still. If the path's are, no other is cheaper.
        let headroom = &mut elastic.headroom;
        let price = |(offer, link): (&Offer, LinkId)| {
            let is_safe = headroom.was_safe(link)
                || risked.binary_search(&link).is_ok()
                || headroom.is_safe(link, bandwidth, substrate, ledger);
            (offer.scarcity, is_safe & (offer.room >= bandwidth))
        };
        let prices = offers.zip(substrate.links()).map(price);
        let path = small.find(ends, prices)?;
        let is_safe = |&link: &LinkId| {
            risked.binary_search(&link).is_ok()
                || headroom.is_safe(link, bandwidth, substrate, ledger)
        };
        path.iter().all(is_safe).then(|| Some(bare(path)))
    }

    /// Equation 6, as each strategy and level reads it. Each arm is compiled into its own search.
    /// `risked` has the links that the network is exposed on so far, and gets those of the path.
    pub(super) fn choose_path(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        risked: &mut Vec<LinkId>,
        displace: Displace,
    ) -> Option<Vec<Hop>> {
        if let Some(hops) = self.small_path(demand, ends, risked) {
            return hops;
        }
        let Self { substrate, strategy, ledger, bypasses, elastic, search, landmarks, .. } = self;
        let landmarks = landmarks.get_or_init(|| Landmarks::of(substrate)).as_ref();
        let bandwidth = demand.bandwidth;
        let primary = Primary { substrate, ledger, landmarks, ends, bandwidth };
        let (substrate, ledger, risks) = (&**substrate, &*ledger, substrate.risks());
        let risk_unless =
            move |safe, link: LinkId| select_unpredictable(safe, 0, risks[link.index()]);
        let mut protectable = bypasses.exist(bandwidth, substrate, ledger);
        let Some(elastic) = elastic else {
            return match (demand.protection, *strategy) {
                (Protection::Required, _) => {
                    primary.find(search, move |link| protectable(link).then_some(0))
                }
                (_, Strategy::Basic) => primary.find(search, |_| Some(0)),
                (Protection::BestEffort, _) => {
                    primary.find(search, move |link| Some(risk_unless(protectable(link), link)))
                }
                (Protection::None, _) => {
                    primary.find(search, |link| Some(risk_unless(false, link)))
                }
            };
        };
        let mut is_safe = |link| match demand.backing() {
            Some(Backing::Firm) => protectable(link),
            Some(_) => elastic.headroom.is_safe(link, bandwidth, substrate, ledger),
            None => false,
        };
        let hops = primary.find(search, |link| match is_safe(link) {
            false if demand.protection == Protection::Required => None,
            _ if ledger.primary_room(link) < bandwidth => {
                (displace == Displace::AsLastResort).then_some(DISPLACES_TRAFFIC)
            }
            safe => Some(risk_unless(safe || risked.binary_search(&link).is_ok(), link)),
        })?;
        for hop in &hops {
            if let Err(position) = risked.binary_search(&hop.link)
                && !is_safe(hop.link)
            {
                risked.insert(position, hop.link);
            }
        }
        Some(hops)
    }
}

fn bare(path: &[LinkId]) -> Vec<Hop> {
    path.iter().map(|&link| Hop { link, bypass: None }).collect()
}

/// The search for one virtual link's primary path.
pub(super) struct Primary<'a> {
    pub substrate: &'a Substrate,
    pub ledger: &'a Ledger,
    pub landmarks: Option<&'a Landmarks>,
    pub ends: [NodeId; 2],
    pub bandwidth: Bandwidth,
}

impl Primary<'_> {
    /// `risk` closes a link with `None`.
    pub(super) fn find(
        &self,
        search: &mut Cheapest,
        mut risk: impl FnMut(LinkId) -> Option<u64>,
    ) -> Option<Vec<Hop>> {
        let (offers, bandwidth) = (self.ledger.offers(), self.bandwidth);
        let price = move |link: LinkId| {
            let offer = &offers[link.index()];
            if offer.unbooked < bandwidth {
                return None;
            }
            Some(Cost::new(risk(link)?, offer.scarcity))
        };
        let path = match self.landmarks {
            Some(landmarks) => search.find_guided(self.substrate, self.ends, landmarks, price),
            None => search.find(self.substrate, self.ends, price),
        }?;
        Some(bare(path))
    }
}
