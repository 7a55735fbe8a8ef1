//! The same search on a large graph, with heaps for its frontiers and landmarks to steer it.

use std::cmp::Ordering;

use super::{Cheapest, Label, onward};
use crate::search::{Cost, Landmarks};
use crate::{LinkId, NodeId, Substrate};

/// A node in a heap, where the cheapest is the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Waiting {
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

impl Cheapest {
    /// [`Self::find`], where each price's resources are at least what the landmarks assume.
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
}
