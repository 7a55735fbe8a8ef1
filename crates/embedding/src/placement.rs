//! Puts virtual nodes on switches, a step that the paper takes as done (section 3.1.1).
//!
//! Each node that is not pinned gets a switch of its own: where its links to the neighbours placed
//! before it have the least risk, and then the fewest hops. Earlier nodes make way if a later one has nowhere else to go, so CPU and
//! candidates never refuse a request that some placement would satisfy.

use std::cmp::Reverse;

use crate::request::Site;
use crate::routing::Router;
use crate::search::Tree;
use crate::substrate::Lane;
use crate::{Bandwidth, Demand, LinkId, Network, NodeId, Rejection, Request, Substrate};

/// The CPU in use on each switch that has a limit.
#[derive(Clone, Debug)]
pub(crate) struct Cpus(Vec<u128>);

impl Cpus {
    pub(crate) fn new(substrate: &Substrate) -> Self {
        Self(vec![0; substrate.nodes().len()])
    }

    pub(crate) fn extend(&mut self, substrate: &Substrate) {
        self.0.resize(substrate.nodes().len(), 0);
    }

    pub(crate) fn room(&self, node: NodeId, substrate: &Substrate) -> u64 {
        let left = |limit: u64| u128::from(limit).saturating_sub(self.0[node]) as u64;
        substrate[node].cpu.map_or(u64::MAX, left)
    }

    pub(crate) fn fit(&self, nodes: &[NodeId], substrate: &Substrate) -> bool {
        nodes
            .iter()
            .all(|&node| substrate[node].cpu.is_none_or(|limit| self.0[node] <= limit.into()))
    }

    pub(crate) fn book(&mut self, network: &Network) {
        for (&cpu, &host) in network.request.cpus().iter().zip(&network.hosts) {
            self.0[host] += u128::from(cpu);
        }
    }

    pub(crate) fn free(&mut self, network: &Network) {
        for (&cpu, &host) in network.request.cpus().iter().zip(&network.hosts) {
            self.0[host] -= u128::from(cpu);
        }
    }
}

pub(crate) struct Placer<'a> {
    pub substrate: &'a Substrate,
    pub router: &'a mut Router,
    pub cpus: &'a Cpus,
    pub request: &'a Request,
    pub seeks_protection: bool,
}

/// What a switch would mean for a node's links. The least is the best.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Prospect {
    /// How many would have no path, or none within their limits.
    unmet: usize,
    risk: u128,
    /// Bandwidth times hops.
    usage: u128,
}

