//! Tests the engine's behaviour through the `internal` API and, in `released`, the released API.
#![allow(clippy::unwrap_used)]

mod admission;
mod advice;
mod analysis;
mod audit;
mod build;
mod changes;
mod degraded;
mod elastic;
mod exact;
mod hitless;
mod lans;
mod levels;
mod limits;
mod optimise;
mod outages;
mod paper;
mod properties;
mod released;
mod steering;
mod survival;
