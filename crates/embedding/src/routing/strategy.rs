//! The interface between the router and the strategies, which are in the `strategies` folder.

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use dyn_clone::DynClone;

use super::context::RoutingContext;
use crate::ledger::{Ledger, Operation};
use crate::model::{Backing, Bandwidth, Bypass, Demand, Hop, LinkId, NodeId, Rejection, Request};

/// This trait has the steps that differ between strategies. A strategy books nothing itself: it
/// reads the ledger, and may cache results for as long as they stay valid.
///
/// Line numbers are those of Algorithm 3.
pub(crate) trait RoutingStrategy:
    Debug + DynClone + Send + Sync + UnwindSafe + RefUnwindSafe
{
    /// Line 4: returns whether one more hop on the link could have this bypass.
    fn is_protectable(&mut self, wanted: BypassRequest, ledger: &Ledger) -> bool;

    /// Line 15: returns a bypass with room, if there is one.
    fn find_bypass(&mut self, wanted: BypassRequest, ledger: &Ledger) -> Option<Bypass>;

    /// Line 18: updates the strategy's cached results after a change to the ledger.
    fn ledger_changed(&mut self, change: LedgerChange, ledger: &Ledger);

    /// Lines 4 to 6: returns the risk term of equation 6, or `None` if the primary may not use
    /// `link`.
    fn risk(
        &mut self,
        link: LinkId,
        demand: &Demand,
        _context: &RoutingContext,
        ledger: &Ledger,
    ) -> Option<u64> {
        if BypassRequest::of(link, demand).is_some_and(|it| self.is_protectable(it, ledger)) {
            Some(0)
        } else if demand.requires_protection() {
            None
        } else {
            Some(demand.risk_without_bypass(link, ledger.substrate()))
        }
    }

    /// Lets the strategy record in `context` the links on which the chosen path will be
    /// unprotected, for use in routing the network's next virtual links.
    fn primary_chosen(&mut self, _: &[LinkId], _: &Demand, _: &mut RoutingContext, _: &Ledger) {}

    /// Refuses a request that asks for something which the strategy cannot plan.
    fn check_supports(&self, _: &Request) -> Result<(), Rejection> {
        Ok(())
    }

    /// Returns the solver with which the strategy maps a new network's links all together, if it
    /// does not map them one by one.
    fn joint_solver(&self) -> Option<JointSolver> {
        None
    }
}

dyn_clone::clone_trait_object!(RoutingStrategy);

/// The bypass that one hop wants.
#[derive(Clone, Copy)]
pub(crate) struct BypassRequest {
    /// The link to protect.
    pub link: LinkId,
    pub bandwidth: Bandwidth,
    pub backing: Backing,
}

impl BypassRequest {
    /// Returns what a hop of `demand` on `link` wants, or `None` if it wants no bypass.
    pub(crate) fn of(link: LinkId, demand: &Demand) -> Option<Self> {
        Some(Self { link, bandwidth: demand.bandwidth, backing: demand.backing()? })
    }
}

/// A change to the backup bandwidth that is left.
#[derive(Clone, Copy)]
pub(crate) enum LedgerChange<'a> {
    /// Bandwidth was booked or freed on a bypass of `link`, against the failure of that link alone.
    Bypass {
        operation: Operation,
        link: LinkId,
        path: &'a Arc<[LinkId]>,
        backing: Backing,
        bandwidth: Bandwidth,
    },
    /// The backup capacity of these links has changed, against every failure.
    Capacity(&'a [LinkId]),
    /// The residuals have changed against the failure of this link, and of every link that shares a
    /// switch or a risk group with it.
    SharedFailures(LinkId),
}

/// Maps all the links of a request whose nodes are on the given switches, within a time limit.
pub(crate) type JointSolver =
    fn(&Ledger, &Request, &[NodeId], Duration) -> Result<JointSolution, Rejection>;

pub(crate) struct JointSolution {
    /// The hops of each virtual link, which are not booked yet.
    pub routes: Vec<Vec<Hop>>,
    pub is_optimal: bool,
}
