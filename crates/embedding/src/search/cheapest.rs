//! The path of least cost, by Dijkstra's search from both ends.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::hint::select_unpredictable;

use super::{Cost, Landmarks};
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

/// A node in a heap, where the cheapest is the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Waiting {
    cost: Cost,
    node: NodeId,
}

impl Ord for Waiting {
    fn cmp(&self, other: &Self) -> Ordering {
        other.cost.cmp(&self.cost)
    }
}

impl PartialOrd for Waiting {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }

    /// The heap asks only this.
    #[inline(always)]
    fn le(&self, other: &Self) -> bool {
        self.cost >= other.cost
    }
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

    /// The same on a large graph, where each price's resources are at least what the landmarks assume.
    #[inline(never)]
    pub(crate) fn find_guided(
        &mut self,
        substrate: &Substrate,
        ends: [NodeId; 2],
        landmarks: &Landmarks,
        mut price: impl FnMut(LinkId) -> Option<Cost>,
    ) -> Option<&[LinkId]> {
        let mut meeting = self.start(substrate, ends);
        self.potentials.resize(substrate.nodes().len(), 0.0);
        for (side, end) in self.sides.iter_mut().zip(ends) {
            side.heap.clear();
            side.heap.push(Waiting { cost: Cost::ZERO, node: end });
            self.potentials[end] = landmarks.potential(end, ends);
        }
        while let [near, far] = &mut self.sides
            && let Some((first, second)) = near.heap.peek().zip(far.heap.peek())
            && first.cost + second.cost < meeting.cost
        {
            let (side, other, sign) =
                if far.heap.len() < near.heap.len() { (far, near, -1.0) } else { (near, far, 1.0) };
            let Waiting { cost, node: here } = side.heap.pop()?;
            let (labels, potentials) = (&mut side.labels[..], &mut self.potentials[..]);
            if labels[here.index()].cost < cost {
                continue;
            }
            meeting.offer(cost + other.labels[here].cost, here);
            let height = potentials[here.index()];
            for exit in onward(substrate.exits(here), labels[here.index()].via) {
                let Some(price) = price(exit.link) else { continue };
                let (label, potential) =
                    (&mut labels[exit.peer.index()], &mut potentials[exit.peer.index()]);
                if !label.cost.is_reached() {
                    *potential = landmarks.potential(exit.peer, ends);
                    side.reached[side.count] = exit.peer;
                    side.count += 1;
                }
                // Along a whole path these add up to the same, so the cheapest stays the cheapest.
                let resources = price.resources() + sign * (*potential - height);
                let total =
                    cost + Cost::new(price.risk(), if resources > 0.0 { resources } else { 0.0 });
                if total < label.cost {
                    *label = Label { cost: total, via: exit.link };
                    side.heap.push(Waiting { cost: total, node: exit.peer });
                }
            }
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
