//! The size of the window in which the end of a hitless line remembers the frames that it has
//! delivered.
//!
//! A frame on the slower path must arrive before its number has left the window. So the window holds
//! all the frames that the policer lets through in the time by which the paths differ, even if they
//! are the smallest that there are. Admission refuses a line for which that is more than the largest
//! window, by the same rule in `crates/embedding/src/model/request/hitless.rs`.

use std::time::Duration;

use crate::booking::Booking;

/// A window is a ring of blocks, each with a bit for this many frames.
pub const WINDOW_BLOCK_FRAMES: u32 = 4096;
pub const MAX_WINDOW_BLOCKS: u32 = 8192;

/// The least that the policer counts for a frame: an Ethernet header, in VXLAN.
const LEAST_FRAME_BYTES: u64 = 64;
/// The time that a frame may spend in queues, which probes do not measure as they go first.
const QUEUEING_MS: u64 = 50;

/// Returns the number of blocks that a window needs, which is a power of two and may be more than
/// [`MAX_WINDOW_BLOCKS`].
pub fn window_blocks(booking: Booking, delay_difference: Duration) -> u64 {
    let lag_ms = QUEUEING_MS + delay_difference.as_millis() as u64;
    let frames = (booking.default_burst() + booking.bytes_in(lag_ms)) / LEAST_FRAME_BYTES;
    // The newest block may have only just begun.
    (frames.div_ceil(WINDOW_BLOCK_FRAMES.into()) + 1).next_power_of_two()
}
