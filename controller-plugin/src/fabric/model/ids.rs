//! Labels and pseudowire ids, and the pools that hand them out.
//!
//! A primary or a tunnel has one label for each direction, which is the same on every switch.
//!
//! The stored counters may be behind what the switches were given, for example after a restore, or
//! a crash while the store was stalled. Those cases look like a clean start, so every start
//! advances the counters far beyond their stored values. It skips a random amount, so that two
//! starts from one backup pick different numbers.

use std::collections::HashSet;
use std::hash::Hash;
use std::ops::Range;

/// An MPLS label has 20 bits, and the labels below 16 are reserved.
const LABEL_PAIRS: Range<u32> = 8..1 << 19;
const LABEL_SKIP: Range<u32> = 1 << 17..3 << 17;
/// With these skips, service ids wrap around after some 30,000 starts.
const SERVICE_IDS: Range<u64> = 1..1 << 40;
const SERVICE_ID_SKIP: Range<u64> = 1 << 22..1 << 26;

/// A pseudowire's index within this process. It is reused once the pseudowire is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PseudowireId(pub u32);

impl PseudowireId {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// The number that marks a pseudowire's frames, on any path and across restarts. Unlike a label it
/// is not reused, so a switch with stale rules cannot deliver them to another tenant. The
/// southbound API and the store call it `owner`.
pub(crate) type ServiceId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label(pub u32);

impl Label {
    pub(crate) fn pair(self) -> LabelPair {
        LabelPair(self.0 / 2)
    }

    /// Returns the end of the path at which frames with this label start.
    pub(crate) fn end(self) -> usize {
        self.0 as usize % 2
    }
}

/// The labels of a path's two directions. Pair `n` stands for the labels `2n` and `2n + 1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LabelPair(pub u32);

impl LabelPair {
    /// Returns the label of frames that start at the given end.
    pub(crate) fn starting_at(self, end: usize) -> Label {
        Label(2 * self.0 + end as u32)
    }
}

/// Hands out numbers in a cycle, so that a freed number stays unused for as long as possible.
#[derive(Default)]
pub(crate) struct Pool<T> {
    taken: HashSet<T>,
    /// The number that was handed out last.
    pub last: T,
}

impl<T: Copy + Eq + Hash> Pool<T> {
    /// Marks a number from the store as taken.
    pub(crate) fn reserve(&mut self, number: T) {
        self.taken.insert(number);
    }

    pub(crate) fn free(&mut self, number: T) {
        self.taken.remove(&number);
    }

    fn take_first_free(&mut self, mut candidates: impl Iterator<Item = T>) -> T {
        self.last = candidates.find(|&it| self.taken.insert(it)).expect("the pool is not empty");
        self.last
    }
}

pub(crate) type LabelPool = Pool<u32>;

impl LabelPool {
    pub(crate) fn available(&self) -> usize {
        LABEL_PAIRS.len() - self.taken.len()
    }

    /// Continues a random distance past `last`, which is the stored counter.
    pub(crate) fn resume(&mut self, last: u32, random: &mut fastrand::Rng) {
        self.last = (last % LABEL_PAIRS.end + random.u32(LABEL_SKIP)) % LABEL_PAIRS.end;
    }

    /// Takes the next pair. The caller has checked that one is available.
    pub(crate) fn take(&mut self) -> LabelPair {
        let first = LABEL_PAIRS.start.max(self.last + 1);
        LabelPair(self.take_first_free((first..LABEL_PAIRS.end).chain(LABEL_PAIRS)))
    }
}

pub(crate) type ServiceIdPool = Pool<ServiceId>;

impl ServiceIdPool {
    pub(crate) fn resume(&mut self, last: ServiceId, random: &mut fastrand::Rng) {
        self.last = last % SERVICE_IDS.end + random.u64(SERVICE_ID_SKIP);
    }

    pub(crate) fn take(&mut self) -> ServiceId {
        self.take_first_free((self.last + 1..SERVICE_IDS.end).chain(SERVICE_IDS))
    }
}
