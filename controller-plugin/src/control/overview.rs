//! The snapshot of the links and switches that readers see.

use std::collections::BTreeMap;
use std::sync::Arc;

use sidestep_embedding::internal::{Bandwidth, LinkId, LinkState, NodeId, Strategy, Substrate};
use sidestep_northbound::{Refusal, analysis};
use sidestep_proto::v1;

use super::context::Context;
use super::monitor::LinkMonitor;
use super::view::View;
use crate::fabric::{Degradation, FormatPolicy, Names, SwitchFault, SwitchKey};
use crate::intent::LinkReports;

#[derive(Clone, Debug)]
pub(crate) struct Overview {
    pub substrate: Arc<Substrate>,
    /// The value of `Plan::numbering`. While it stays the same, links and switches keep their ids.
    pub numbering: u64,
    pub strategy: Strategy,
    /// The state of each link as traffic sees it, in which heavy loss counts as a drain.
    pub states: Vec<LinkState>,
    /// The bandwidth that primaries have booked on each link.
    pub primary: Vec<Bandwidth>,
    /// The bandwidth that is reserved on each link for make before break.
    pub reserved: Vec<Bandwidth>,
    /// The reports about each link that is not up, or is degraded.
    pub reports: BTreeMap<LinkId, LinkReports>,
    /// Whether each switch's agent is connected.
    pub connected: Vec<bool>,
    /// Whether each switch echoes probes, where that is known.
    pub echoes: Vec<Option<bool>>,
    /// The reason why each switch cannot be programmed, if it cannot.
    pub faults: Vec<Option<SwitchFault>>,
    /// The switches that count as dead, each with the reason.
    pub dead: Vec<(NodeId, &'static str)>,
    pub suspects: Vec<LinkId>,
    pub formats: FormatPolicy,
    pub names: Arc<Names>,
}

impl Overview {
    /// Returns whether every id in `view` means the same here. Just after a change of topology, a
    /// view may be of an older or a newer one.
    pub(crate) fn covers(&self, view: &View) -> bool {
        view.numbering == self.numbering
            && view.substrate.links().len() <= self.substrate.links().len()
    }

    pub(super) fn new(cx: &Context, links: &LinkMonitor) -> Self {
        let (engine, fabric, names) = (&cx.plan.engine, &cx.fabric.state, cx.fabric.names());
        let (substrate, switches) = (engine.substrate(), &fabric.switches);
        let keys = || substrate.nodes().map(|node| names.switch(node));
        let reserved =
            |link| engine.transient_load(link).primary + engine.transient_load(link).diverted;
        let is_notable = |it: &LinkReports| it.state() != LinkState::Up || it.is_degraded();
        let notable = substrate.links().filter(|&link| is_notable(&links.reports[link]));
        let dead = fabric.dead_switches.iter();
        Self {
            substrate: substrate.clone(),
            numbering: cx.plan.numbering,
            strategy: engine.strategy(),
            states: engine.link_states().to_vec(),
            primary: substrate.links().map(|link| engine.primary_booked(link)).collect(),
            reserved: substrate.links().map(reserved).collect(),
            reports: notable.map(|link| (link, links.reports[link].clone())).collect(),
            connected: keys().map(|switch| switches.session(switch).is_some()).collect(),
            echoes: keys().map(|switch| switches.echoes_probes(switch)).collect(),
            faults: keys().map(|switch| switches.fault(switch)).collect(),
            dead: dead.filter_map(|(&switch, &why)| Some((names.node_id(switch)?, why))).collect(),
            suspects: cx.plan.suspects.links(substrate),
            formats: fabric.format_policy,
            names: names.clone(),
        }
    }

    /// Returns the state of a link as users see it, in which a degraded link is up.
    pub(crate) fn reported_state(&self, link: LinkId) -> LinkState {
        self.reports.get(&link).map_or(LinkState::Up, LinkReports::state)
    }

    /// Returns what a link loses, if it is degraded and not down.
    pub(crate) fn degradation(&self, link: LinkId) -> Option<Degradation> {
        self.reports.get(&link).filter(|reports| reports.is_degraded())?.degradation
    }

    pub(crate) fn is_under_maintenance(&self, link: LinkId) -> bool {
        self.reports.get(&link).is_some_and(LinkReports::is_under_maintenance)
    }

    /// Returns whether all of a switch's links are drained, so that the switch may be turned off.
    pub(crate) fn is_drained(&self, switch: NodeId) -> bool {
        let mut links = self.substrate.links_at(switch).peekable();
        links.peek().is_some()
            && links.all(|link| self.reports.get(&link).is_some_and(LinkReports::is_drained))
    }

    /// Returns the reason why a switch counts as dead, if it does.
    pub(crate) fn node_failure(&self, switch: NodeId) -> Option<&'static str> {
        self.dead.iter().find(|(dead, _)| *dead == switch).map(|&(_, reason)| reason)
    }

    pub(crate) fn echoes_probes(&self, switch: SwitchKey) -> bool {
        self.names.node_id(switch).is_some_and(|node| self.echoes[node] == Some(true))
    }

    /// Returns whether a switch has a connected agent that can send probes and report seeing them.
    pub(crate) fn can_probe(&self, switch: SwitchKey) -> bool {
        self.echoes_probes(switch)
            && self.names.node_id(switch).is_some_and(|node| self.connected[node])
    }

    /// Answers a what-if from every hop that may carry traffic. The views must have this numbering.
    pub(crate) fn what_if(
        &self,
        views: &[Arc<View>],
        request: v1::WhatIfRequest,
    ) -> Result<v1::WhatIfResponse, Refusal> {
        let networks: Vec<_> = views.iter().map(|view| view.with_active_hops()).collect();
        analysis::what_if(&self.substrate, &self.states, networks.iter().map(|it| &**it), request)
    }
}
