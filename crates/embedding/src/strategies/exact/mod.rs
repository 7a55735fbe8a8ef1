//! `exact`: the integer program of section 4, which finds the least risk, and for that risk the
//! least resources. It maps the links of a new network all together. Updates and repairs are made
//! as by `sp-vf`.
//!
//! | file | its job |
//! | --- | --- |
//! | `search` | Solves the program in two stages. |
//! | `problem` | Works out what each link's bypasses could carry. |
//! | `model` | States equations 1 to 5. |
//! | `packing` | Finds the bypasses of one link, for given primaries. |
//! | `program` | Hands a 0-1 program to the solver. |
//! | `export` | Writes the program out for other solvers. |

mod export;
mod model;
mod packing;
mod problem;
mod program;
mod search;

pub use export::LpFiles;
pub(crate) use export::export_lp;

use super::sp_vf::SpVf;
use crate::ledger::Ledger;
use crate::model::{Bypass, Demand, Rejection, Request, Strategy};
use crate::routing::{BypassRequest, JointSolver, LedgerChange, RoutingStrategy};

#[derive(Clone, Debug)]
pub(super) struct Exact(pub SpVf);

impl RoutingStrategy for Exact {
    fn joint_solver(&self) -> Option<JointSolver> {
        Some(search::solve)
    }

    fn check_supports(&self, request: &Request) -> Result<(), Rejection> {
        check_exact_supports(request)
    }

    fn is_protectable(&mut self, wanted: BypassRequest, ledger: &Ledger) -> bool {
        self.0.is_protectable(wanted, ledger)
    }

    fn find_bypass(&mut self, wanted: BypassRequest, ledger: &Ledger) -> Option<Bypass> {
        self.0.find_bypass(wanted, ledger)
    }

    fn ledger_changed(&mut self, change: LedgerChange, ledger: &Ledger) {
        self.0.ledger_changed(change, ledger);
    }
}

/// Refuses a request with path constraints or a hitless link, which the integer program cannot
/// express.
pub(crate) fn check_exact_supports(request: &Request) -> Result<(), Rejection> {
    let terms = if request.spec().is_lan() {
        "the shared bookings of a LAN".to_owned()
    } else if request.demands().iter().any(Demand::is_hitless) {
        "hitless protection".to_owned()
    } else if let Some(constraints) =
        request.demands().iter().find_map(|it| it.constraints.as_ref())
    {
        constraints.names().join(" and ")
    } else {
        return Ok(());
    };
    Err(Rejection::Unsupported { strategy: Strategy::Exact.to_string(), terms })
}
