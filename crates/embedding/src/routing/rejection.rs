//! Why a virtual link has no route.

use super::{Displace, Outlook, Router};
use crate::promise::all_exposures;
use crate::search::{Cost, Shortest, Tree};
use crate::substrate::Lane;
use crate::{Demand, LinkId, NodeId, Obstacle, Rejection};

impl Router {
    /// Finds the first condition that no path meets, and the links that stand in its way.
    #[cold]
    pub(super) fn explain(&mut self, demand: &Demand, ends: [NodeId; 2]) -> Rejection {
        let Self { substrate, ledger, bypasses, search, detours: shortest, .. } = self;
        let (link, bandwidth) = (demand.name.clone(), demand.bandwidth);
        let name = |link: LinkId| substrate[link].name.clone();
        let fits = |link| ledger.primary_room(link) >= bandwidth;
        if shortest.find(substrate, ends, |link, _| ledger.is_up(link)).is_none() {
            let [from, to] = ends.map(|end| substrate[end].name.clone());
            return Rejection::Disconnected { link, from, to };
        }
        if shortest.find(substrate, ends, |link, _| fits(link)).is_none() {
            let full =
                shortest.cut(substrate).filter(|&link| ledger.is_up(link)).map(name).collect();
            return Rejection::Bandwidth { link, bandwidth, full };
        }
        let mut protectable = bypasses.exist(bandwidth, substrate, ledger);
        let mut bare = |link| !protectable(link);
        let price = |link| fits(link).then(|| Cost::new(bare(link).into(), ledger.scarcity(link)));
        let path = search.find(substrate, ends, price).unwrap_or_default();
        let obstacles = path
            .iter()
            .copied()
            .filter(|&link| bare(link))
            .map(|link| Obstacle { link: name(link), bridge: substrate.is_bridge(link) });
        Rejection::Protection { link, obstacles: obstacles.collect() }
    }

    /// The same for one that is steered.
    #[cold]
    pub(super) fn explain_limits(
        &mut self,
        demand: &Demand,
        ends: [NodeId; 2],
        outlook: &Outlook,
    ) -> Rejection {
        let plain = self.explain(demand, ends);
        if !matches!(plain, Rejection::Protection { .. }) {
            return plain;
        }
        let link = demand.name.clone();
        if let Some(problem) = self.unmet_limit(demand, ends, outlook) {
            return Rejection::Limit { link, problem };
        }
        if matches!(&plain, Rejection::Protection { obstacles, .. } if !obstacles.is_empty()) {
            return plain;
        }
        let relaxed = demand.relaxed();
        let Ok(hops) = self.steer(&relaxed, ends, &mut outlook.clone(), Displace::Never) else {
            return Rejection::Limit { link, problem: "no path meets all its limits".into() };
        };
        self.free(&hops, &relaxed);
        let substrate = &self.substrate;
        let bare = hops.iter().filter(|hop| !hop.is_firm()).map(|hop| &*substrate[hop.link].name);
        let bare = Vec::from_iter(bare).join(", ");
        let exposed = all_exposures(&hops, demand, substrate).into_iter();
        let problem = match Vec::from_iter(exposed.map(|failure| failure.describe(substrate))) {
            exposed if exposed.is_empty() || demand.binds_bypasses() && !bare.is_empty() => {
                format!("the best path has no bypass within its limits around {bare}")
            }
            exposed => format!("the best path would not survive {}", exposed.join(" or ")),
        };
        Rejection::Cover { link, problem }
    }

    /// The first limit that no path with room meets, in words.
    fn unmet_limit(
        &self,
        demand: &Demand,
        [from, to]: [NodeId; 2],
        outlook: &Outlook,
    ) -> Option<String> {
        let Self { substrate, ledger, .. } = self;
        let limits = demand.limits.clone().unwrap_or_default();
        let names = |links: &mut dyn Iterator<Item = LinkId>| {
            links.map(|link| &*substrate[link].name).collect::<Vec<_>>().join(", ")
        };
        let is_clear =
            |link| ledger.primary_room(link) >= demand.bandwidth && !limits.avoids(link, substrate);
        let is_usable = |link| is_clear(link) && !outlook.bars(link);
        let mut shortest = Shortest::default();
        if shortest.find(substrate, [from, to], |link, _| is_clear(link)).is_none() {
            let avoided =
                names(&mut shortest.cut(substrate).filter(|&link| limits.avoids(link, substrate)));
            return Some(format!("avoid: every path with room crosses one of {avoided}"));
        }
        if shortest.find(substrate, [from, to], |link, _| is_usable(link)).is_none() {
            let barred = names(&mut shortest.cut(substrate).filter(|&link| outlook.bars(link)));
            return Some(format!(
                "diverse_from: every path with room crosses one of {barred}, which would fail with the other network"
            ));
        }
        let limit = limits.max_latency?;
        // A link of unknown latency might have none.
        let price = |lane: Lane| {
            is_usable(lane.link())
                .then(|| substrate[lane.link()].latency.unwrap_or_default().as_nanos())
        };
        let quickest = Tree::towards(to, substrate, price).path(from, substrate)?;
        match substrate.latency(quickest.iter().copied()) {
            Some(latency) if latency <= limit => None,
            Some(latency) => Some(format!(
                "max_latency: the quickest path with room takes {latency:?}, and the limit is {limit:?}"
            )),
            None => {
                let unknown =
                    names(&mut quickest.into_iter().filter(|&it| substrate[it].latency.is_none()));
                Some(format!(
                    "max_latency: the latency of {unknown} is not known: give each a latency, or its switches a position"
                ))
            }
        }
    }
}
