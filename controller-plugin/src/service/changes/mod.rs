//! The calls that change the controller's state. Each does its slow work and its checks here, and
//! gives the event loop only short changes.

pub(super) mod drain;
pub(super) mod embed;
mod optimised;
mod outcomes;
pub(super) mod reoptimise;
pub(super) mod topology;
mod update_check;
