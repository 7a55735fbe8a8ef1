//! The released Rust API, as a thin layer over the engine. Nothing else in the crate depends on it.
//!
//! The released structs have public fields, so a new field would break programs that build them.
//! The engine therefore has types of its own, which are free to change, and this layer converts at
//! the boundary. A type that has never had to change, such as `Substrate`, is shared and needs no
//! conversion.
//!
//! The conversions are public so that Sidestep's other crates can offer their own released items.

mod analysis;
mod engine;
mod network;
mod protection;
mod request;

pub use analysis::{Impact, WhatIf, audit};
pub use engine::Engine;
pub use network::{Attachment, Bypass, Hop, Network, Route};
pub use protection::Protection;
pub use request::{AttachmentSpec, Demand, NetworkSpec, Request, VirtualLinkSpec, VirtualNodeSpec};
