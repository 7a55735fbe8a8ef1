//! What a failure would do at once, before any repair.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use crate::model::{
    ActivePath, Bandwidth, Condition, DirectedLink, Failure, LinkId, LinkState, Network, NodeId,
    PeakLoad, Substrate,
};

/// The effect of one failure. `N` is the kind of reference by which [`WhatIf`] was given the
/// networks.
#[derive(Clone, Debug)]
pub struct Impact<N> {
    pub on_bypass: Vec<N>,
    /// The networks that would only lose one copy of some hitless links.
    pub on_one_copy: Vec<N>,
    /// The networks in which some virtual link would carry nothing. A LAN may lose only some sites.
    pub down: Vec<N>,
    /// The bandwidth of the virtual links that would carry nothing.
    pub bandwidth_down: Bandwidth,
    /// The links that bypasses would overload, as they can after several failures.
    pub overloaded: Vec<LinkId>,
}

/// A virtual link, as the position of its network and its own position there.
type RouteId = (usize, usize);

/// What a failure does to the virtual links of one network.
#[derive(Clone, Default)]
struct Effect {
    /// The number of virtual links that carry nothing.
    lost: isize,
    bandwidth_lost: i128,
    /// Whether the failure touches a virtual link that is not hitless.
    is_diverted: bool,
    /// The change in their traffic on each directed link.
    shift: BTreeMap<DirectedLink, i128>,
}

impl Effect {
    /// Adds the traffic of one virtual link on the paths that are `working` or, with a `sign` of -1,
    /// takes it away. With no such path, the virtual link counts as lost.
    fn count<'a>(
        &mut self,
        working: impl Iterator<Item = ActivePath<'a>>,
        bandwidth: Bandwidth,
        sign: i8,
    ) {
        let (rate, mut working) = (i128::from(bandwidth.0) * i128::from(sign), working.peekable());
        if working.peek().is_none() {
            self.lost += isize::from(sign);
            self.bandwidth_lost += rate;
        }
        for directed in working.flat_map(directed_links) {
            *self.shift.entry(directed).or_default() += rate;
        }
    }
}

/// Networks on a substrate, indexed so that a failure costs only the virtual links that it touches.
pub struct WhatIf<'a, N> {
    substrate: &'a Substrate,
    states: &'a [LinkState],
    networks: Vec<N>,
    /// The lost virtual links and overloaded links of each network, before any further failure.
    present: Vec<Effect>,
    /// The virtual links whose traffic crosses each link now.
    users: Vec<Vec<RouteId>>,
    /// The virtual links that end at each switch.
    ending: Vec<Vec<RouteId>>,
    /// The networks that have a node on each switch.
    hosted: Vec<Vec<usize>>,
    /// The traffic on each directed link.
    load: Vec<Bandwidth>,
    /// The part of that traffic which each LAN sends, by the LAN's position.
    lan_loads: BTreeMap<usize, BTreeMap<DirectedLink, i128>>,
}

impl<'a, N: Deref<Target = Network> + Clone> WhatIf<'a, N> {
    pub fn new(
        substrate: &'a Substrate,
        states: &'a [LinkState],
        networks: impl IntoIterator<Item = N>,
    ) -> Self {
        let mut index = Self {
            substrate,
            states,
            networks: networks.into_iter().collect(),
            present: Vec::new(),
            users: vec![Vec::new(); states.len()],
            ending: vec![Vec::new(); substrate.nodes().len()],
            hosted: vec![Vec::new(); substrate.nodes().len()],
            load: vec![Bandwidth::ZERO; 2 * states.len()],
            lan_loads: BTreeMap::new(),
        };
        for (position, network) in index.networks.iter().enumerate() {
            network.hosts.iter().for_each(|&host| index.hosted[host].push(position));
            for (at, (demand, route)) in network.links().enumerate() {
                let at = network.request.link_of(at);
                route.ends.iter().for_each(|&end| index.ending[end].push((position, at)));
                for directed in directed_links(ActivePath { hops: &route.hops, substrate, states })
                {
                    let users = &mut index.users[directed.link()];
                    if users.last() != Some(&(position, at)) {
                        users.push((position, at));
                    }
                    if !network.request.spec().is_lan() {
                        index.load[directed.index()] += demand.bandwidth;
                    }
                }
            }
            if network.request.spec().is_lan() {
                let loads = lan_loads(network, substrate, states, &BTreeSet::new());
                for (directed, &load) in &loads {
                    index.load[directed.index()] += Bandwidth(load.try_into().unwrap_or(u64::MAX));
                }
                index.lan_loads.insert(position, loads);
            }
        }
        index.present = index.networks.iter().map(|network| index.present_of(network)).collect();
        index
    }

