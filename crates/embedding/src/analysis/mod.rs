//! Questions about embedded networks. Nothing here changes an engine.
//!
//! | module | the question |
//! | --- | --- |
//! | `audit` | Do the routes obey every rule? |
//! | `what_if` | What would this failure do? |
//! | `explain` | Why is this hop unprotected? |
//! | `advice` | Where would more capacity protect every hop, or admit a rejected network? |
//! | `optimise` | Which of these new networks should be accepted, and on which paths? |

mod advice;
mod audit;
mod explain;
mod optimise;
mod what_if;

pub use advice::{Advice, Aim, Bridge, Upgrade, advise, capacity_to_admit};
pub use audit::audit;
pub use explain::{BareLink, Shortfall, Why};
pub use optimise::{Omission, Optimised, optimise};
pub use what_if::{Impact, WhatIf};
