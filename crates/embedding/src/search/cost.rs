//! Equation 6 without its ε: risk decides, and resources only break its ties.

use std::cmp::Ordering;
use std::hint::select_unpredictable;
use std::ops::Add;

/// Sums stop here.
const MOST_RISK: u64 = u64::MAX / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cost {
    risk: u64,
    /// Of a float. Those that are not negative sort as their bits do.
    resources: u64,
}

impl Cost {
    pub(super) const ZERO: Self = Self::new(0, 0.0);
    /// Adding to it leaves it as it is.
    pub(super) const UNREACHED: Self = Self::new(MOST_RISK, f64::INFINITY);

    pub(crate) const fn new(risk: u64, resources: f64) -> Self {
        Self { risk, resources: resources.to_bits() }
    }

    pub(crate) fn risk(self) -> u64 {
        self.risk
    }

    pub(crate) fn resources(self) -> f64 {
        f64::from_bits(self.resources)
    }

    pub(super) fn is_reached(self) -> bool {
        self.resources != Self::UNREACHED.resources
    }

    /// Takes `other` if it is less, and says so. It goes word by word, as a choice between wider
    /// values compiles to a branch, which a search mispredicts a third of the time.
    #[inline(always)]
    pub(super) fn lower_to(&mut self, other: Self) -> bool {
        let is_less = other < *self;
        self.risk = select_unpredictable(is_less, other.risk, self.risk);
        self.resources = select_unpredictable(is_less, other.resources, self.resources);
        is_less
    }
}

impl Ord for Cost {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.risk, self.resources).cmp(&(other.risk, other.resources))
    }
}

impl PartialOrd for Cost {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }

    /// The same answer with no branch.
    #[inline(always)]
    fn lt(&self, other: &Self) -> bool {
        self.risk < other.risk + u64::from(self.resources < other.resources)
    }

    #[inline(always)]
    fn ge(&self, other: &Self) -> bool {
        !self.lt(other)
    }
}

impl Add for Cost {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self::new(MOST_RISK.min(self.risk + other.risk), self.resources() + other.resources())
    }
}
