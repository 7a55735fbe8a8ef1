//! The time limit of a solver. This is the only place where the engine reads a clock.

use std::time::{Duration, Instant};

/// The error for a search whose time ran out, or whose solver's answer failed the check in integer
/// arithmetic.
pub(super) struct Undecided;

pub(crate) struct Deadline {
    start: Instant,
    limit: Duration,
}

impl Deadline {
    pub(crate) fn after(limit: Duration) -> Self {
        Self { start: Instant::now(), limit }
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.limit.saturating_sub(self.start.elapsed())
    }

    pub(crate) fn has_passed(&self) -> bool {
        self.time_left().is_zero()
    }
}
