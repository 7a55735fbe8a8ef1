//! What a failure would do at once, before any repair.

use std::collections::{BTreeMap, BTreeSet};

use crate::substrate::Lane;
use crate::{
    Bandwidth, Carriage, Condition, Failure, LinkId, LinkState, Network, NodeId, Substrate,
};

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

/// A virtual link, as the position of its network and its own position there.
type RouteId = (usize, usize);

/// What a failure does to the virtual links of one network.
#[derive(Clone, Default)]
struct Effect {
    /// How many of them carry nothing, and their bandwidth.
    lost: isize,
    bandwidth_lost: i128,
    /// By lane: the change in their traffic.
    shift: BTreeMap<Lane, i128>,
}

impl Effect {
    /// Adds the traffic of one virtual link or, with a `sign` of -1, takes it away.
    fn count(&mut self, carriage: Carriage, is_lost: bool, bandwidth: Bandwidth, sign: i8) {
        let rate = i128::from(bandwidth.0) * i128::from(sign);
        if is_lost {
            self.lost += isize::from(sign);
            self.bandwidth_lost += rate;
        } else {
            lanes(carriage).for_each(|lane| *self.shift.entry(lane).or_default() += rate);
        }
    }
}

/// Networks on a substrate, indexed so that a failure costs only the virtual links that it touches.
pub struct WhatIf<'a> {
    substrate: &'a Substrate,
    states: &'a [LinkState],
    networks: Vec<&'a Network>,
    /// By network: what is wrong before any further failure.
    present: Vec<Effect>,
    /// By link: the virtual links whose traffic crosses it now.
    users: Vec<Vec<RouteId>>,
    /// By switch: the virtual links that end there.
    ending: Vec<Vec<RouteId>>,
    /// By switch: the networks that have a node there.
    hosted: Vec<Vec<usize>>,
    /// By lane: how much traffic it has.
    load: Vec<Bandwidth>,
}

impl<'a> WhatIf<'a> {
    pub fn new(
        substrate: &'a Substrate,
        states: &'a [LinkState],
        networks: impl IntoIterator<Item = &'a Network>,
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
        };
        for (position, network) in index.networks.iter().enumerate() {
            network.hosts.iter().for_each(|&host| index.hosted[host].push(position));
            for (at, (demand, route)) in network.links().enumerate() {
                route.ends.iter().for_each(|&end| index.ending[end].push((position, at)));
                for lane in lanes(Carriage { hops: &route.hops, substrate, states }) {
                    let users = &mut index.users[lane.link()];
                    if users.last() != Some(&(position, at)) {
                        users.push((position, at));
                    }
                    index.load[lane.index()] += demand.bandwidth;
                }
            }
        }
        index.present = index.networks.iter().map(|network| index.present_of(network)).collect();
        index
    }

    /// The virtual links that are down already, and the lanes that are overloaded already.
    fn present_of(&self, network: &Network) -> Effect {
        let mut effect = Effect::default();
        for (demand, route) in network.links() {
            let carriage =
                Carriage { hops: &route.hops, substrate: self.substrate, states: self.states };
            if carriage.condition() == Condition::Down {
                effect.count(carriage, false, demand.bandwidth, -1);
                effect.count(carriage, true, demand.bandwidth, 1);
            }
            for lane in lanes(carriage).filter(|&lane| self.is_overloaded(lane, 0)) {
                effect.shift.entry(lane).or_default();
            }
        }
        effect
    }

    fn is_overloaded(&self, lane: Lane, shift: i128) -> bool {
        i128::from(self.load[lane.index()].0) + shift
            > self.substrate[lane.link()].capacity.0.into()
    }

    /// The networks that would notice if all of `links` and `switches` failed together.
    pub fn fail(&self, links: &[LinkId], switches: &[NodeId]) -> Impact<'a> {
        let switches: BTreeSet<_> = switches.iter().copied().collect();
        let at_switches = switches.iter().flat_map(|&switch| self.substrate.links_at(switch));
        let failed: BTreeSet<_> = at_switches.chain(links.iter().copied()).collect();
        let hosted: BTreeSet<_> = switches.iter().flat_map(|&at| &self.hosted[at]).collect();
        let crossing = failed.iter().flat_map(|&link| &self.users[link]);
        let routes: BTreeSet<_> =
            crossing.chain(switches.iter().flat_map(|&at| &self.ending[at])).collect();
        if routes.is_empty() && hosted.is_empty() {
            return Impact::default();
        }
        let mut states = self.states.to_vec();
        failed.iter().for_each(|&link| states[link] = LinkState::Down);

        let present = |network: usize| self.present[network].clone();
        let mut effects: BTreeMap<_, _> = hosted.iter().map(|&&it| (it, present(it))).collect();
        for &(position, at) in routes {
            let network = self.networks[position];
            let (route, bandwidth) = (&network.routes[at], network.request.demands()[at].bandwidth);
            let before =
                Carriage { hops: &route.hops, substrate: self.substrate, states: self.states };
            let after = Carriage { states: &states, ..before };
            let is_lost = after.condition() == Condition::Down
                || route.ends.iter().any(|end| switches.contains(end));
            let effect = effects.entry(position).or_insert_with(|| present(position));
            effect.count(before, before.condition() == Condition::Down, bandwidth, -1);
            effect.count(after, is_lost, bandwidth, 1);
        }

        let (mut impact, mut shifts) = (Impact::default(), BTreeMap::<Lane, i128>::new());
        for (position, Effect { lost, bandwidth_lost, shift }) in effects {
            let is_down = lost > 0 || hosted.contains(&position);
            if is_down { &mut impact.down } else { &mut impact.on_bypass }
                .push(self.networks[position]);
            impact.bandwidth_down += Bandwidth(bandwidth_lost.try_into().unwrap_or(u64::MAX));
            shift.into_iter().for_each(|(lane, shift)| *shifts.entry(lane).or_default() += shift);
        }
        let overloaded =
            shifts.into_iter().filter(|&(lane, shift)| self.is_overloaded(lane, shift));
        impact.overloaded = overloaded.map(|(lane, _)| lane.link()).collect();
        impact.overloaded.dedup();
        impact
    }

    /// The same for failures of any kind.
    #[doc(hidden)]
    pub fn suffer(&self, failures: &[Failure]) -> Impact<'a> {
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

    /// Each link failing alone, the most harmful first.
    pub fn each_link(&self) -> Vec<(LinkId, Impact<'a>)> {
        by_harm(self.substrate.links().map(|link| (link, self.fail(&[link], &[]))).collect())
    }

    /// The same for failures of any kind.
    #[doc(hidden)]
    pub fn rank(&self, failures: impl Iterator<Item = Failure>) -> Vec<(Failure, Impact<'a>)> {
        by_harm(failures.map(|failure| (failure, self.suffer(&[failure]))).collect())
    }
}

fn by_harm<T>(mut impacts: Vec<(T, Impact)>) -> Vec<(T, Impact)> {
    impacts.sort_by_key(|(_, impact)| {
        std::cmp::Reverse((impact.down.len(), impact.bandwidth_down, impact.on_bypass.len()))
    });
    impacts
}

/// The lanes that a virtual link's traffic is sent on.
fn lanes(carriage: Carriage) -> impl Iterator<Item = Lane> {
    #[cfg(test)]
    crate::scaling::count_routes(1);
    carriage.hops.iter().flat_map(move |hop| carriage.lanes(hop)).map(|(lane, _)| lane)
}
