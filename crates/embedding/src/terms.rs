//! What a network asks of its routes beyond bandwidth and a protection level.
//!
//! These types are for Sidestep's own programs, and may change in any release.

use std::sync::Arc;
use std::time::Duration;

use crate::error::Invalid;
use crate::{
    Demand, Failure, LinkId, NetworkSpec, NodeId, Protection, RiskGroupId, Selection, Substrate,
    latency, name,
};

const MAX_AVOIDED: usize = 1_000;

/// The failures that bypasses are to cover, besides any one link.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Survives {
    pub switch: bool,
    pub risk_group: bool,
}

impl Survives {
    pub fn any(self) -> bool {
        self.switch || self.risk_group
    }

    pub(crate) fn includes(self, failure: Failure) -> bool {
        match failure {
            Failure::Link(_) => true,
            Failure::Switch(_) => self.switch,
            Failure::RiskGroup(_) => self.risk_group,
        }
    }

    /// From the words of a file or a command line.
    pub fn parse<'a>(words: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let mut survives = Self::default();
        for word in words {
            match &*word.trim().to_ascii_lowercase().replace(['_', ' '], "-") {
                "switch" => survives.switch = true,
                "risk-group" => survives.risk_group = true,
                "link" => {}
                _ => return Err(format!("takes switch and risk-group, not {word:?}")),
            }
        }
        Ok(survives)
    }
}

/// A virtual link's own prevail over its network's, but for `avoid`, which adds to them.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    pub survives: Option<Survives>,
    /// One way, on the primary and with any one bypass in use.
    pub max_latency: Option<Duration>,
    /// Links, switches and risk groups that neither a primary nor a bypass may cross.
    pub avoid: Vec<String>,
    /// A network whose primaries share no link and no risk group with these.
    pub diverse_from: Option<String>,
}

impl Terms {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// A network with its terms.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Order {
    pub spec: NetworkSpec,
    pub terms: Terms,
    /// By virtual link. Those past its end have none.
    pub link_terms: Vec<Terms>,
    /// Likewise, and then by end. Each takes the place of its attachment's `vlan`.
    pub selections: Vec<[Option<Selection>; 2]>,
}

impl From<NetworkSpec> for Order {
    fn from(spec: NetworkSpec) -> Self {
        Self { spec, ..Self::default() }
    }
}

impl Order {
    pub fn has_terms(&self) -> bool {
        self.all_terms().any(|terms| !terms.is_empty())
    }

    /// Whether its `spec` says all of it.
    pub fn is_plain(&self) -> bool {
        !self.has_terms() && self.selections.iter().all(|ends| *ends == [None; 2])
    }

    pub fn all_terms(&self) -> impl Iterator<Item = &Terms> {
        [&self.terms].into_iter().chain(&self.link_terms)
    }

    /// So that orders that mean the same are equal.
    pub(crate) fn trim(&mut self) {
        while self.link_terms.pop_if(|terms| terms.is_empty()).is_some() {}
        while self.selections.pop_if(|ends| *ends == [None; 2]).is_some() {}
        self.link_terms.shrink_to_fit();
        self.selections.shrink_to_fit();
    }

    /// By virtual link. `None`: it has no terms.
    pub(crate) fn limits(
        &self,
        substrate: &Substrate,
    ) -> Result<Vec<Option<Arc<Limits>>>, Invalid> {
        let name = &self.spec.name;
        let inherited = Limits::default().with(&self.terms, 0, name, substrate)?;
        let if_any = |limits: Limits| (limits != Limits::default()).then(|| Arc::new(limits));
        let shared = if_any(inherited.clone());
        let of_link = |position: usize| match self.link_terms.get(position) {
            Some(own) if !own.is_empty() => {
                let limits = inherited.with(own, self.terms.avoid.len(), name, substrate);
                limits.map(if_any).map_err(|fault| fault.within("links", position))
            }
            _ => Ok(shared.clone()),
        };
        (0..self.spec.links.len()).map(of_link).collect()
    }
}

/// A set in two sorted parts: what a network avoids, which all its virtual links share, and what
/// one of them avoids besides.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Avoided<T>(Vec<Arc<[T]>>);

