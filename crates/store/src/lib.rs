//! The controller's durable state, in SQLite, PostgreSQL or a backup file.
//!
//! ```text
//! Location --take--> Store --load--> Records --> State (networks, link states, wires)
//!                      ^                 |
//!                   Changes           export, import
//! ```
//!
//! [`record`] gives the format. The hidden items are for Sidestep's own programs, and may change in
//! any release.

mod backup;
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
