//! The path of least resources in a small graph, by Dijkstra's search from both ends.
//!
//! Most paths have no risk, so one float is their whole cost. Its lowest bits are given up to name the
//! step that the cost was reached by, which leaves ten digits. A label is then one word, and both to
//! better it and to find the nearest switch is to take a minimum, with no branch to mispredict.

use std::hint::select_unpredictable;

use crate::{LinkId, NodeId, Substrate};

/// A link, and the switch that it leads to.
type Step = u16;

const SWITCH_BITS: u32 = 7;
const PLACES: usize = 1 << SWITCH_BITS;
const MOST_LINKS: usize = 1 << (Step::BITS - SWITCH_BITS);
/// A link that is always closed.
const NO_LINK: usize = MOST_LINKS - 1;
const CLOSED: u64 = f64::INFINITY.to_bits();
/// How many labels are compared at once.
const LANES: usize = 8;

/// The bits of a cost, and of a [`Step`]. They sort as the cost does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Label(u64);

impl Label {
    const UNREACHED: Self = Self(f64::INFINITY.to_bits());

    /// Rounds up, so that every step costs something.
    fn new(cost: f64, step: Step) -> Self {
        const UNIT: u64 = 1 << Step::BITS;
        Self((cost.to_bits() & !(UNIT - 1)) + (2 * UNIT + u64::from(step)))
    }

    fn cost(self) -> f64 {
        f64::from_bits(self.0)
    }

    fn step(self) -> Step {
        self.0 as Step
    }
}

fn link_of(step: Step) -> LinkId {
    LinkId(u32::from(step >> SWITCH_BITS))
}

fn switch_of(step: Step) -> usize {
    usize::from(step) % PLACES
}

fn min(one: f64, other: f64) -> f64 {
    if one < other { one } else { other }
}

/// The search from one end. Both lists are by switch.
#[derive(Clone, Debug)]
#[repr(align(64))]
struct Side {
    labels: [Label; PLACES],
    /// The same, with the switches that it has left as unreached.
    frontier: [Label; PLACES],
}

impl Side {
    #[inline(always)]
    fn nearest(&self, size: usize) -> Label {
        let mut least = [f64::INFINITY; LANES];
        for chunk in self.frontier[..size].as_chunks::<LANES>().0 {
            least = std::array::from_fn(|lane| min(least[lane], chunk[lane].cost()));
        }
        let [a, b, c, d, e, f, g, h] = least;
        Label(min(min(min(a, c), min(e, g)), min(min(b, d), min(f, h))).to_bits())
    }

    /// Returns the next to leave.
    #[inline(always)]
    fn leave(&mut self, here: Label, graph: &Graph) -> Label {
        self.frontier[switch_of(here.step())] = Label::UNREACHED;
        // Looking first lets the processor do both at once.
        let (nearest, mut next) = (self.nearest(graph.size), Label::UNREACHED.0);
        for &step in &graph.steps[switch_of(here.step())] {
            let price = f64::from_bits(graph.prices[link_of(step).index()]);
            let (label, peer) = (Label::new(here.cost() + price, step).0, switch_of(step));
            let (known, waiting) = (&mut self.labels[peer].0, &mut self.frontier[peer].0);
            *waiting = select_unpredictable(label < *known, label, *waiting);
            *known = select_unpredictable(label < *known, label, *known);
            next = select_unpredictable(*waiting < next, *waiting, next);
        }
        Label(select_unpredictable(next < nearest.0, next, nearest.0))
    }
}

#[derive(Clone, Debug)]
struct Graph {
    /// By switch. Steps over [`NO_LINK`] make most lists equally long, so that their ends are foreseen.
    steps: [Vec<Step>; PLACES],
    /// The places in use, in whole lanes.
    size: usize,
    /// By link: the bits of a float.
    prices: [u64; MOST_LINKS],
    /// By link: its ends, exclusive-ored.
    ends: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(crate) struct Small {
    graph: Graph,
    sides: [Side; 2],
    path: Vec<LinkId>,
}

impl Small {
    /// `None`: the graph is not small.
    pub(crate) fn of(substrate: &Substrate) -> Option<Box<Self>> {
        let size = substrate.nodes().len().next_multiple_of(LANES);
        if size > PLACES || substrate.links().len() > NO_LINK {
            return None;
        }
        let mut degrees: Vec<_> = substrate.nodes().map(|it| substrate.exits(it).len()).collect();
        degrees.sort_unstable();
        let usual = *degrees.get(degrees.len() * 7 / 8)?;
        let step = |link: usize, to: NodeId| (link << SWITCH_BITS | to.index()) as Step;
        let mut steps = [const { Vec::new() }; PLACES];
        for (own, node) in steps.iter_mut().zip(substrate.nodes()) {
            own.extend(substrate.exits(node).iter().map(|exit| step(exit.link.index(), exit.peer)));
            own.resize(own.len().max(usual), step(NO_LINK, node));
        }
        let ends = substrate.links().map(|link| substrate[link].ends);
        let ends = ends.map(|[first, second]| (first.0 ^ second.0) as u8).collect();
        let unreached = [Label::UNREACHED; PLACES];
        let sides = [(); 2].map(|()| Side { labels: unreached, frontier: unreached });
        let graph = Graph { steps, size, prices: [CLOSED; MOST_LINKS], ends };
        Some(Box::new(Self { graph, sides, path: Vec::new() }))
    }

    /// The links from `ends[0]` to `ends[1]`. `prices` has, by link, its price and whether it is open.
    #[inline(never)]
    pub(crate) fn find(
        &mut self,
        ends: [NodeId; 2],
        prices: impl Iterator<Item = (f64, bool)>,
    ) -> Option<&[LinkId]> {
        let Self { graph, sides, path } = self;
        for (own, (price, is_open)) in graph.prices.iter_mut().zip(prices) {
            *own = select_unpredictable(is_open, price.to_bits(), CLOSED);
        }
        // Not zero, whose neighbours are subnormal and slow to add.
        let mut next = ends.map(|end| Label(f64::MIN_POSITIVE.to_bits() | u64::from(end.0)));
        for (side, start) in sides.iter_mut().zip(next) {
            side.labels[..graph.size].fill(Label::UNREACHED);
            side.frontier[..graph.size].fill(Label::UNREACHED);
            side.labels[switch_of(start.step())] = start;
        }
        let [near, far] = &mut *sides;
        let (mut best, mut meeting) = (f64::INFINITY, 0);
        while next[0].cost() + next[1].cost() < best {
            let left = next.map(|label| switch_of(label.step()));
            next = [near.leave(next[0], graph), far.leave(next[1], graph)];
            for here in left {
                let through = near.labels[here].cost() + far.labels[here].cost();
                meeting = select_unpredictable(through < best, here, meeting);
                best = min(through, best);
            }
        }
        if best == f64::INFINITY {
            return None;
        }
        path.clear();
        for (side, end) in sides.iter().zip(ends) {
            path.reverse();
            let mut here = meeting;
            while here != end.index() {
                let link = link_of(side.labels[here].step());
                path.push(link);
                here ^= usize::from(graph.ends[link]);
            }
        }
        Some(path)
    }
}
