//! The most bandwidth that could be protected if primaries and bypasses could be split at will.
//!
//! Primaries must fit their pools, and each link's load must fit around that link. If bypasses stay in the
//! backup pools, the second rule is a fixed limit on each link. If they may borrow, it is a limit on each
//! cut: the primaries that cross the cut must fit in its links without the largest one.
//!
//! There are too many paths and cuts to list. So each round solves the program with those that are
//! known, adds the cuts that its flows overload, and adds the paths that are cheaper at its prices.
//! Any prices give a bound (the Lagrangian one), so the bound holds even if the rounds are cut short.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::program::{Commodity, Limit, Program};
use crate::engine::Engine;
use crate::model::{
    Backing, Bandwidth, Demand, LinkId, LinkState, NodeId, Protection, Request, Substrate,
};
use crate::search::{Cost, Dijkstra, MaxFlow};
use crate::strategies::Deadline;

const MAX_ROUNDS: usize = 100;
/// The rounds end once the flows are within this share of the bound, and overload no cut by more than it.
const TOLERANCE: f64 = 2e-3;
/// The path search takes whole numbers, so prices are multiplied by this and rounded down.
const PRICE_SCALE: f64 = 1e9;

/// Two switches, the one with the lower id first.
pub(super) type Pair = [NodeId; 2];

/// What the program says of the demands between two switches.
#[derive(Clone, Default)]
pub(super) struct Guidance {
    /// The share of their bandwidth that it sends.
    pub share: f64,
    /// The price of their cheapest path. Above 1, they displace more than they add.
    pub price: f64,
    /// The paths from the pair's first switch, each with its flow in bit/s. The cheapest is among them.
    pub paths: Vec<(Vec<LinkId>, f64)>,
}

pub(super) struct Relaxation {
    pub guidance: BTreeMap<Pair, Guidance>,
    pub bound: Option<Bandwidth>,
    pub is_solved: bool,
}

/// Returns the switches of a demand, if its nodes are pinned.
pub(super) fn switches_of(demand: &Demand, request: &Request) -> Option<[NodeId; 2]> {
    let [from, to] = demand.ends.map(|node| request.locations()[node].pinned());
    Some([from?, to?])
}

/// Returns the bandwidth between each two switches that the program is to send, and the bandwidth that it
/// cannot model, which counts for the bound in full.
fn demands_of(requests: &[Arc<Request>]) -> (BTreeMap<Pair, Bandwidth>, Bandwidth) {
    let (mut by_pair, mut unmodelled) = (BTreeMap::<_, Bandwidth>::new(), Bandwidth::ZERO);
    for request in requests {
        let crossing = |demand| switches_of(demand, request).filter(|[from, to]| from != to);
        let demands = request.demands();
        if demands.iter().any(|it| it.protection == Protection::None && crossing(it).is_some()) {
            continue;
        }
        if request.spec().is_lan() || request.spec().has_hitless() {
            unmodelled += request.bandwidth();
            continue;
        }
        for demand in demands {
            match crossing(demand) {
                Some([from, to]) => {
                    *by_pair.entry([from.min(to), from.max(to)]).or_default() += demand.bandwidth
                }
                None => unmodelled += demand.bandwidth,
            }
        }
    }
    (by_pair, unmodelled)
}

impl Relaxation {
    pub(super) fn solve(start: &Engine, requests: &[Arc<Request>], deadline: &Deadline) -> Self {
        let (by_pair, unmodelled) = demands_of(requests);
        let mut model = Model::new(start, &by_pair);
        let (mut bound, mut is_solved) = (None::<f64>, by_pair.is_empty());
        let mut guidance = vec![Guidance::default(); by_pair.len()];
        model.add_cheapest_paths(&[], &mut guidance);
        for _ in (0..MAX_ROUNDS).take_while(|_| !by_pair.is_empty()) {
            let Some(flows) = model.program.flows(deadline) else { break };
            let has_new_cuts = model.add_overloaded_cuts(&flows);
            let Some(prices) = model.program.prices(deadline) else { break };
            let latest = model.add_cheapest_paths(&prices, &mut guidance);
            model.describe(&flows, &mut guidance);
            let least = *bound.insert(bound.map_or(latest, |earlier| earlier.min(latest)));
            is_solved =
                !has_new_cuts && flows.iter().flatten().sum::<f64>() >= least * (1.0 - TOLERANCE);
            if is_solved {
                break;
            }
        }
        let asked: Bandwidth = by_pair.values().copied().sum();
        let bound = bound.map(|it| Bandwidth((it * model.unit).ceil() as u64).min(asked));
        Self {
            bound: bound.or(by_pair.is_empty().then_some(asked)).map(|it| it + unmodelled),
            is_solved: is_solved || !deadline.has_passed(),
            guidance: by_pair.into_keys().zip(guidance).collect(),
        }
    }
}

/// The program, with what is needed to extend it.
struct Model<'a> {
    substrate: &'a Substrate,
    pairs: Vec<Pair>,
    program: Program,
    /// The bit/s that 1 stands for in the program, which keeps its numbers small.
    unit: f64,
    /// The capacity of each link that no primary has booked, or 0 if the link is out of service.
    free: Vec<Bandwidth>,
    may_borrow: bool,
    cuts: BTreeSet<Vec<LinkId>>,
    max_flow: MaxFlow,
}

