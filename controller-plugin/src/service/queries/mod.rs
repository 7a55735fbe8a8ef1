//! The calls that only read, for gRPC and the page alike. They use the published snapshots, the
//! history or a copy of the engine, and so take next to none of the event loop's time.

pub(super) mod addresses;
pub(super) mod availability;
pub(super) mod doctor;
pub(super) mod events;
mod history;
pub(super) mod networks;
pub(super) mod ping;
