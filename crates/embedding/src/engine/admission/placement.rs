//! Puts virtual nodes on switches, a step that the paper takes as done (section 3.1.1).
//!
//! Each node that is not pinned gets a switch of its own. It goes where its links to the nodes that
//! are placed already have the least risk, and then the fewest hops. Earlier nodes move if a later
//! one has nowhere else to go, so a request is never refused for CPU or candidates if some
//! placement fits.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::ledger::Cpus;
use crate::model::{
    Bandwidth, Demand, DirectedLink, LinkId, Location, NodeId, Rejection, Request, Substrate,
};
use crate::routing::Router;
use crate::search::ShortestPathTree;

pub(super) struct Placer<'a> {
    pub substrate: &'a Substrate,
    pub router: &'a mut Router,
    pub cpus: &'a Cpus,
    /// The switches on which a hitless line cannot end.
    pub unfit_ends: &'a BTreeMap<NodeId, Arc<str>>,
    pub request: &'a Request,
    /// Whether to prefer switches whose links can be protected, and not only near ones.
    pub for_protection: bool,
}

/// How well a switch would serve a node's virtual links. The lowest score is the best.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Score {
    /// The number of virtual links that would have no path within their constraints.
    unmet: usize,
    risk: u128,
    /// The sum of bandwidth times the cost of the path.
    usage: u128,
}

impl Placer<'_> {
    /// Returns the switch of each virtual node, within `locations`.
    pub(super) fn place(&mut self, locations: &[Location]) -> Result<Vec<NodeId>, Rejection> {
        let request = self.request;
        let nodes = &request.spec().nodes;
        let refuse = |node: usize| Rejection::Placement {
            node: nodes[node].name.clone(),
            cpu: nodes[node].cpu,
        };
        let mut hosts = vec![None; nodes.len()];
        for (node, location) in locations.iter().enumerate() {
            let &Location::At(host) = location else { continue };
            hosts[node] = Some(host);
            let sharing =
                hosts.iter().zip(request.cpus()).filter(|(other, _)| **other == Some(host));
            let needed = sharing.fold(0u64, |sum, (_, &cpu)| sum.saturating_add(cpu));
            if needed > self.cpus.room(host, self.substrate) {
                return Err(refuse(node));
            }
        }
        if hosts.contains(&None) {
            let mut matching = Matching::new(hosts, self.substrate);
            while let Some(node) = self.next(locations, &matching.hosts) {
                matching.choices[node] = self.rank(node, &locations[node], &matching.hosts);
                if !matching.assign(node, &mut vec![false; self.substrate.nodes().len()]) {
                    return Err(refuse(node));
                }
            }
            hosts = matching.hosts;
        }
        Ok(hosts.into_iter().map(|host| host.expect("every node is placed")).collect())
    }

    /// Returns the unplaced node with the most bandwidth to placed nodes. Among equals, that is the
    /// one with the fewest candidates.
    fn next(&self, locations: &[Location], hosts: &[Option<NodeId>]) -> Option<usize> {
        let mut to_placed = vec![Bandwidth::ZERO; hosts.len()];
        for demand in self.request.demands() {
            for side in [0, 1].into_iter().filter(|&side| hosts[demand.ends[1 - side]].is_some()) {
                to_placed[demand.ends[side]] += demand.bandwidth;
            }
        }
        let choice = |node: usize| {
            if let Location::Among(among) = &locations[node] { among.len() } else { usize::MAX }
        };
        let unplaced = (0..hosts.len()).filter(|&node| hosts[node].is_none());
        unplaced.min_by_key(|&node| (Reverse(to_placed[node]), choice(node)))
    }

    /// Returns the switches that `node` may use, best first.
    fn rank(&mut self, node: usize, location: &Location, hosts: &[Option<NodeId>]) -> Vec<NodeId> {
        let (substrate, request) = (self.substrate, self.request);
        let own = || request.demands().iter().filter(|demand| demand.ends.contains(&node));
        let neighbour = |demand: &Demand| hosts[demand.ends[usize::from(demand.ends[0] == node)]];
        let mut scores = vec![Score::default(); substrate.nodes().len()];
        for (demand, neighbour) in own().filter_map(|demand| Some((demand, neighbour(demand)?))) {
            self.add_path_to(neighbour, demand, &mut scores);
        }
        // Wherever an unplaced neighbour goes, its virtual link must leave this switch by some
        // link.
        let later = own().filter(|it| self.for_protection && neighbour(it).is_none());
        if let Some(widest) = later.max_by_key(|it| it.bandwidth) {
            for switch in substrate.nodes() {
                let least =
                    substrate.links_at(switch).filter_map(|link| self.risk(link, widest)).min();
                scores[switch].unmet += usize::from(least.is_none());
                scores[switch].risk += least.unwrap_or_default();
            }
        }
        if let Some(widest) = own().filter(|it| it.is_hitless()).max_by_key(|it| it.bandwidth) {
            for switch in substrate.nodes() {
                let ways_out =
                    substrate.links_at(switch).filter_map(|link| self.risk(link, widest));
                let is_unfit = ways_out.count() < 2 || self.unfit_ends.contains_key(&switch);
                scores[switch].unmet += usize::from(is_unfit);
            }
        }
        let mut choices: Vec<_> = match location {
            Location::Among(candidates) => candidates.clone(),
            _ => substrate.nodes().collect(),
        };
        let cpu_room = |switch| self.cpus.room(switch, substrate);
        let is_avoided = |switch| own().any(|demand| demand.avoids_switch(switch));
        choices.retain(|&switch| cpu_room(switch) >= request.cpus()[node] && !is_avoided(switch));
        choices.sort_by_cached_key(|&switch| {
            let free: Bandwidth =
                substrate.links_at(switch).map(|l| self.router.ledger().primary_room(l)).sum();
            (scores[switch], Reverse((free, cpu_room(switch))))
        });
        choices
    }

    /// Returns the risk of a hop of `demand` on `link`, or `None` if it cannot go there.
    fn risk(&mut self, link: LinkId, demand: &Demand) -> Option<u128> {
        let is_allowed = demand.may_cross(link, self.substrate);
        (is_allowed && self.router.ledger().primary_room(link) >= demand.bandwidth).then(|| {
            let wants_bypass = self.for_protection && demand.wants_bypasses();
            let is_unprotected = wants_bypass && !self.router.is_protectable(link, demand)
                || demand.is_hitless() && self.substrate.is_bridge(link);
            u128::from(is_unprotected) * (u128::from(self.substrate.risk_units(link)) + 1)
        })
    }

    /// Adds to the score of each switch the cost of the best path of `demand` from there to
    /// `neighbour`.
    fn add_path_to(&mut self, neighbour: NodeId, demand: &Demand, scores: &mut [Score]) {
        // The low bits add up the links' costs, so that those only break ties in risk.
        const COST_BITS: u32 = 32;
        let substrate = self.substrate;
        let risks: Vec<_> = substrate.links().map(|link| self.risk(link, demand)).collect();
        let safest = ShortestPathTree::towards(neighbour, substrate, |directed| {
            Some(
                (risks[directed.link()]? << COST_BITS)
                    + u128::from(substrate.cost(directed.link())),
            )
        });
        let nanos = |directed: DirectedLink| {
            Some(risks[directed.link()].and(substrate[directed.link()].latency)?.as_nanos())
        };
        let limit = demand.max_latency();
        let quickest = limit.map(|limit| {
            (ShortestPathTree::towards(neighbour, substrate, nanos), limit.as_nanos())
        });
        for (switch, score) in substrate.nodes().zip(scores) {
            let is_in_time = quickest.iter().all(|(tree, limit)| tree.cost(switch) <= Some(*limit));
            match safest.cost(switch).filter(|_| is_in_time) {
                Some(cost) => {
                    score.risk += cost >> COST_BITS;
                    score.usage += cost % (1 << COST_BITS) * u128::from(demand.bandwidth.0);
                }
                None => score.unmet += 1,
            }
        }
    }
}