impl<T> Default for Avoided<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Ord + Copy> Avoided<T> {
    fn with(&self, mut more: Vec<T>) -> Self {
        more.retain(|item| !self.contains(item));
        more.sort_unstable();
        more.dedup();
        let mut parts = self.0.clone();
        if !more.is_empty() {
            parts.push(more.into());
        }
        Self(parts)
    }

    pub(crate) fn contains(&self, item: &T) -> bool {
        self.0.iter().any(|part| part.binary_search(item).is_ok())
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// A virtual link's [`Terms`], checked against a substrate.
///
/// Avoided switches and risk groups are not expanded to their links, so the size of these limits
/// follows the size of the request, and not that of the topology.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Limits {
    pub survives: Survives,
    pub max_latency: Option<Duration>,
    pub avoided_links: Avoided<LinkId>,
    pub avoided_switches: Avoided<NodeId>,
    pub avoided_groups: Avoided<RiskGroupId>,
    pub diverse_from: Option<String>,
}

impl Limits {
    /// These limits with `terms` laid over them. `inherited` is how many names they avoid already.
    fn with(
        &self,
        terms: &Terms,
        inherited: usize,
        network: &str,
        substrate: &Substrate,
    ) -> Result<Self, Invalid> {
        name::check_count("avoid", inherited + terms.avoid.len(), MAX_AVOIDED)?;
        if terms.diverse_from.as_deref() == Some(network) {
            return Err(Invalid::new("diverse_from", "must name another network than this one"));
        }
        terms.diverse_from.iter().try_for_each(|other| name::check("diverse_from", other))?;
        let max_latency = latency::check("max_latency", terms.max_latency)?;
        let (mut links, mut switches, mut groups) = (Vec::new(), Vec::new(), Vec::new());
        for name in &terms.avoid {
            let (link, switch) = (substrate.link_named(name), substrate.node_named(name));
            let group = substrate.risk_group_named(name);
            if link.is_none() && switch.is_none() && group.is_none() {
                let problem = format!("the topology has no link, switch or risk group {name:?}");
                return Err(Invalid::new("avoid", problem));
            }
            links.extend(link);
            switches.extend(switch);
            groups.extend(group);
        }
        Ok(Self {
            survives: terms.survives.unwrap_or(self.survives),
            max_latency: max_latency.or(self.max_latency),
            avoided_links: self.avoided_links.with(links),
            avoided_switches: self.avoided_switches.with(switches),
            avoided_groups: self.avoided_groups.with(groups),
            diverse_from: terms.diverse_from.as_ref().or(self.diverse_from.as_ref()).cloned(),
        })
    }

    pub(crate) fn avoids(&self, link: LinkId, substrate: &Substrate) -> bool {
        let is_avoided = |failure| match failure {
            Failure::Link(link) => self.avoided_links.contains(&link),
            Failure::Switch(switch) => self.avoided_switches.contains(&switch),
            Failure::RiskGroup(group) => self.avoided_groups.contains(&group),
        };
        self.avoids_any() && substrate.failures_of(link).any(is_avoided)
    }

    fn avoids_any(&self) -> bool {
        !(self.avoided_links.is_empty()
            && self.avoided_switches.is_empty()
            && self.avoided_groups.is_empty())
    }

    /// Whether a route may cross `link`, as far as the link alone can tell.
    pub(crate) fn allows(&self, link: LinkId, substrate: &Substrate) -> bool {
        !self.avoids(link, substrate)
            && (self.max_latency.is_none() || substrate[link].latency.is_some())
    }

    /// Whether some bypasses would break them.
    pub(crate) fn bind_bypasses(&self) -> bool {
        self.max_latency.is_some() || self.avoids_any()
    }

    /// The names of those that are set.
    pub(crate) fn names(&self) -> Vec<&'static str> {
        let terms = [
            ("survives", self.survives.any()),
            ("max_latency", self.max_latency.is_some()),
            ("avoid", self.avoids_any()),
            ("diverse_from", self.diverse_from.is_some()),
        ];
        terms.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect()
    }
}

impl Demand {
    pub(crate) fn diverse_from(&self) -> Option<&str> {
        self.limits.as_ref()?.diverse_from.as_deref()
    }

    /// The same with no protection and no terms.
    pub(crate) fn primary_only(&self) -> Self {
        let mut demand = self.clone();
        (demand.protection, demand.limits) = (Protection::None, None);
        demand
    }
}
