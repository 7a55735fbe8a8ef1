//! What a failure would do at once, before any repair.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Bandwidth, Condition, Hop, LinkId, LinkState, Network, NodeId, Substrate};

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Impact<'a> {
    pub on_bypass: Vec<&'a Network>,
    pub down: Vec<&'a Network>,
    /// Of the virtual links that would carry nothing.
    pub bandwidth_down: Bandwidth,
    /// Where bypasses would meet beyond a link's capacity, as they can after several failures.
    pub overloaded: Vec<LinkId>,
}

/// Networks on a substrate, indexed to answer many questions.
pub struct WhatIf<'a> {
    substrate: &'a Substrate,
    states: &'a [LinkState],
    networks: Vec<&'a Network>,
    /// By link: the networks whose traffic crosses it now, and how much traffic that is.
    users: Vec<BTreeSet<usize>>,
    load: Vec<Bandwidth>,
}

impl<'a> WhatIf<'a> {
    pub fn new(
        substrate: &'a Substrate,
        states: &'a [LinkState],
        networks: impl IntoIterator<Item = &'a Network>,
    ) -> Self {
        let networks: Vec<_> = networks.into_iter().collect();
        let (mut users, mut load) =
            (vec![BTreeSet::new(); states.len()], vec![Bandwidth::ZERO; states.len()]);
        for (position, network) in networks.iter().enumerate() {
            for (demand, route) in network.links() {
                for &link in route.hops.iter().flat_map(|hop| carrying(hop, states)) {
                    users[link].insert(position);
                    load[link] += demand.bandwidth;
                }
            }
        }
        Self { substrate, states, networks, users, load }
    }

    /// The networks that would notice if all of `links` and `switches` failed together.
    pub fn fail(&self, links: &[LinkId], switches: &[NodeId]) -> Impact<'a> {
        let failed: Vec<_> = switches
            .iter()
            .flat_map(|&switch| self.substrate.links_at(switch))
            .chain(links.iter().copied())
            .collect();
        let mut states = self.states.to_vec();
        failed.iter().for_each(|&link| states[link] = LinkState::Down);
        let is_hosted =
            |network: &Network| network.hosts.iter().any(|host| switches.contains(host));
        let hosted = (0..self.networks.len())
            .filter(|_| !switches.is_empty())
            .filter(|&n| is_hosted(self.networks[n]));
        let touched: BTreeSet<_> =
            failed.iter().flat_map(|&link| &self.users[link]).copied().chain(hosted).collect();

        let (mut impact, mut shift) = (Impact::default(), BTreeMap::<LinkId, i128>::new());
        for network in touched.into_iter().map(|position| self.networks[position]) {
            let mut down = is_hosted(network);
            for (demand, route) in network.links() {
                let lost = Condition::of(&route.hops, &states) == Condition::Down
                    || route.ends.iter().any(|end| switches.contains(end));
                let before = route
                    .hops
                    .iter()
                    .flat_map(|hop| carrying(hop, self.states))
                    .map(|link| (link, -1));
                let after = route
                    .hops
                    .iter()
                    .filter(|_| !lost)
                    .flat_map(|hop| carrying(hop, &states))
                    .map(|link| (link, 1));
                before.chain(after).for_each(|(&link, sign)| {
                    *shift.entry(link).or_default() += sign * i128::from(demand.bandwidth.0)
                });
                impact.bandwidth_down += if lost { demand.bandwidth } else { Bandwidth::ZERO };
                down |= lost;
            }
            if down { &mut impact.down } else { &mut impact.on_bypass }.push(network);
        }
        let exceeds = |&(link, shift): &(LinkId, i128)| {
            i128::from(self.load[link].0) + shift > self.substrate[link].capacity.0.into()
        };
        Impact {
            overloaded: shift.into_iter().filter(exceeds).map(|(link, _)| link).collect(),
            ..impact
        }
    }

    /// Each link failing alone, the most harmful first.
    pub fn each_link(&self) -> Vec<(LinkId, Impact<'a>)> {
        let mut impacts: Vec<_> =
            self.substrate.links().map(|link| (link, self.fail(&[link], &[]))).collect();
        impacts.sort_by_key(|(_, impact)| {
            std::cmp::Reverse((impact.down.len(), impact.bandwidth_down, impact.on_bypass.len()))
        });
        impacts
    }
}

/// The links that a hop's traffic takes.
fn carrying<'a>(hop: &'a Hop, states: &[LinkState]) -> &'a [LinkId] {
    let diverted = hop.bypass.as_ref().filter(|_| states[hop.link.index()] != LinkState::Up);
    diverted.map_or(std::slice::from_ref(&hop.link), |bypass| &bypass.path)
}