impl Placer<'_> {
    /// The switch of each virtual node, within `sites`.
    pub(crate) fn place(&mut self, sites: &[Site]) -> Result<Vec<NodeId>, Rejection> {
        let request = self.request;
        let nodes = &request.spec().nodes;
        let refuse = |node: usize| Rejection::Placement {
            node: nodes[node].name.clone(),
            cpu: nodes[node].cpu,
        };
        let mut hosts = vec![None; nodes.len()];
        for (node, site) in sites.iter().enumerate() {
            let &Site::At(host) = site else { continue };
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
            while let Some(node) = self.next(sites, &matching.hosts) {
                matching.choices[node] = self.rank(node, &sites[node], &matching.hosts);
                if !matching.seat(node, &mut vec![false; self.substrate.nodes().len()]) {
                    return Err(refuse(node));
                }
            }
            hosts = matching.hosts;
        }
        Ok(hosts.into_iter().map(|host| host.expect("every node is placed")).collect())
    }

    /// The unplaced node most tied to those placed, or else the one with the least choice.
    fn next(&self, sites: &[Site], hosts: &[Option<NodeId>]) -> Option<usize> {
        let mut ties = vec![Bandwidth::ZERO; hosts.len()];
        for demand in self.request.demands() {
            for side in [0, 1].into_iter().filter(|&side| hosts[demand.ends[1 - side]].is_some()) {
                ties[demand.ends[side]] += demand.bandwidth;
            }
        }
        let choice = |node: usize| {
            if let Site::Among(among) = &sites[node] { among.len() } else { usize::MAX }
        };
        let unplaced = (0..hosts.len()).filter(|&node| hosts[node].is_none());
        unplaced.min_by_key(|&node| (Reverse(ties[node]), choice(node)))
    }

    /// The switches that `node` may use, best first.
    fn rank(&mut self, node: usize, site: &Site, hosts: &[Option<NodeId>]) -> Vec<NodeId> {
        let (substrate, request) = (self.substrate, self.request);
        let own = || request.demands().iter().filter(|demand| demand.ends.contains(&node));
        let anchor = |demand: &Demand| hosts[demand.ends[usize::from(demand.ends[0] == node)]];
        let mut prospects = vec![Prospect::default(); substrate.nodes().len()];
        for (demand, anchor) in own().filter_map(|demand| Some((demand, anchor(demand)?))) {
            self.add_path_to(anchor, demand, &mut prospects);
        }
        // Wherever a later neighbour goes, its link must leave this switch.
        let later = own().filter(|it| self.seeks_protection && anchor(it).is_none());
        if let Some(widest) = later.max_by_key(|it| it.bandwidth) {
            for switch in substrate.nodes() {
                let least =
                    substrate.links_at(switch).filter_map(|link| self.risk(link, widest)).min();
                prospects[switch].unmet += usize::from(least.is_none());
                prospects[switch].risk += least.unwrap_or_default();
            }
        }
        let mut choices: Vec<_> = match site {
            Site::Among(candidates) => candidates.clone(),
            _ => substrate.nodes().collect(),
        };
        let cpu_room = |switch| self.cpus.room(switch, substrate);
        let is_avoided = |switch| {
            own().flat_map(|it| &it.limits).any(|it| it.avoided_switches.contains(&switch))
        };
        choices.retain(|&switch| cpu_room(switch) >= request.cpus()[node] && !is_avoided(switch));
        choices.sort_by_cached_key(|&switch| {
            let free: Bandwidth =
                substrate.links_at(switch).map(|l| self.router.ledger().primary_room(l)).sum();
            (prospects[switch], Reverse((free, cpu_room(switch))))
        });
        choices
    }

    /// What a hop of `demand` on `link` would risk. `None`: it cannot go there.
    fn risk(&mut self, link: LinkId, demand: &Demand) -> Option<u128> {
        let is_allowed = demand.may_cross(link, self.substrate);
        (is_allowed && self.router.ledger().primary_room(link) >= demand.bandwidth).then(|| {
            let wants_bypass = self.seeks_protection && demand.backing().is_some();
            let is_bare = wants_bypass && !self.router.is_protectable(link, demand);
            u128::from(is_bare) * (u128::from(self.substrate.risk_units(link)) + 1)
        })
    }

    /// Adds, for each switch, the best path of `demand` from there to `anchor`.
    fn add_path_to(&mut self, anchor: NodeId, demand: &Demand, prospects: &mut [Prospect]) {
        const HOP_BITS: u32 = 32;
        let substrate = self.substrate;
        let risks: Vec<_> = substrate.links().map(|link| self.risk(link, demand)).collect();
        let safest =
            Tree::towards(anchor, substrate, |lane| Some((risks[lane.link()]? << HOP_BITS) + 1));
        let nanos =
            |lane: Lane| Some(risks[lane.link()].and(substrate[lane.link()].latency)?.as_nanos());
        let limit = demand.limits.as_ref().and_then(|limits| limits.max_latency);
        let quickest =
            limit.map(|limit| (Tree::towards(anchor, substrate, nanos), limit.as_nanos()));
        for (switch, prospect) in substrate.nodes().zip(prospects) {
            let is_in_time = quickest.iter().all(|(tree, limit)| tree.cost(switch) <= Some(*limit));
            match safest.cost(switch).filter(|_| is_in_time) {
                Some(cost) => {
                    prospect.risk += cost >> HOP_BITS;
                    prospect.usage += cost % (1 << HOP_BITS) * u128::from(demand.bandwidth.0);
                }
                None => prospect.unmet += 1,
            }
        }
    }
}

/// A bipartite matching of virtual nodes to switches. Pinned nodes have no choices, so they stay.
struct Matching {
    hosts: Vec<Option<NodeId>>,
    guests: Vec<Option<usize>>,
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

    /// Gives `node` its best empty switch, or else one whose guest can move.
    fn seat(&mut self, node: usize, tried: &mut Vec<bool>) -> bool {
        let choices = self.choices[node].clone();
        let empty = choices.iter().copied().find(|&switch| self.guests[switch].is_none());
        let Some(switch) = empty.or_else(|| {
            choices.into_iter().find(|&switch| {
                !std::mem::replace(&mut tried[switch], true)
                    && self.guests[switch].is_some_and(|guest| self.seat(guest, tried))
            })
        }) else {
            return false;
        };
        (self.hosts[node], self.guests[switch]) = (Some(switch), Some(node));
        true
    }
}
