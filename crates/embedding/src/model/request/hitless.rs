//! Hitless links, which send a copy of every frame on each of two disjoint paths (IEEE 802.1CB).
//!
//! Each copy is a demand with a route of its own and no bypasses. So the ledger books it, and the
//! controller installs and probes it, like any other primary.

use std::time::Duration;

use crate::model::Bandwidth;

/// Which copy of a hitless link a demand is, with the position of the other copy's demand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HitlessCopy {
    First { second: usize },
    Second { first: usize },
}

/// Returns the greatest difference in delay between two paths that the ends of a hitless line can
/// cover at this rate, or `None` if the rate is too high for any.
///
/// An end remembers which of the latest frames it has delivered, and that window must reach back to
/// the frames that are still on the slower path. The agent sizes the window by the same rule, in
/// `fastreroute-agent/forwarding/src/hitless.rs`.
pub fn max_delay_difference(rate: Bandwidth) -> Option<Duration> {
    const MAX_WINDOW_FRAMES: u128 = (1 << 25) - (1 << 12);
    const LEAST_FRAME_BITS: u128 = 512;
    /// The window also covers a burst of 100 ms, and a wait of 50 ms in queues.
    const ALLOWANCE: Duration = Duration::from_millis(150);
    let micros = MAX_WINDOW_FRAMES * LEAST_FRAME_BITS * 1_000_000 / u128::from(rate.0.max(1));
    Duration::from_micros(micros.try_into().unwrap_or(u64::MAX)).checked_sub(ALLOWANCE)
}