impl<'a> Model<'a> {
    fn new(start: &'a Engine, by_pair: &BTreeMap<Pair, Bandwidth>) -> Self {
        let substrate = &**start.substrate();
        let unit =
            substrate.links().map(|link| substrate[link].capacity.0).max().unwrap_or(1) as f64;
        let is_up = |link: LinkId| start.link_states()[link.index()] == LinkState::Up;
        let if_up = |link, amount| if is_up(link) { amount } else { Bandwidth::ZERO };
        let unbooked =
            |link, amount: Bandwidth| if_up(link, amount.less(start.primary_booked(link)));
        let may_borrow = start.strategy().weakest_backing() == Backing::Borrowed;
        let free =
            Vec::from_iter(substrate.links().map(|link| unbooked(link, substrate[link].capacity)));
        let mut max_flow = MaxFlow::default();
        let limit = |link: LinkId| {
            let room = |over: LinkId| match over == link {
                true => Bandwidth::ZERO,
                false if may_borrow => free[over],
                false => if_up(over, substrate[over].backup_pool()),
            };
            let around = max_flow.solve(substrate, substrate[link].ends, room);
            let amount = unbooked(link, substrate[link].primary_pool).min(around);
            Limit { links: vec![link], amount: amount.0 as f64 / unit }
        };
        let commodity =
            |amount: &Bandwidth| Commodity { amount: amount.0 as f64 / unit, paths: Vec::new() };
        let program = Program {
            link_count: substrate.links().len(),
            commodities: by_pair.values().map(commodity).collect(),
            limits: substrate.links().map(limit).collect(),
        };
        let pairs = by_pair.keys().copied().collect();
        Self { substrate, pairs, program, unit, free, may_borrow, cuts: BTreeSet::new(), max_flow }
    }

    /// Adds a cut for each link whose load does not fit around it, and returns whether there was any.
    fn add_overloaded_cuts(&mut self, flows: &[Vec<f64>]) -> bool {
        let mut loads = vec![0.0; self.program.link_count];
        for (commodity, flows) in self.program.commodities.iter().zip(flows) {
            for (path, flow) in commodity.paths.iter().zip(flows) {
                path.iter().for_each(|&link| loads[link] += flow * self.unit);
            }
        }
        let known = self.cuts.len();
        for link in self.substrate.links().filter(|_| self.may_borrow) {
            let spare = |over: LinkId| match over == link {
                true => Bandwidth::ZERO,
                false => self.free[over].less(Bandwidth(loads[over] as u64)),
            };
            let around = self.max_flow.solve(self.substrate, self.substrate[link].ends, spare);
            if around.0 as f64 >= loads[link] * (1.0 - TOLERANCE) {
                continue;
            }
            let cut = BTreeSet::from_iter(self.max_flow.cut().iter().copied().chain([link]));
            let capacities = || cut.iter().map(|&it| self.free[it]);
            let room = capacities().sum::<Bandwidth>().less(capacities().max().unwrap_or_default());
            let links = Vec::from_iter(cut);
            if self.cuts.insert(links.clone()) {
                self.program.limits.push(Limit { links, amount: room.0 as f64 / self.unit });
            }
        }
        self.cuts.len() > known
    }

    /// Gives each commodity its cheapest path at these prices of the limits, and returns their bound.
    fn add_cheapest_paths(&mut self, prices: &[f64], guidance: &mut [Guidance]) -> f64 {
        let Program { commodities, limits, link_count } = &mut self.program;
        let (mut of_links, mut bound) = (vec![0; *link_count], 0.0);
        for (limit, price) in limits.iter().zip(prices) {
            bound += limit.amount * price;
            limit.links.iter().for_each(|&link| of_links[link] += (price * PRICE_SCALE) as u64);
        }
        let mut search = Dijkstra::default();
        // The first limits are those of the single links.
        let cost =
            |link: LinkId| (limits[link].amount > 0.0).then(|| Cost::new(of_links[link], 1.0));
        for ((commodity, &pair), guidance) in commodities.iter_mut().zip(&self.pairs).zip(guidance)
        {
            let Some(path) = search.find(self.substrate, pair, cost) else {
                guidance.price = f64::INFINITY;
                continue;
            };
            guidance.price =
                path.iter().map(|&link| of_links[link]).sum::<u64>() as f64 / PRICE_SCALE;
            guidance.paths = vec![(path.to_vec(), 0.0)];
            bound += commodity.amount * (1.0 - guidance.price).max(0.0);
            if guidance.price < 1.0 && commodity.paths.iter().all(|known| known != path) {
                commodity.paths.push(path.to_vec());
            }
        }
        bound
    }

    fn describe(&self, flows: &[Vec<f64>], guidance: &mut [Guidance]) {
        for ((commodity, flows), guidance) in
            self.program.commodities.iter().zip(flows).zip(guidance)
        {
            guidance.share = flows.iter().sum::<f64>() / commodity.amount;
            for (path, flow) in commodity.paths.iter().zip(flows).filter(|(_, flow)| **flow > 0.0) {
                guidance.paths.retain(|(cheapest, _)| cheapest != path);
                guidance.paths.push((path.clone(), flow * self.unit));
            }
            guidance.paths.sort_by(|a, b| b.1.total_cmp(&a.1));
        }
    }
}
