//! Finds and books the primary path and the bypasses of virtual links.
//!
//! | file | its job |
//! | --- | --- |
//! | `link_mapping` | The loop of Algorithms 1 and 3. Start here. |
//! | `strategy` | The trait through which that loop calls a strategy. |
//! | `router` | [`Router`], which keeps the ledger and the strategy in step as routes are booked. |
//! | `dispatch` | Chooses between the paper's loop and the constrained search. |
//! | `constrained` | Paths and detours under path constraints, which the paper does not have. |
//! | `pairs` | The two disjoint paths of a hitless link, which the paper does not have either. |
//! | `closed_links` | Keeps new routes off excluded switches and links that lose probes. |
//! | `rejection`, `outage` | Find out why a virtual link has no route. |

mod closed_links;
mod constrained;
mod context;
mod dispatch;
mod link_mapping;
mod outage;
mod pairs;
mod rejection;
mod router;
mod sharing;
mod strategy;

pub(crate) use constrained::{CandidateRoutes, SearchBudget};
pub(crate) use context::{PREEMPTS_TRAFFIC, RiskLimits, RoutingContext};
pub(crate) use outage::OutageTrial;
pub(crate) use pairs::{Pair, PairSearch};
pub(crate) use router::Router;
pub(crate) use strategy::{
    BypassRequest, JointSolution, JointSolver, LedgerChange, RoutingStrategy,
};
