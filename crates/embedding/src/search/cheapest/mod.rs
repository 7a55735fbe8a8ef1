//! The path of least cost, by Dijkstra's search from both ends.

mod guided;

use std::collections::BinaryHeap;
use std::hint::select_unpredictable;

use guided::Waiting;

use super::Cost;
use crate::substrate::Exit;
use crate::{LinkId, NodeId, Substrate};

const NO_LINK: LinkId = LinkId(u32::MAX);

/// What one side of a search knows of a node.
#[derive(Clone, Copy, Debug)]
struct Label {
    cost: Cost,
    /// The link that the cost was reached by.
    via: LinkId,
}

/// All of `exits` but the way back, whose turn the first of them takes.
#[inline(always)]
fn onward(exits: &[Exit], via: LinkId) -> impl Iterator<Item = &Exit> {
    let others = exits[usize::from(via != NO_LINK)..].iter();
    others.map(move |exit| select_unpredictable(exit.link == via, &exits[0], exit))
}

/// The search from one end.
#[derive(Clone, Debug, Default)]
struct Side {
    /// By node.
    labels: Vec<Label>,
    /// Its first `count` are the nodes that have labels.
    reached: Vec<NodeId>,
    count: usize,
    /// How many of those it has left. The rest are its frontier, with the nearest first.
    left: usize,
    /// The frontier of a guided search, which may hold a node at a cost since bettered.
    heap: BinaryHeap<Waiting>,
}

/// The cheapest whole path so far, and a node on it that both sides have reached.
struct Meeting {
    cost: Cost,
    at: NodeId,
}

impl Meeting {
    #[inline(always)]
    fn offer(&mut self, cost: Cost, at: NodeId) {
        self.at.0 = select_unpredictable(self.cost.lower_to(cost), at.0, self.at.0);
    }
}

impl Side {
    #[inline]
    fn start(&mut self, nodes: usize, end: NodeId) {
        let Self { labels, reached, count, left, .. } = self;
        let unlabelled = Label { cost: Cost::UNREACHED, via: NO_LINK };
        labels.resize(nodes.max(labels.len()), unlabelled);
        let labels = &mut labels[..];
        reached[..*count].iter().for_each(|node| labels[node.index()].cost = Cost::UNREACHED);
        reached.resize(labels.len() + 1, end);
        labels[end.index()] = Label { cost: Cost::ZERO, via: NO_LINK };
        (reached[0], *count, *left) = (end, 1, 0);
    }

    /// Leaves the nearest node of the frontier, and returns the cost of the next. Real networks keep
    /// a frontier to dozens, and at that size a scan with no branch to mispredict is quicker than a heap.
    #[inline(always)]
    fn advance(
        &mut self,
        other: &Self,
        meeting: &mut Meeting,
        substrate: &Substrate,
        price: &mut impl FnMut(LinkId) -> Option<Cost>,
    ) -> Cost {
        let (labels, reached, mut count) =
            (&mut self.labels[..], &mut self.reached[..], self.count);
        let here = reached[self.left];
        let Label { cost, via } = labels[here.index()];
        meeting.offer(cost + other.labels[here].cost, here);
        for exit in onward(substrate.exits(here), via) {
            let Some(price) = price(exit.link) else { continue };
            let label = &mut labels[exit.peer.index()];
            reached[count] = exit.peer;
            count += usize::from(!label.cost.is_reached());
            let is_better = label.cost.lower_to(cost + price);
            label.via.0 = select_unpredictable(is_better, exit.link.0, label.via.0);
        }
        (self.left, self.count) = (self.left + 1, count);
        let frontier = &mut reached[self.left..count];
        let (mut least, mut nearest) = (Cost::UNREACHED, 0);
        for (place, node) in frontier.iter().enumerate() {
            nearest =
                select_unpredictable(least.lower_to(labels[node.index()].cost), place, nearest);
        }
        if !frontier.is_empty() {
            frontier.swap(0, nearest);
        }
        least
    }

    /// The links from `node` back to where this side started.
    fn way_back(&self, mut node: NodeId, substrate: &Substrate) -> impl Iterator<Item = LinkId> {
        std::iter::from_fn(move || {
            let via = Some(self.labels[node].via).filter(|&via| via != NO_LINK)?;
            node = substrate[via].across(node);
            Some(via)
        })
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Cheapest {
    sides: [Side; 2],
    /// For a guided search, by node that has been reached.
    potentials: Vec<f64>,
    path: Vec<LinkId>,
}

impl Cheapest {
    /// The links from `ends[0]` to `ends[1]`. `price` is asked only about links that the search
    /// reaches, and closes one with `None`.
    #[inline(never)]
    pub(crate) fn find(
        &mut self,
        substrate: &Substrate,
        ends: [NodeId; 2],
        mut price: impl FnMut(LinkId) -> Option<Cost>,
    ) -> Option<&[LinkId]> {
        let mut meeting = self.start(substrate, ends);
        let [near, far] = &mut self.sides;
        let mut next = [Cost::ZERO; 2];
        while next[0] + next[1] < meeting.cost {
            next[0] = near.advance(far, &mut meeting, substrate, &mut price);
            next[1] = far.advance(near, &mut meeting, substrate, &mut price);
        }
        self.trace(meeting, substrate)
    }

    #[inline]
    fn start(&mut self, substrate: &Substrate, ends: [NodeId; 2]) -> Meeting {
        for (side, end) in self.sides.iter_mut().zip(ends) {
            side.start(substrate.nodes().len(), end);
        }
        Meeting { cost: self.sides[1].labels[ends[0]].cost, at: ends[0] }
    }

    fn trace(&mut self, meeting: Meeting, substrate: &Substrate) -> Option<&[LinkId]> {
        if !meeting.cost.is_reached() {
            return None;
        }
        self.path.clear();
        for side in &self.sides {
            self.path.reverse();
            self.path.extend(side.way_back(meeting.at, substrate));
        }
        Some(&self.path)
    }
}
