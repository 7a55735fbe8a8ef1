//! The largest frames, on primaries and on bypasses.
