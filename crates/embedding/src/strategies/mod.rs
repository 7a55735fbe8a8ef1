//! The strategies. Each implements [`RoutingStrategy`], which the loop in `routing/link_mapping.rs`
//! calls.
//!
//! | strategy | where a bypass comes from | how the primary is chosen |
//! | --- | --- | --- |
//! | `sp_vf` | a search, for each hop (Algorithm 1) | by equation 6 |
//! | `mf_vf` | tunnels along a precomputed max-flow (Algorithms 2 and 3) | by equation 6 |
//! | `basic` | as in `sp_vf` | by resources alone |
//! | `exact` | an integer program for the whole request (equations 1 to 5) | by the same program |
//! | `elastic` | a search that may borrow primary capacity | by equation 6, with a max-flow test |

mod basic;
mod deadline;
mod elastic;
mod exact;
mod mf_vf;
mod parallel;
mod solver;
mod sp_vf;

pub(crate) use self::deadline::Deadline;
pub(crate) use self::solver::solver;
pub(crate) use elastic::{Packer, Packing};
pub use exact::LpFiles;
pub(crate) use exact::{check_exact_supports, export_lp};
pub use mf_vf::tunnels;
use sp_vf::SpVf;

use crate::ledger::Ledger;
use crate::model::Strategy;
use crate::routing::RoutingStrategy;

/// Returns the strategy for an idle ledger, with all that it can precompute worked out.
pub(crate) fn precomputed(strategy: Strategy, ledger: &Ledger) -> Box<dyn RoutingStrategy> {
    match strategy {
        Strategy::MfVf => Box::new(mf_vf::MfVf::precomputed(ledger)),
        Strategy::Elastic | Strategy::ElasticNoBorrow => {
            Box::new(elastic::Elastic::precomputed(strategy, ledger))
        }
        Strategy::Basic | Strategy::SpVf | Strategy::Exact => on_demand(strategy, ledger),
    }
}

/// Returns the strategy for any ledger. It works out what it needs to know when it is first asked.
pub(crate) fn on_demand(strategy: Strategy, ledger: &Ledger) -> Box<dyn RoutingStrategy> {
    match strategy {
        Strategy::Basic => Box::new(basic::Basic(SpVf::new(ledger))),
        Strategy::SpVf => Box::new(SpVf::new(ledger)),
        Strategy::MfVf => Box::new(mf_vf::MfVf::new(ledger)),
        Strategy::Exact => Box::new(exact::Exact(SpVf::new(ledger))),
        Strategy::Elastic | Strategy::ElasticNoBorrow => {
            Box::new(elastic::Elastic::new(strategy, ledger))
        }
    }
}
