//! The path of least cost, by Dijkstra's search from both ends.

use std::hint::select_unpredictable;
use std::ops::Add;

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
        self.costs.resize(substrate.nodes().len(), [Cost::UNREACHED; 2]);
        self.via.resize(substrate.nodes().len(), [LinkId(0); 2]);
        self.reached.drain(..).for_each(|node| self.costs[node] = [Cost::UNREACHED; 2]);
        for (side, end) in ends.into_iter().enumerate() {
            self.costs[end][side] = Cost::ZERO;
            self.reached.push(end);
            self.frontiers[side].0.clear();
            self.frontiers[side].0.push(end);
        }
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
