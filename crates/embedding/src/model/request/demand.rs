//! One checked virtual link, which is what the router works on.

use std::sync::Arc;
use std::time::Duration;

use super::attachment::{Attachment, VlanSelector};
use super::constraints::ResolvedConstraints;
use super::hitless::HitlessCopy;
use super::lan::SitePair;
use super::via::Via;
use crate::model::{Backing, Bandwidth, LinkId, NodeId, Protection, Substrate, Survives};

/// A virtual link with its names resolved and its defaults filled in. The paper calls it `l^v`.
/// A hitless virtual link has a demand for each of its two copies, and both have its name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Demand {
    pub name: String,
    /// The positions of its two virtual nodes in the network's list of nodes.
    pub ends: [usize; 2],
    pub bandwidth: Bandwidth,
    pub protection: Protection,
    pub max_failure_probability: Option<f64>,
    pub copy: Option<HitlessCopy>,
    /// The sites at its two ends, if it is a pseudowire of a LAN.
    pub site_pair: Option<Arc<SitePair>>,
    /// The attachments that the request names. They are boxed because most requests name none.
    pub(super) attachments: Option<Box<[Option<Attachment>; 2]>>,
    pub(crate) constraints: Option<Arc<ResolvedConstraints>>,
    /// Whether even best-effort bypasses must be firm. That is so in a LAN, and under path
    /// constraints or a `max_failure_probability`, which a preempted bypass would break.
    pub(super) needs_firm_bypasses: bool,
}

impl Demand {
    /// Returns what identifies the demand from one version of its network to the next.
    pub fn key(&self) -> (&str, bool) {
        (&self.name, self.is_second_copy())
    }

    pub fn is_hitless(&self) -> bool {
        self.copy.is_some()
    }

    pub fn is_second_copy(&self) -> bool {
        matches!(self.copy, Some(HitlessCopy::Second { .. }))
    }

    /// Returns the position of the other copy's demand, if the virtual link is hitless.
    pub fn other_copy(&self) -> Option<usize> {
        let (HitlessCopy::First { second: other } | HitlessCopy::Second { first: other }) =
            self.copy?;
        Some(other)
    }

    pub fn wants_bypasses(&self) -> bool {
        matches!(self.protection, Protection::Required | Protection::BestEffort)
    }

    pub fn survives(&self) -> Survives {
        self.constraints.as_ref().map(|it| it.survives).unwrap_or_default()
    }

    /// Rebuilds the attachment at one `end` from a record that has only its port and its VLAN, if
    /// it has a single one. Any other selector is the one in the request.
    pub fn attachment_from(&self, end: usize, port: String, vlan: Option<u32>) -> Attachment {
        let requested = self.attachments()[end].as_ref().map(|it| it.vlans);
        let part = requested.filter(|vlans| vlans.is_tag_preserving_part());
        Attachment { port, vlans: part.unwrap_or(VlanSelector::from_vlan(vlan)) }
    }
}

impl Demand {
    /// Returns the attachment that the request names for each end, if any.
    pub(crate) fn attachments(&self) -> &[Option<Attachment>; 2] {
        self.attachments.as_deref().unwrap_or(&[None, None])
    }

    /// Returns its sites, if it shares its bookings with their other pseudowires. The copies of a
    /// hitless LAN do not, because a site's send limit counts each frame only once.
    pub(crate) fn sharing_sites(&self) -> Option<&SitePair> {
        self.site_pair.as_deref().filter(|_| !self.is_hitless())
    }

    /// Returns the backing that its bypasses should have, or `None` if it wants no bypasses.
    pub(crate) fn backing(&self) -> Option<Backing> {
        match self.protection {
            Protection::Required => Some(Backing::Firm),
            Protection::BestEffort if self.needs_firm_bypasses => Some(Backing::Firm),
            Protection::BestEffort => Some(Backing::Pooled),
            Protection::Hitless | Protection::None => None,
        }
    }

    pub(crate) fn requires_protection(&self) -> bool {
        self.protection == Protection::Required
    }

    /// Returns whether it has required protection, path constraints or a limit on its risk.
    pub(crate) fn has_guarantees(&self) -> bool {
        self.requires_protection() || self.needs_firm_bypasses
    }

    /// Returns the risk of a hop on `link` that has no bypass. Where links have costs, those alone
    /// choose the path of a virtual link that wants no bypasses.
    pub(crate) fn risk_without_bypass(&self, link: LinkId, substrate: &Substrate) -> u64 {
        if self.goes_by_cost(substrate) { 0 } else { substrate.risk_units(link) }
    }

    pub(crate) fn goes_by_cost(&self, substrate: &Substrate) -> bool {
        substrate.has_costs() && !self.wants_bypasses()
    }

    pub(crate) fn via(&self) -> Option<&Via> {
        Some(&self.constraints.as_ref()?.via).filter(|via| !via.is_empty())
    }

    pub(crate) fn max_latency(&self) -> Option<Duration> {
        self.constraints.as_ref()?.max_latency
    }

    pub(crate) fn diverse_from(&self) -> Option<&str> {
        self.constraints.as_ref()?.diverse_from.as_deref()
    }

    pub(crate) fn avoids(&self, link: LinkId, substrate: &Substrate) -> bool {
        self.constraints.as_ref().is_some_and(|it| it.avoids(link, substrate))
    }

    pub(crate) fn avoids_switch(&self, switch: NodeId) -> bool {
        self.constraints.as_ref().is_some_and(|it| it.avoids_switch(switch))
    }

    /// Returns whether a route may cross `link`: it is not avoided, and its latency is known if
    /// that is limited.
    pub(crate) fn may_cross(&self, link: LinkId, substrate: &Substrate) -> bool {
        !self.avoids(link, substrate)
            && (self.max_latency().is_none() || substrate[link].latency.is_some())
    }

    /// Returns whether its constraints rule out some bypasses, and not only some primaries.
    pub(crate) fn restricts_bypasses(&self) -> bool {
        self.constraints.as_ref().is_some_and(|it| it.restrict_bypasses())
    }

    /// Returns a copy with best-effort protection, whose bypasses are still firm.
    pub(crate) fn as_best_effort(&self) -> Self {
        Self { protection: Protection::BestEffort, needs_firm_bypasses: true, ..self.clone() }
    }

    /// Returns a copy whose routes may go anywhere. It keeps only the `survives` constraint.
    pub(crate) fn without_route_constraints(&self) -> Self {
        let survives = self.survives();
        let kept = || Arc::new(ResolvedConstraints { survives, ..Default::default() });
        Self { constraints: survives.any().then(kept), ..self.clone() }
    }

    /// Returns a copy with no protection and no constraints.
    pub(crate) fn primary_only(&self) -> Self {
        Self { protection: Protection::None, copy: None, constraints: None, ..self.clone() }
    }

    /// Returns the demand of a hitless link's second copy, given that of the first at `first`. The
    /// attachments and the `via` belong to the first copy alone.
    pub(super) fn second_copy(&self, first: usize) -> Self {
        let without_via = |it: &Arc<ResolvedConstraints>| {
            Arc::new(ResolvedConstraints { via: Via::default(), ..ResolvedConstraints::clone(it) })
        };
        Self {
            copy: Some(HitlessCopy::Second { first }),
            attachments: None,
            constraints: self.constraints.as_ref().map(without_via),
            ..self.clone()
        }
    }
}
