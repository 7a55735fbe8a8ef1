//! Whether any agent is left to see what happens to a wire.

use std::time::SystemTime;

use super::Shared;
use super::names::SwitchKey;
use super::wire::Wire;

/// A stretch of a path with no agent at either end, so that a failure there would not be reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Unobserved {
    /// When the later of the two agents was last heard from.
    pub since: SystemTime,
    pub switches: [SwitchKey; 2],
}

impl Wire {
    /// Looks at the path as a whole, which its ends probe, and at each of its hops.
    pub(crate) fn unobserved(&self, shared: &Shared) -> Option<Unobserved> {
        let path = &self.stage.current()?.trail;
        let unobserved = |switches: [SwitchKey; 2]| {
            let [first, second] = switches.map(|switch| shared.switches.agent_lost_at(switch));
            Some(Unobserved { since: first?.max(second?), switches })
        };
        let hops = path.switches.windows(2).filter_map(|ends| unobserved([ends[0], ends[1]]));
        hops.chain(unobserved(self.terminals.switches)).min()
    }
}
