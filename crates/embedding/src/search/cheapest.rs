//! The path of least cost, by Dijkstra's search from both ends.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hint::select_unpredictable;
use std::ops::Add;

use super::Landmarks;
use crate::{LinkId, NodeId, Substrate};

/// Equation 6 without its ε: risk decides, and resources only break its ties.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cost(u128);

impl Cost {
    const ZERO: Self = Self(0);
    /// Adding to it leaves it as it is.
    const UNREACHED: Self = Self::new(u64::MAX, f64::INFINITY);

    /// Floats that are not negative sort as their bits do, so one comparison orders the pair.
    pub(crate) const fn new(risk: u64, resources: f64) -> Self {
        Self((risk as u128) << 64 | resources.to_bits() as u128)
    }

    pub(crate) fn risk(self) -> u64 {
        (self.0 >> 64) as u64
    }

    pub(crate) fn resources(self) -> f64 {
        f64::from_bits(self.0 as u64)
    }
}

impl Add for Cost {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self::new(self.risk().saturating_add(other.risk()), self.resources() + other.resources())
    }
}

/// The nodes reached and not yet left. Real networks keep it to dozens, and at that size a scan
/// with no branch to mispredict is quicker than a heap.
#[derive(Clone, Debug, Default)]
struct Frontier(Vec<NodeId>);

