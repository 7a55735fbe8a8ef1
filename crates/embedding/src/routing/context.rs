//! The inputs to the routing of a virtual link that come from outside it: from the rest of its
//! network, from other networks, and from its previous route.

use std::sync::Arc;

use crate::model::{Hop, LinkId};

/// The risk of a link on which a primary would take back capacity that a bypass is carrying traffic
/// on. It is more than the risks of all links together, so such a link is a last resort.
pub(crate) const PREEMPTS_TRAFFIC: u64 = (1 << 61) + (1 << 32);

/// Every list of links here is sorted.
#[derive(Clone, Debug, Default)]
pub(crate) struct RoutingContext {
    /// The links on which the network is unprotected already. Only `elastic` takes them into
    /// account.
    pub unprotected: Vec<LinkId>,
    /// The links that would fail together with a network that this one must be diverse from.
    pub fate_sharing: Arc<[LinkId]>,
    pub risk_limits: RiskLimits,
    /// The hops that the virtual link had before an update, which it keeps if it still fits there.
    pub previous: Option<Vec<Hop>>,
    /// The same for the second copy of a hitless link.
    pub previous_second: Option<Vec<Hop>>,
    /// Whether the primary may, as a last resort, take back capacity that a bypass is carrying
    /// traffic on.
    pub may_preempt: bool,
}

impl RoutingContext {
    pub(crate) fn shares_fate(&self, link: LinkId) -> bool {
        self.fate_sharing.binary_search(&link).is_ok()
    }
}

/// The `max_failure_probability` limits that a search must keep to.
#[derive(Clone, Debug, Default)]
pub(crate) struct RiskLimits {
    pub of_link: Option<f64>,
    pub of_network: Option<f64>,
    /// The sorted links on which the network's other virtual links have no firm bypass. Their risk
    /// counts against `of_network` already.
    pub not_firm: Vec<LinkId>,
}

impl RiskLimits {
    pub(crate) fn any(&self) -> bool {
        self.of_link.is_some() || self.of_network.is_some()
    }
}
