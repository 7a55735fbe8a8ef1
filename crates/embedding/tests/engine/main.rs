//! The engine's behaviour, through its public interface.
#![allow(clippy::unwrap_used)]

mod admission;
mod audit;
mod build;
mod exact;
mod paper;
mod properties;
