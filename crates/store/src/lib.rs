//! The controller's durable state, in SQLite, PostgreSQL or a backup file.
//!
//! ```text
//! Location --take--> Store --load--> Records --> State (networks, link states, pseudowires)
//!                      ^                 |
//!                   Changes           export, import
//! ```
//!
//! The module `history` keeps the events and the availability beside the state.
//!
//! Three items are released, and stay compatible: [`export`], [`import`] and [`StateSettings`].
//! Everything else is internal to Sidestep's own programs. It is hidden from this documentation,
//! and may change in any release. The stored format, which `record.rs` describes, stays readable.

mod backup;
#[doc(hidden)]
pub mod history;
mod lease;
mod location;
mod ports;
mod postgres;
#[doc(hidden)]
pub mod record;
mod settings;
mod sqlite;
#[doc(hidden)]
pub mod state;
mod store;

pub use backup::{export, import};
pub use settings::StateSettings;
#[doc(hidden)]
pub use {
    lease::Lease,
    location::Location,
    postgres::Unreachable,
    store::{Changes, Records, Store, Term},
};