/// A bipartite matching of virtual nodes to switches. Pinned nodes have no choices, so they stay.
struct Matching {
    hosts: Vec<Option<NodeId>>,
    /// The virtual node on each switch.
    guests: Vec<Option<usize>>,
    /// The switches that each virtual node may use, best first.
    choices: Vec<Vec<NodeId>>,
}

impl Matching {
    fn new(hosts: Vec<Option<NodeId>>, substrate: &Substrate) -> Self {
        let mut guests = vec![None; substrate.nodes().len()];
        for (node, host) in hosts.iter().enumerate() {
            if let &Some(host) = host {
                guests[host] = Some(node);
            }
        }
        Self { choices: vec![Vec::new(); hosts.len()], hosts, guests }
    }

    /// Gives `node` its best empty switch, or else one whose node can move. Returns whether it
    /// could.
    fn assign(&mut self, node: usize, tried: &mut Vec<bool>) -> bool {
        let choices = self.choices[node].clone();
        let empty = choices.iter().copied().find(|&switch| self.guests[switch].is_none());
        let Some(switch) = empty.or_else(|| {
            choices.into_iter().find(|&switch| {
                !std::mem::replace(&mut tried[switch], true)
                    && self.guests[switch].is_some_and(|guest| self.assign(guest, tried))
            })
        }) else {
            return false;
        };
        (self.hosts[node], self.guests[switch]) = (Some(switch), Some(node));
        true
    }
}
