//! MPLS labels. A path or a tunnel has the same label on every switch, one for each direction.

use std::collections::HashSet;
use std::ops::Range;

/// Labels have 20 bits, and those below 16 are reserved.
const PAIRS: Range<u32> = 8..1 << 19;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LabelPair(pub u32);

impl LabelPair {
    /// The label of frames that start at the given end.
    pub(crate) fn starting_at(self, end: usize) -> Label {
        Label(2 * self.0 + end as u32)
    }
}

#[derive(Default)]
pub(super) struct Labels {
    taken: HashSet<LabelPair>,
    pub last: u32,
}

impl Labels {
    pub(super) fn available(&self) -> usize {
        PAIRS.len() - self.taken.len()
    }

    /// Goes round in order, so that a freed label rests as long as it can.
    pub(super) fn take(&mut self) -> LabelPair {
        let mut round = (PAIRS.start.max(self.last + 1)..PAIRS.end).chain(PAIRS).map(LabelPair);
        let pair =
            round.find(|&pair| self.taken.insert(pair)).expect("the caller saw one available");
        self.last = pair.0;
        pair
    }

    pub(super) fn hold(&mut self, pair: LabelPair) -> LabelPair {
        self.taken.insert(pair);
        pair
    }

    pub(super) fn free(&mut self, pair: LabelPair) {
        self.taken.remove(&pair);
    }
}