impl Frontier {
    /// The least cost on this side, and the place of the node that has it.
    #[inline]
    fn nearest(&self, costs: &[[Cost; 2]], side: usize) -> (Cost, usize) {
        let costs = self.0.iter().map(|&node| costs[node.index()][side]).zip(0..);
        costs.fold((Cost::UNREACHED, 0), |least, next| {
            select_unpredictable(next.0 < least.0, next, least)
        })
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Cheapest {
    /// By node, then by side.
    costs: Vec<[Cost; 2]>,
    /// Likewise: the link that the cost was reached by.
    via: Vec<[LinkId; 2]>,
    reached: Vec<NodeId>,
    frontiers: [Frontier; 2],
    /// For a guided search: its frontiers, which may hold a node at a cost since bettered.
    heaps: [BinaryHeap<Reverse<(Cost, NodeId)>>; 2],
    /// Likewise, by node that has been reached.
    potentials: Vec<f64>,
    path: Vec<LinkId>,
}

impl Cheapest {
    /// The links from `ends[0]` to `ends[1]`. `price` is asked only about links that the search
    /// reaches, and closes one with `None`.
    pub(crate) fn find(
        &mut self,
        substrate: &Substrate,
        ends: [NodeId; 2],
        mut price: impl FnMut(LinkId) -> Option<Cost>,
    ) -> Option<&[LinkId]> {
        self.start(substrate, ends);
        let (mut best, mut meeting) = (self.costs[ends[0]][1], ends[0]);
        let mut nearest = [(Cost::ZERO, 0); 2];
        while nearest[0].0 + nearest[1].0 < best {
            let side = usize::from(self.frontiers[1].0.len() < self.frontiers[0].0.len());
            let (frontier, (cost, place)) = (&mut self.frontiers[side], nearest[side]);
            for exit in substrate.exits(frontier.0.swap_remove(place)) {
                let known = &mut self.costs[exit.peer];
                if known[side] <= cost {
                    continue;
                }
                let Some(total) =
                    price(exit.link).map(|price| cost + price).filter(|&total| total < known[side])
                else {
                    continue;
                };
                if std::mem::replace(&mut known[side], total) == Cost::UNREACHED {
                    frontier.0.push(exit.peer);
                    self.reached.push(exit.peer);
                }
                self.via[exit.peer][side] = exit.link;
                let through = known[0] + known[1];
                if through < best {
                    (best, meeting) = (through, exit.peer);
                }
            }
            nearest[side] = frontier.nearest(&self.costs, side);
        }
        (best != Cost::UNREACHED).then(|| self.trace(substrate, ends, meeting))
    }

    /// The same on a large graph, where each price's resources are at least what the landmarks assume.
    pub(crate) fn find_guided(
        &mut self,
        substrate: &Substrate,
        ends: [NodeId; 2],
        landmarks: &Landmarks,
        mut price: impl FnMut(LinkId) -> Option<Cost>,
    ) -> Option<&[LinkId]> {
        self.start(substrate, ends);
        self.potentials.resize(substrate.nodes().len(), 0.0);
        for (heap, end) in self.heaps.iter_mut().zip(ends) {
            heap.clear();
            heap.push(Reverse((Cost::ZERO, end)));
            self.potentials[end] = landmarks.potential(end, ends);
        }
        let (mut best, mut meeting) = (self.costs[ends[0]][1], ends[0]);
        while let Some((Reverse(first), Reverse(second))) =
            self.heaps[0].peek().zip(self.heaps[1].peek())
            && first.0 + second.0 < best
        {
            let side = usize::from(self.heaps[1].len() < self.heaps[0].len());
            let Reverse((cost, here)) = self.heaps[side].pop()?;
            if cost > self.costs[here][side] {
                continue;
            }
            for exit in substrate.exits(here) {
                let known = &mut self.costs[exit.peer];
                if known[side] <= cost {
                    continue;
                }
                let Some(price) = price(exit.link) else { continue };
                if *known == [Cost::UNREACHED; 2] {
                    self.potentials[exit.peer] = landmarks.potential(exit.peer, ends);
                    self.reached.push(exit.peer);
                }
                // Along a whole path these add up to the same, so the cheapest stays the cheapest.
                let rise = self.potentials[exit.peer] - self.potentials[here];
                let resources = price.resources() + if side == 0 { rise } else { -rise };
                let total =
                    cost + Cost::new(price.risk(), if resources > 0.0 { resources } else { 0.0 });
                if total < known[side] {
                    known[side] = total;
                    self.via[exit.peer][side] = exit.link;
                    self.heaps[side].push(Reverse((total, exit.peer)));
                    if known[0] + known[1] < best {
                        (best, meeting) = (known[0] + known[1], exit.peer);
                    }
                }
            }
        }
        (best != Cost::UNREACHED).then(|| self.trace(substrate, ends, meeting))
    }

    #[inline]
    fn start(&mut self, substrate: &Substrate, ends: [NodeId; 2]) {
        self.costs.resize(substrate.nodes().len(), [Cost::UNREACHED; 2]);
        self.via.resize(substrate.nodes().len(), [LinkId(0); 2]);
        self.reached.drain(..).for_each(|node| self.costs[node] = [Cost::UNREACHED; 2]);
        for (side, end) in ends.into_iter().enumerate() {
            self.costs[end][side] = Cost::ZERO;
            self.reached.push(end);
            self.frontiers[side].0.clear();
            self.frontiers[side].0.push(end);
        }
    }

    fn trace(&mut self, substrate: &Substrate, ends: [NodeId; 2], meeting: NodeId) -> &[LinkId] {
        self.path.clear();
        for side in [0, 1] {
            let mut here = meeting;
            self.path.reverse();
            while here != ends[side] {
                self.path.push(self.via[here][side]);
                here = substrate[self.via[here][side]].across(here);
            }
        }
        &self.path
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Bandwidth, LinkSpec, NodeSpec, Topology};

    #[test]
    fn a_guided_search_finds_a_path_as_cheap_as_a_plain_one() {
        let mut seed = 1u64;
        let mut random = move |below: u64| {
            seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1);
            (seed >> 33) % below
        };
        // A grid with holes, some of which leave islands.
        let pairs = (0..900)
            .flat_map(|node| [(node, node + 1), (node, node + 30)])
            .filter(|&(_, to)| to < 900);
        let links = pairs.filter_map(|(from, to): (u32, u32)| {
            let (from, to, capacity) =
                (from.to_string(), to.to_string(), Bandwidth(1000 << (3 * random(3))));
            (random(4) > 0).then(|| LinkSpec { from, to, capacity, ..Default::default() })
        });
        let nodes = (0..900).map(|node| NodeSpec { name: node.to_string(), ..Default::default() });
        let substrate =
            Substrate::new(Topology { tau: None, nodes: nodes.collect(), links: links.collect() })
                .unwrap();
        let (landmarks, mut search) = (Landmarks::of(&substrate).unwrap(), Cheapest::default());
        let prices: Vec<_> = (substrate.links())
            .map(|link| {
                let room = substrate[link].primary_pool.0 - 300 * random(3);
                (random(20) > 0).then(|| Cost::new(random(10) / 9, 1.0 / room as f64))
            })
            .collect();
        let total = |path: &[LinkId]| {
            path.iter().fold(Cost::ZERO, |sum, &link| sum + prices[link].unwrap())
        };
        let mut found = 0;
        for _ in 0..500 {
            let ends = [(); 2].map(|()| NodeId(random(900) as u32));
            let plain = search.find(&substrate, ends, |link| prices[link]).map(total);
            let guided =
                search.find_guided(&substrate, ends, &landmarks, |link| prices[link]).map(total);
            assert_eq!(plain.map(Cost::risk), guided.map(Cost::risk));
            if let Some((plain, guided)) = plain.zip(guided) {
                assert!((plain.resources() - guided.resources()).abs() < 1e-12);
                found += 1;
            }
        }
        assert!((250..500).contains(&found), "{found}");
    }
}
