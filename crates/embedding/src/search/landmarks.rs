//! Lower bounds on what is left of a path, from its ends' distances to a few far-flung switches
//! (Goldberg and Harrelson's ALT). They keep a search of a large graph near the paths that could win.

use super::Tree;
use crate::substrate::Lane;
use crate::{NodeId, Substrate};

const COUNT: usize = 8;
/// Smaller graphs are searched quicker with no guide.
const LEAST_SWITCHES: usize = 400;
/// Turns a scarcity, from 1e-15 to 1, into an integer for [`Tree`].
const SCALE: f64 = 1e30;
/// So that rounding never takes a bound above the truth.
const MARGIN: f64 = 1.0 - 1e-9;

/// By switch: the resource term of the cheapest path to each landmark, with every link idle. No
/// booking can make a link cheaper than that.
#[derive(Clone, Debug)]
pub(crate) struct Landmarks(Vec<Distances>);

/// One cache line.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
struct Distances([f64; COUNT]);

impl Landmarks {
    /// Each is the switch that is farthest from those before it. `None`: the graph is too small to need any.
    pub(crate) fn of(substrate: &Substrate) -> Option<Self> {
        if substrate.nodes().len() < LEAST_SWITCHES {
            return None;
        }
        let from = |landmark: NodeId| {
            let price = |lane: Lane| {
                Some((SCALE / substrate[lane.link()].primary_pool.0.max(1) as f64) as u128)
            };
            let tree = Tree::towards(landmark, substrate, price);
            // Where a landmark is out of reach, all are equally far from it.
            substrate.nodes().map(move |node| tree.cost(node).unwrap_or(0) as f64 / SCALE * MARGIN)
        };
        let mut distances = vec![Distances([0.0; COUNT]); substrate.nodes().len()];
        let mut to_nearest: Vec<_> =
            from(substrate.nodes().max_by_key(|&node| substrate.exits(node).len())?).collect();
        for which in 0..COUNT {
            let farthest =
                substrate.nodes().max_by(|&a, &b| to_nearest[a].total_cmp(&to_nearest[b]))?;
            for ((own, nearest), distance) in
                distances.iter_mut().zip(&mut to_nearest).zip(from(farthest))
            {
                own.0[which] = distance;
                *nearest = if which == 0 { distance } else { distance.min(*nearest) };
            }
        }
        Some(Self(distances))
    }

    /// A height for a switch, which falls from the first end towards the second, and along no link
    /// by more than the link costs.
    #[inline]
    pub(super) fn potential(&self, node: NodeId, ends: [NodeId; 2]) -> f64 {
        (self.bound(node, ends[1]) - self.bound(node, ends[0])) / 2.0
    }

    #[inline(always)]
    fn bound(&self, from: NodeId, to: NodeId) -> f64 {
        let gaps = self.0[from].0.iter().zip(&self.0[to].0).map(|(own, other)| (own - other).abs());
        gaps.fold(0.0, |widest, gap| if gap > widest { gap } else { widest })
    }
}
