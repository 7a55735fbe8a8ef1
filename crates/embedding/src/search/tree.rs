//! The least cost from every switch to one root switch, by Dijkstra's search.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::model::{DirectedLink, LinkId, NodeId, Substrate};

#[derive(Clone, Debug)]
pub(crate) struct ShortestPathTree {
    /// For each switch that can reach the root, the cost to the root and the first link on the way.
    steps: Vec<Option<(u128, Option<LinkId>)>>,
}

impl ShortestPathTree {
    /// `link_cost` is given each link in the direction towards `root`. It returns `None` for a link
    /// that may not be used.
    pub(crate) fn towards(
        root: NodeId,
        substrate: &Substrate,
        link_cost: impl FnMut(DirectedLink) -> Option<u128>,
    ) -> Self {
        Self::towards_any([(root, 0)], substrate, link_cost)
    }

    /// Works like [`Self::towards`] for several roots, each with a cost for ending there.
    pub(crate) fn towards_any(
        roots: impl IntoIterator<Item = (NodeId, u128)>,
        substrate: &Substrate,
        mut link_cost: impl FnMut(DirectedLink) -> Option<u128>,
    ) -> Self {
        let mut steps = vec![None; substrate.nodes().len()];
        let mut frontier = BinaryHeap::from_iter(
            roots.into_iter().map(|(root, cost)| Reverse((cost, root, None))),
        );
        while let Some(Reverse((cost, here, via))) = frontier.pop() {
            if steps[here].is_some() {
                continue;
            }
            steps[here] = Some((cost, via));
            for next in
                substrate.adjacencies(here).iter().filter(|it| steps[it.neighbour].is_none())
            {
                if let Some(step) = link_cost(next.outgoing().opposite()) {
                    frontier.push(Reverse((cost + step, next.neighbour, Some(next.link))));
                }
            }
        }
        Self { steps }
    }

    /// Returns the cost from a switch to the root, or `None` if no path leads there.
    pub(crate) fn cost(&self, from: NodeId) -> Option<u128> {
        self.steps[from].map(|(cost, _)| cost)
    }

    pub(crate) fn path(&self, mut here: NodeId, substrate: &Substrate) -> Option<Vec<LinkId>> {
        let mut path = Vec::new();
        while let Some(link) = self.steps[here]?.1 {
            path.push(link);
            here = substrate[link].across(here);
        }
        Some(path)
    }
}