    /// Finds a network's virtual links that are down already, and its links that are overloaded
    /// already.
    fn present_of(&self, network: &Network) -> Effect {
        let mut effect = Effect::default();
        for (at, (demand, _)) in network.virtual_links().enumerate() {
            let paths = || self.paths(network, at, self.states);
            if !paths().all(|path| works(&path)) {
                effect.count(paths(), demand.bandwidth, -1);
                effect.count(paths().filter(works), demand.bandwidth, 1);
            }
            for directed in paths().flat_map(directed_links).filter(|&it| self.is_overloaded(it, 0))
            {
                effect.shift.entry(directed).or_default();
            }
        }
        effect
    }

    /// Returns the path of the virtual link `at`, and that of its second copy if it is hitless.
    fn paths<'b>(
        &'b self,
        network: &'b Network,
        at: usize,
        states: &'b [LinkState],
    ) -> impl Iterator<Item = ActivePath<'b>> {
        let copies = [at].into_iter().chain(network.request.demands()[at].other_copy());
        copies.map(move |it| ActivePath {
            hops: &network.routes[it].hops,
            substrate: self.substrate,
            states,
        })
    }

    fn is_overloaded(&self, directed: DirectedLink, shift: i128) -> bool {
        i128::from(self.load[directed.index()].0) + shift
            > self.substrate[directed.link()].capacity.0.into()
    }

    /// Returns what would happen if all of `links` and `switches` failed together.
    pub fn fail(&self, links: &[LinkId], switches: &[NodeId]) -> Impact<N> {
        let switches: BTreeSet<_> = switches.iter().copied().collect();
        let at_switches = switches.iter().flat_map(|&switch| self.substrate.links_at(switch));
        let failed: BTreeSet<_> = at_switches.chain(links.iter().copied()).collect();
        let hosted: BTreeSet<_> = switches.iter().flat_map(|&at| &self.hosted[at]).collect();
        let crossing = failed.iter().flat_map(|&link| &self.users[link]);
        let routes: BTreeSet<_> =
            crossing.chain(switches.iter().flat_map(|&at| &self.ending[at])).collect();
        let mut impact = Impact {
            on_bypass: Vec::new(),
            on_one_copy: Vec::new(),
            down: Vec::new(),
            bandwidth_down: Bandwidth::ZERO,
            overloaded: Vec::new(),
        };
        if routes.is_empty() && hosted.is_empty() {
            return impact;
        }
        let mut states = self.states.to_vec();
        failed.iter().for_each(|&link| states[link] = LinkState::Down);

        let present = |network: usize| self.present[network].clone();
        let mut effects: BTreeMap<_, _> = hosted.iter().map(|&&it| (it, present(it))).collect();
        for &(position, at) in routes {
            let network = &self.networks[position];
            let demand = &network.request.demands()[at];
            let has_ends = !network.routes[at].ends.iter().any(|end| switches.contains(end));
            let after = self.paths(network, at, &states).filter(|path| has_ends && works(path));
            let effect = effects.entry(position).or_insert_with(|| present(position));
            effect.count(self.paths(network, at, self.states).filter(works), demand.bandwidth, -1);
            effect.count(after, demand.bandwidth, 1);
            effect.is_diverted |= !demand.is_hitless();
        }

        let mut shifts = BTreeMap::<DirectedLink, i128>::new();
        for (position, Effect { lost, bandwidth_lost, is_diverted, mut shift }) in effects {
            // The pseudowires of a LAN share their bandwidth, so its load is worked out as a whole.
            if let Some(before) = self.lan_loads.get(&position) {
                shift = lan_loads(&self.networks[position], self.substrate, &states, &switches);
                before.iter().for_each(|(&it, load)| *shift.entry(it).or_default() -= load);
            }
            let list = if lost > 0 || hosted.contains(&position) {
                &mut impact.down
            } else if is_diverted {
                &mut impact.on_bypass
            } else {
                &mut impact.on_one_copy
            };
            list.push(self.networks[position].clone());
            impact.bandwidth_down += Bandwidth(bandwidth_lost.try_into().unwrap_or(u64::MAX));
            shift
                .into_iter()
                .for_each(|(directed, shift)| *shifts.entry(directed).or_default() += shift);
        }
        let overloaded =
            shifts.into_iter().filter(|&(directed, shift)| self.is_overloaded(directed, shift));
        impact.overloaded = overloaded.map(|(directed, _)| directed.link()).collect();
        impact.overloaded.dedup();
        impact
    }

    /// Works like [`Self::fail`] for failures of any kind.
    pub fn fail_together(&self, failures: &[Failure]) -> Impact<N> {
        let (mut links, mut switches) = (Vec::new(), Vec::new());
        // A risk group that is named many times is expanded once.
        for &failure in BTreeSet::from_iter(failures) {
            match failure {
                Failure::Switch(switch) => switches.push(switch),
                _ => links.extend(failure.links(self.substrate)),
            }
        }
        self.fail(&links, &switches)
    }

    /// Returns the impact of each link failing alone, the most harmful first.
    pub fn each_link(&self) -> Vec<(LinkId, Impact<N>)> {
        by_harm(self.substrate.links().map(|link| (link, self.fail(&[link], &[]))).collect())
    }

    /// Works like [`Self::each_link`] for failures of any kind.
    pub fn rank(&self, failures: impl Iterator<Item = Failure>) -> Vec<(Failure, Impact<N>)> {
        by_harm(failures.map(|failure| (failure, self.fail_together(&[failure]))).collect())
    }
}

