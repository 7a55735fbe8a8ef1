//! Combines what the agents at the two ends of each link report into one status.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::sync::Arc;

use sidestep_embedding::internal::{LinkId, LinkState, NodeId};
use sidestep_northbound::convert::link_state;
use sidestep_proto::findings::{BFD_DOWN, port_fault};
use sidestep_proto::v1::{self, Cabling};

use crate::control::Overview;
use crate::fabric::{WireFormat, stamp};

/// What is known of the measurements and the queues at one end of a link.
#[derive(Clone, Copy, Default)]
pub(crate) struct EndReport {
    /// The quality of the direction that ends here, if that is known and recent.
    pub incoming: Option<v1::Quality>,
    pub queue_drops: v1::QueueDrops,
    /// Whether the agent is too old to set up queues.
    pub lacks_queues: bool,
}

/// The percentage of a line rate that bookings are sure of, whatever the size of the tenants' frames.
/// The rest is for Ethernet's overhead on the smallest frames, and for the other two queues.
const BOOKABLE_PERCENT: u64 = 75;

pub(crate) struct Cables<'a> {
    overview: &'a Overview,
    /// The latest observations of each switch's agent.
    observed: Vec<Arc<v1::Observations>>,
    /// The reports from the two ends of each link.
    measured: Vec<[EndReport; 2]>,
    /// The link and the end that send each hello stamp.
    ends: OnceCell<HashMap<u32, (LinkId, NodeId)>>,
}

impl<'a> Cables<'a> {
    pub(crate) fn new(
        overview: &'a Overview,
        observed: Vec<Arc<v1::Observations>>,
        measured: Vec<[EndReport; 2]>,
    ) -> Self {
        Self { overview, observed, measured, ends: OnceCell::new() }
    }

    /// Returns the report of each end that has made one.
    fn reports(&self, link: LinkId) -> impl Iterator<Item = (NodeId, &v1::Cable)> {
        let spec = &self.overview.substrate[link];
        spec.ends.into_iter().filter_map(move |end| {
            Some((end, self.observed[end].cables.iter().find(|cable| cable.link == spec.name)?))
        })
    }

    /// Returns a status without the link's name and bookings.
    pub(crate) fn status(&self, link: LinkId) -> v1::LinkStatus {
        let (degradation, [from, to]) = (self.overview.degradation(link), self.measured[link]);
        let guarantee = self.guarantee(link);
        v1::LinkStatus {
            state: link_state(self.overview.reported_state(link)),
            degraded: degradation.is_some(),
            heavily_degraded: degradation.is_some_and(|it| it.is_heavy),
            forward: to.incoming,
            reverse: from.incoming,
            queue_drops: Some(v1::QueueDrops {
                booked: from.queue_drops.booked.saturating_add(to.queue_drops.booked),
                other: from.queue_drops.other.saturating_add(to.queue_drops.other),
            }),
            guaranteed: guarantee.as_ref().map(Result::is_ok),
            guarantee_fault: guarantee.and_then(Result::err).unwrap_or_default(),
            ..self.cabling(link)
        }
    }

    /// Returns whether both ends keep booked traffic ahead of other traffic, with the reason if one
    /// does not. Returns `None` if that is not known.
    fn guarantee(&self, link: LinkId) -> Option<Result<(), String>> {
        let (overview, mut ends_with_queues) = (self.overview, 0);
        if overview.states[link] == LinkState::Down {
            return None;
        }
        let line_rate = overview.substrate.te_attributes()[link.index()].line_rate;
        if line_rate.is_some_and(|it| overview.primary[link].0 > it.0 / 100 * BOOKABLE_PERCENT) {
            return Some(Err(format!(
                "over {BOOKABLE_PERCENT}% of its line_rate is booked, so small frames can overfill it"
            )));
        }
        let ends = overview.substrate[link].ends.into_iter().zip(self.measured[link]);
        for (end, measured) in ends.filter(|&(end, _)| overview.connected[end]) {
            let cable = self.reports(link).find(|&(reporter, _)| reporter == end);
            match cable.and_then(|(_, cable)| cable.queue_fault.as_deref()) {
                Some("") => ends_with_queues += 1,
                Some(fault) => return Some(Err(format!("{}: {fault}", self.port(link, end)))),
                None if measured.lacks_queues => {
                    let switch = &overview.substrate[end].name;
                    return Some(Err(format!("the agent of {switch} is too old to set up queues")));
                }
                None => {}
            }
        }
        (ends_with_queues == 2).then_some(Ok(()))
    }

