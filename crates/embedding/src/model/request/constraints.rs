//! Path constraints: what a network asks of its routes beyond bandwidth and a protection level.
//! Request files and the gRPC API call them `terms`.

use std::sync::Arc;
use std::time::Duration;

use super::via::Via;
use crate::model::substrate::latency;
use crate::model::{Failure, Invalid, LinkId, NodeId, Substrate, Survives, names};

const MAX_AVOIDED: usize = 1_000;

/// Path constraints as a user states them. A virtual link's own constraints override those of its
/// network, except that the two `avoid` lists add up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Constraints {
    pub survives: Option<Survives>,
    /// The most one-way delay, both on the primary and with any one bypass in use.
    pub max_latency: Option<Duration>,
    /// The links, switches and risk groups that neither a primary nor a bypass may cross.
    pub avoid: Vec<String>,
    /// A network whose primaries must share no link and no risk group with these primaries.
    pub diverse_from: Option<String>,
}

impl Constraints {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The constraints of one virtual link, with those of its network merged in and the names resolved.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ResolvedConstraints {
    pub survives: Survives,
    pub max_latency: Option<Duration>,
    /// What routes must avoid, as up to two sorted lists: the network's, which all its virtual
    /// links share, and the virtual link's own. Switches and risk groups are not expanded to their
    /// links, so the memory used follows the size of the request and not that of the topology.
    pub avoided: Vec<Arc<[Failure]>>,
    pub diverse_from: Option<String>,
    pub via: Via,
}

impl ResolvedConstraints {
    /// Returns these constraints overridden by `stated`, which belong to `network`.
    /// `inherited_names` is the number of names that are avoided already.
    pub(super) fn with(
        &self,
        stated: &Constraints,
        inherited_names: usize,
        network: &str,
        substrate: &Substrate,
    ) -> Result<Self, Invalid> {
        names::check_count("avoid", inherited_names + stated.avoid.len(), MAX_AVOIDED)?;
        if stated.diverse_from.as_deref() == Some(network) {
            return Err(Invalid::new("diverse_from", "must name another network than this one"));
        }
        stated.diverse_from.iter().try_for_each(|other| names::check("diverse_from", other))?;
        let max_latency = latency::check("max_latency", stated.max_latency)?;
        let mut added = Vec::new();
        for name in &stated.avoid {
            let matches = [
                substrate.link_named(name).map(Failure::Link),
                substrate.node_named(name).map(Failure::Switch),
                substrate.risk_group_named(name).map(Failure::RiskGroup),
            ];
            if matches == [None; 3] {
                let problem = format!("the topology has no link, switch or risk group {name:?}");
                return Err(Invalid::new("avoid", problem));
            }
            added.extend(matches.into_iter().flatten().filter(|&it| !self.lists(it)));
        }
        added.sort_unstable();
        added.dedup();
        let mut avoided = self.avoided.clone();
        if !added.is_empty() {
            avoided.push(added.into());
        }
        Ok(Self {
            survives: stated.survives.unwrap_or(self.survives),
            max_latency: max_latency.or(self.max_latency),
            avoided,
            diverse_from: stated.diverse_from.as_ref().or(self.diverse_from.as_ref()).cloned(),
            via: Via::default(),
        })
    }

    fn lists(&self, item: Failure) -> bool {
        self.avoided.iter().any(|list| list.binary_search(&item).is_ok())
    }

    pub(crate) fn avoids_switch(&self, switch: NodeId) -> bool {
        self.lists(Failure::Switch(switch))
    }

    /// Returns whether `link`, one of its switches or one of its risk groups is to be avoided.
    pub(crate) fn avoids(&self, link: LinkId, substrate: &Substrate) -> bool {
        !self.avoided.is_empty() && substrate.failures_of(link).any(|it| self.lists(it))
    }

    /// Returns whether the constraints rule out some bypasses, and not only some primaries.
    pub(crate) fn restrict_bypasses(&self) -> bool {
        self.max_latency.is_some() || !self.avoided.is_empty()
    }

    /// Returns the names of the constraints that are set.
    pub(crate) fn names(&self) -> Vec<&'static str> {
        let all = [
            ("survives", self.survives.any()),
            ("max_latency", self.max_latency.is_some()),
            ("avoid", !self.avoided.is_empty()),
            ("diverse_from", self.diverse_from.is_some()),
            ("via", !self.via.is_empty()),
        ];
        all.into_iter().filter(|&(_, is_set)| is_set).map(|(name, _)| name).collect()
    }
}
