//! The path of least cost, by Dijkstra's search from both ends.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Add;

use crate::{LinkId, NodeId, Substrate};

/// Equation 6 without its ε: risk decides, and resources only break its ties.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cost(u128);

impl Cost {
    const ZERO: Self = Self(0);
    const UNREACHED: Self = Self(u128::MAX);

    /// Floats that are not negative sort as their bits do, so one comparison orders the pair.
    pub(crate) fn new(risk: u64, resources: f64) -> Self {
        Self(u128::from(risk) << 64 | u128::from(resources.to_bits()))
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

#[derive(Clone, Copy, Debug)]
struct Label {
    cost: Cost,
    round: u64,
    via: LinkId,
    from: NodeId,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Cheapest {
    /// By node, then by side.
    labels: Vec<[Label; 2]>,
    heaps: [BinaryHeap<Reverse<(Cost, NodeId)>>; 2],
    round: u64,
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
        let blank = Label { cost: Cost::ZERO, round: 0, via: LinkId(0), from: NodeId(0) };
        self.labels.resize(substrate.nodes().len(), [blank; 2]);
        self.round += 1;
        let round = self.round;
        for (side, end) in ends.into_iter().enumerate() {
            self.labels[end][side] = Label { round, ..blank };
            self.heaps[side].clear();
            self.heaps[side].push(Reverse((Cost::ZERO, end)));
        }
        self.path.clear();
        if ends[0] == ends[1] {
            return Some(&self.path);
        }
        let (mut best, mut meeting) = (Cost::UNREACHED, None);
        while let [Some(&Reverse(first)), Some(&Reverse(second))] =
            self.heaps.each_ref().map(BinaryHeap::peek)
        {
            if first.0 + second.0 >= best {
                break;
            }
            let side = usize::from(self.heaps[1].len() < self.heaps[0].len());
            let (cost, here) = [first, second][side];
            self.heaps[side].pop();
            if cost > self.labels[here][side].cost {
                continue;
            }
            for exit in substrate.exits(here) {
                let labels = &mut self.labels[exit.peer];
                let known =
                    if labels[side].round == round { labels[side].cost } else { Cost::UNREACHED };
                if known <= cost {
                    continue;
                }
                let Some(reached) = price(exit.link).map(|price| cost + price) else { continue };
                if reached >= known {
                    continue;
                }
                labels[side] = Label { cost: reached, round, via: exit.link, from: here };
                self.heaps[side].push(Reverse((reached, exit.peer)));
                let other = &labels[1 - side];
                if other.round == round && reached + other.cost < best {
                    (best, meeting) = (reached + other.cost, Some(exit.peer));
                }
            }
        }
        for side in [0, 1] {
            let mut here = meeting?;
            self.path.reverse();
            while here != ends[side] {
                self.path.push(self.labels[here][side].via);
                here = self.labels[here][side].from;
            }
        }
        Some(&self.path)
    }
}
