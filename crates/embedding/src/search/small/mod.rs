//! The path of least resources in a small graph, by Dijkstra's search from both ends.
//!
//! Most paths have no risk, so one float is their whole cost. Its lowest bits are given up to name the
//! step that the cost was reached by, which leaves ten digits. A label is then one word, and both to
//! better it and to find the nearest switch is to take a minimum, with no branch to mispredict.

mod risky;

use std::hint::select_unpredictable;

use risky::Border;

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

    /// As a signed number it is negative, so no label betters it. As an unsigned one it is the
    /// greatest and as a float it is not a number, so it is never the nearest.
    const LEFT: Self = Self(u64::MAX);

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

    fn switch(self) -> usize {
        switch_of(self.step())
    }

    #[inline(always)]
    fn lesser(self, other: Self) -> Self {
        Self(select_unpredictable(self.0 < other.0, self.0, other.0))
    }
}

fn link_of(step: Step) -> LinkId {
    LinkId(u32::from(step >> SWITCH_BITS))
}

fn switch_of(step: Step) -> usize {
    usize::from(step) % PLACES
}

/// `other`, if `one` is not a number.
fn min(one: f64, other: f64) -> f64 {
    if one < other { one } else { other }
}

/// The search from one end. Both lists are by switch.
#[derive(Clone, Debug)]
#[repr(align(64))]
struct Side {
    frontier: [Label; PLACES],
    /// The final labels, where `frontier` has [`Label::LEFT`].
    left: [Label; PLACES],
}

impl Side {
    #[inline(always)]
    fn nearest(&self, size: usize) -> Label {
        let mut least = [f64::INFINITY; LANES];
        for chunk in self.frontier[..size].as_chunks::<LANES>().0 {
            least = std::array::from_fn(|lane| min(chunk[lane].cost(), least[lane]));
        }
        let [a, b, c, d, e, f, g, h] = least;
        Label(min(min(min(a, c), min(e, g)), min(min(b, d), min(f, h))).to_bits())
    }

    /// Returns the next to leave.
    #[inline(always)]
    fn leave(&mut self, here: Label, graph: &Graph) -> Label {
        (self.frontier[here.switch()], self.left[here.switch()]) = (Label::LEFT, here);
        // Looking first lets the processor do both at once.
        let (nearest, mut next) = (self.nearest(graph.size), Label::UNREACHED);
        for &step in graph.steps(here.switch()) {
            let price = f64::from_bits(graph.prices[link_of(step).index()]);
            next = self.reach(switch_of(step), Label::new(here.cost() + price, step)).lesser(next);
        }
        next.lesser(nearest)
    }

    /// Keeps `label` if it betters the switch's, and returns what the frontier then has there.
    #[inline(always)]
    fn reach(&mut self, switch: usize, label: Label) -> Label {
        let waiting = &mut self.frontier[switch];
        let is_better = label.0.cast_signed() < waiting.0.cast_signed();
        waiting.0 = select_unpredictable(is_better, label.0, waiting.0);
        *waiting
    }

    #[inline(always)]
    fn label(&self, switch: usize) -> Label {
        let waiting = self.frontier[switch];
        Label(select_unpredictable(waiting == Label::LEFT, self.left[switch].0, waiting.0))
    }
}

#[derive(Clone, Debug)]
struct Graph {
    /// A row of `1 << row_bits` for each switch.
    steps: Vec<Step>,
    row_bits: u32,
    /// By switch. Steps over [`NO_LINK`] make most of them equal, so that a row's end is foreseen.
    step_counts: [u16; PLACES],
    /// The places in use, in whole lanes.
    size: usize,
    /// By link: the bits of a float.
    prices: [u64; MOST_LINKS],
    /// By link: its ends, exclusive-ored.
    ends: Vec<u8>,
}