    /// Returns a status with only the fields that hellos and probes bear on.
    fn cabling(&self, link: LinkId) -> v1::LinkStatus {
        let overview = self.overview;
        let (substrate, is_down) = (&overview.substrate, overview.states[link] == LinkState::Down);
        // The report of a disconnected agent may be out of date, so it counts only for a link that
        // is down.
        let current = || self.reports(link).filter(|(end, _)| is_down || overview.connected[*end]);
        let faults = [Cabling::Miscabled, Cabling::TooSmall, Cabling::OneWay, Cabling::Silent];
        let faulty =
            faults.into_iter().find_map(|fault| current().find(|(_, it)| it.cabling() == fault));
        // BFD also fails when the far port is dead or the link is looped, so those are named first.
        let is_miscabled = faulty.is_some_and(|(_, cable)| cable.cabling() == Cabling::Miscabled);
        let dead_port = current()
            .filter(|(_, cable)| !cable.port_fault.is_empty())
            .min_by_key(|(_, cable)| cable.port_fault == BFD_DOWN)
            .filter(|(_, cable)| !(is_miscabled && cable.port_fault == BFD_DOWN));
        let verified = current().filter(|(end, cable)| {
            overview.connected[*end] && cable.cabling() == Cabling::Verified
        });
        let is_verified = verified.count() == 2;
        let suspect = overview.suspects.contains(&link);

        let (cabling, reason) = match (dead_port, faulty) {
            (Some((end, cable)), _) => {
                let (port, switch) = (substrate.port(link, end), &substrate[end].name);
                (Cabling::Unverified, port_fault(port, switch, &cable.port_fault))
            }
            (None, Some((end, cable))) => (cable.cabling(), self.discrepancy(link, end, cable)),
            (None, None) => {
                let cabling = if is_verified { Cabling::Verified } else { Cabling::Unverified };
                let ends = substrate[link].ends;
                let absent = ends.into_iter().find(|&end| !overview.connected[end]);
                let old = ends.into_iter().find(|&end| overview.echoes[end] == Some(false));
                let reason = match (overview.degradation(link), absent, old) {
                    _ if is_down => self.reason_for_down(link, is_verified),
                    (Some(degradation), ..) => {
                        format!("it {}", degradation.describe(&overview.names))
                    }
                    _ if suspect => "probes have stopped on it".to_owned(),
                    (_, Some(end), _) => format!("switch {} has no agent", substrate[end].name),
                    (.., Some(end)) => {
                        format!("the agent of {} sends no hellos", substrate[end].name)
                    }
                    _ if is_verified => String::new(),
                    _ => "no hello has come back yet".to_owned(),
                };
                (cabling, reason)
            }
        };
        let mtu = current().map(|(_, cable)| cable.mtu).filter(|&mtu| mtu > 0).min().unwrap_or(0);
        let maintenance = overview.is_under_maintenance(link);
        let reason = if maintenance { format!("drained, and down: {reason}") } else { reason };
        let cabling = cabling.into();
        v1::LinkStatus { cabling, mtu, reason, suspect, maintenance, ..Default::default() }
    }

    /// Explains why a link is down although no agent now reports a fault in it.
    fn reason_for_down(&self, link: LinkId, is_verified: bool) -> String {
        let overview = self.overview;
        let reports = overview.reports.get(&link).cloned().unwrap_or_default();
        let ends = overview.substrate[link].ends.into_iter();
        let mut reporters =
            ends.filter(|&end| reports.is_down_by_agent(&overview.substrate[end].name));
        let absent = reporters.clone().find(|&end| !overview.connected[end]);
        match (absent, reporters.next()) {
            (_, None) if is_verified => {
                "reported down through the API, but the agents' hellos cross it both ways".into()
            }
            _ if reports.is_down_by_api() => "reported down through the API".into(),
            (Some(end), _) => {
                let switch = &overview.substrate[end].name;
                format!("the agent of {switch} saw it fail, and is no longer connected")
            }
            (None, Some(end)) if self.observed[end].switch_lost => {
                format!("the agent of {} cannot reach its switch", overview.substrate[end].name)
            }
            (None, _) => "it has failed, and waits to be restored".into(),
        }
    }

    fn port(&self, link: LinkId, end: NodeId) -> String {
        let substrate = &self.overview.substrate;
        format!("port {} of {}", substrate.port(link, end), substrate[end].name)
    }

    fn discrepancy(&self, link: LinkId, end: NodeId, cable: &v1::Cable) -> String {
        let far_end = self.overview.substrate[link].across(end);
        let (near, far) = (self.port(link, end), self.port(link, far_end));
        match cable.cabling() {
            Cabling::TooSmall => {
                let formats = self.overview.formats;
                let (needed, tenants) = (formats.link_mtu(WireFormat::Mpls), formats.tenant_mtu);
                let found = cable.mtu;
                format!(
                    "expected an MTU of at least {needed} for tenants at {tenants}, found {found}"
                )
            }
            Cabling::Miscabled => {
                let found = self.port_with_stamp(cable.found_stamp);
                let found = found.as_deref().unwrap_or("a port that is not in the topology");
                let note = if found == near { ": the link is looped back" } else { "" };
                format!("expected {near} to lead to {far}, found {found}{note}")
            }
            Cabling::OneWay => {
                format!("expected frames both ways, found that none from {near} reaches {far}")
            }
            _ => format!("expected {near} to lead to {far}, found nothing"),
        }
    }

    fn port_with_stamp(&self, found: u32) -> Option<String> {
        let substrate = &self.overview.substrate;
        let ends = substrate.links().flat_map(|link| substrate[link].ends.map(|end| (link, end)));
        let stamp_of = |(link, end)| stamp(substrate.first_name(end), substrate.port(link, end));
        let ends = self.ends.get_or_init(|| ends.map(|end| (stamp_of(end), end)).collect());
        ends.get(&found).map(|&(link, end)| self.port(link, end))
    }
}