/// Returns the most that a LAN's working pseudowires can put on each directed link.
fn lan_loads(
    network: &Network,
    substrate: &Substrate,
    states: &[LinkState],
    dead_switches: &BTreeSet<NodeId>,
) -> BTreeMap<DirectedLink, i128> {
    let mut loads = BTreeMap::<_, PeakLoad>::new();
    for (demand, route) in network.links() {
        let path = ActivePath { hops: &route.hops, substrate, states };
        if !works(&path) || route.ends.iter().any(|end| dead_switches.contains(end)) {
            continue;
        }
        for (from, hop) in route.walk(substrate) {
            let near_end = substrate[hop.link].end_of(from);
            for (sender, link_end) in [near_end, 1 - near_end].into_iter().enumerate() {
                for (directed, _) in path.directed_links_from(hop, link_end) {
                    loads.entry(directed).or_default().add(demand, sender);
                }
            }
        }
    }
    loads.into_iter().map(|(directed, load)| (directed, load.total() as i128)).collect()
}

fn by_harm<T, N>(mut impacts: Vec<(T, Impact<N>)>) -> Vec<(T, Impact<N>)> {
    impacts.sort_by_key(|(_, impact)| {
        let Impact { down, bandwidth_down, on_bypass, on_one_copy, .. } = impact;
        std::cmp::Reverse((down.len(), *bandwidth_down, on_bypass.len(), on_one_copy.len()))
    });
    impacts
}

fn works(path: &ActivePath) -> bool {
    path.condition() != Condition::Down
}

/// Returns the directed links that a virtual link's traffic is sent on.
fn directed_links(path: ActivePath) -> impl Iterator<Item = DirectedLink> {
    #[cfg(test)]
    crate::scaling_tests::count_routes(1);
    path.hops.iter().flat_map(move |hop| path.directed_links(hop)).map(|(directed, _)| directed)
}