impl Graph {
    fn of(substrate: &Substrate) -> Option<Self> {
        let size = substrate.nodes().len().next_multiple_of(LANES);
        if size > PLACES || substrate.links().len() > NO_LINK {
            return None;
        }
        let mut degrees: Vec<_> = substrate.nodes().map(|it| substrate.exits(it).len()).collect();
        degrees.sort_unstable();
        let (usual, row) =
            (*degrees.get(degrees.len() * 7 / 8)?, degrees.last()?.next_power_of_two());
        let step = |link: usize, to: NodeId| (link << SWITCH_BITS | to.index()) as Step;
        let (mut steps, mut step_counts) = (Vec::new(), [0; PLACES]);
        for node in substrate.nodes() {
            let exits = substrate.exits(node);
            steps.extend(exits.iter().map(|exit| step(exit.link.index(), exit.peer)));
            steps.resize((node.index() + 1) * row, step(NO_LINK, node));
            step_counts[node.index()] = exits.len().max(usual) as u16;
        }
        let ends = substrate.links().map(|link| substrate[link].ends);
        let ends = ends.map(|[first, second]| (first.0 ^ second.0) as u8).collect();
        Some(Self {
            steps,
            row_bits: row.ilog2(),
            step_counts,
            size,
            prices: [CLOSED; MOST_LINKS],
            ends,
        })
    }

    #[inline(always)]
    fn steps(&self, switch: usize) -> &[Step] {
        &self.steps[switch << self.row_bits..][..usize::from(self.step_counts[switch])]
    }
}

/// How far a search has come.
#[derive(Clone, Copy, Debug)]
struct Progress {
    ends: [NodeId; 2],
    /// By side: the next switch to leave.
    next: [Label; 2],
    /// The cost of the cheapest whole path so far, and a switch on it that both sides have reached.
    best: f64,
    meeting: usize,
}

impl Progress {
    fn start(ends: [NodeId; 2]) -> Self {
        // Not zero, whose neighbours are subnormal and slow to add.
        let next = ends.map(|end| Label(f64::MIN_POSITIVE.to_bits() | u64::from(end.0)));
        Self { ends, next, best: f64::INFINITY, meeting: 0 }
    }

    #[inline(always)]
    fn meet(&mut self, label: Label, other: &Side) {
        let through = label.cost() + other.label(label.switch()).cost();
        self.meeting = select_unpredictable(through < self.best, label.switch(), self.meeting);
        self.best = min(through, self.best);
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Small {
    graph: Graph,
    sides: [Side; 2],
    progress: Progress,
    borders: [Border; 2],
    path: Vec<LinkId>,
}

impl Small {
    /// `None`: the graph is not small.
    pub(crate) fn of(substrate: &Substrate) -> Option<Box<Self>> {
        let unreached = [Label::UNREACHED; PLACES];
        Some(Box::new(Self {
            graph: Graph::of(substrate)?,
            sides: [(); 2].map(|()| Side { frontier: unreached, left: unreached }),
            progress: Progress::start([NodeId(0); 2]),
            borders: Default::default(),
            path: Vec::new(),
        }))
    }

    /// The links from `ends[0]` to `ends[1]`. `prices` has, by link, its price and whether it is open.
    #[inline]
    pub(crate) fn find(
        &mut self,
        ends: [NodeId; 2],
        prices: impl Iterator<Item = (f64, bool)>,
    ) -> Option<&[LinkId]> {
        for (own, (price, is_open)) in self.graph.prices.iter_mut().zip(prices) {
            *own = select_unpredictable(is_open, price.to_bits(), CLOSED);
        }
        self.progress = Progress::start(ends);
        for (side, start) in self.sides.iter_mut().zip(self.progress.next) {
            side.frontier[..self.graph.size].fill(Label::UNREACHED);
            side.frontier[start.switch()] = start;
        }
        self.advance().then_some(&self.path)
    }

    /// Goes on until it has traced the path, or else one side has nowhere left to go.
    #[inline(never)]
    fn advance(&mut self) -> bool {
        let Self { graph, sides, path, .. } = self;
        let ([near, far], mut progress) = (&mut *sides, self.progress);
        while progress.next[0].cost() + progress.next[1].cost() < progress.best {
            let left = progress.next;
            progress.next = [near.leave(left[0], graph), far.leave(left[1], graph)];
            progress.meet(left[0], far);
            progress.meet(left[1], near);
        }
        if progress.best == f64::INFINITY {
            self.progress = progress;
            return false;
        }
        path.clear();
        for (side, end) in sides.iter().zip(progress.ends) {
            path.reverse();
            let mut here = progress.meeting;
            while here != end.index() {
                let link = link_of(side.label(here).step());
                path.push(link);
                here ^= usize::from(graph.ends[link]);
            }
        }
        true
    }
}
