//! The Diagnose call, which finds whatever would stop protection from working, and suggests a
//! remedy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use sidestep_embedding::internal::{Condition, LinkId, LinkState, NodeId, Protection};
use sidestep_northbound::rules::RuleLimit;
use sidestep_proto::findings;
use sidestep_proto::json::word;
use sidestep_proto::v1::{self, Cabling, Finding};

use crate::control::{Overview, View};
use crate::fabric::{PendingKind, SwitchFault, WireFormat};
use crate::intent::LinkReports;
use crate::messages;
use crate::runtime::{Handle, Published};

/// The most networks listed for each kind of fault, so that one dead switch does not hide the other
/// findings.
const NETWORKS_NAMED: usize = 20;

pub(crate) fn diagnose(leader: &Handle) -> Vec<Finding> {
    let published = &leader.published;
    let (overview, foreign) = (published.overview(), leader.ownership.foreign());
    let (substrate, cables) = (&overview.substrate, published.telemetry.cables(&overview));
    let mut found = Vec::new();
    if substrate.nodes().len() == 0 {
        let cure = "give it --topology, or run `sidestep set-topology`";
        found.push(Finding::error("it has no topology", cure).about("the controller".into()));
    }
    if let Some(fault) = &*published.history.fault.borrow() {
        let problem = format!("its history cannot be written: {fault}");
        let cure = "make room, or repair the store. Until then, time may be reported as unknown";
        found.push(Finding::warning(problem, cure).about("the controller".into()));
    }
    for node in substrate.nodes().filter(|&node| !is_off_for_maintenance(node, &overview)) {
        let name = &substrate[node].name;
        let of_switch = match foreign.iter().find(|fault| fault.switch == *name) {
            Some(fault) => {
                let (problem, cure) = fault.reason.split_once(": ").unwrap_or((&fault.reason, ""));
                vec![Finding::error(problem, cure)]
            }
            None => switch(node, &overview, published),
        };
        found.extend(of_switch.into_iter().map(|it| it.about(format!("switch {name}"))));
    }
    found.extend(published.streams.contested(&overview).iter().map(findings::contested));
    for id in substrate.links().filter(|&link| !overview.is_under_maintenance(link)) {
        let status = cables.status(id);
        let unguaranteed = unguaranteed(&status);
        let of_link = link(id, status, &overview, published).into_iter().chain(unguaranteed);
        found.extend(of_link.map(|it| it.about(format!("link {}", substrate[id].name))));
    }
    let views = published.networks();
    found.extend(overfull_switches(&views, &overview, published));
    found.extend(networks(&views));
    findings::sort(&mut found);
    found
}

/// Finds the switches that lack room for repairs. Admission keeps that room, but a limit may have
/// been lowered since, or may not have been known at the time.
fn overfull_switches(
    views: &[Arc<View>],
    overview: &Overview,
    published: &Published,
) -> Vec<Finding> {
    let (budget, substrate) = (published.rule_budget(), &overview.substrate);
    if published.telemetry.agents.iter().all(|agent| agent.survey.max_rules.is_none()) {
        return Vec::new();
    }
    let views = views.iter().filter(|view| overview.covers(view));
    let overfull = budget.overfull(views.map(|view| &*view.network), substrate);
    let finding = |(switch, needed, RuleLimit { max_rules, setting }): (NodeId, u64, &_)| {
        let problem =
            format!("it can hold {max_rules} rules, and may need {needed} to repair its networks");
        let subject = format!("switch {}", substrate[switch].name);
        Finding::warning(problem, format!("raise {setting}")).about(subject)
    };
    overfull.into_iter().map(finding).collect()
}

/// Returns whether a switch has been drained and then turned off.
fn is_off_for_maintenance(node: NodeId, overview: &Overview) -> bool {
    let is_off = !overview.connected[node] || overview.node_failure(node).is_some();
    is_off && overview.is_drained(node)
}

fn switch(node: NodeId, overview: &Overview, published: &Published) -> Vec<Finding> {
    if let Some(reason) = overview.node_failure(node) {
        let problem = format!("it is dead: {reason}");
        return vec![Finding::error(problem, "start Open vSwitch and its agent")];
    }
    if !overview.connected[node] {
        let problem = "it has no agent, so nothing on it can be repaired or checked";
        let cure = "start fastreroute-agent beside it, and see `fastreroute-agent --check` there";
        return vec![Finding::error(problem, cure)];
    }
    let agent = published.telemetry.agent(overview.names.switch(node));
    let mut found = agent.observations.findings.clone();
    found.extend(overview.faults[node].map(|fault| {
        let cure = match fault {
            SwitchFault::Refusing => "the agent's log says why: make room in the switch's tables",
            SwitchFault::Disconnected | SwitchFault::Unresponsive => {
                "check that the agent and Open vSwitch are running"
            }
        };
        Finding::error(format!("it gets nothing new, as {fault}"), cure)
    }));
    let own_version = env!("CARGO_PKG_VERSION");
    let upgrade = format!("install fastreroute-agent {own_version}");
    if overview.echoes[node] == Some(false) {
        let problem = "its agent is too old to verify links and bypasses, or to count traffic";
        found.push(Finding::warning(problem, upgrade));
    } else if agent.version != own_version {
        let problem = format!("its agent is {}, and the controller {own_version}", agent.version);
        found.push(Finding::warning(problem, upgrade));
    }
    if !agent.survey.edge_fault.is_empty() {
        let cure =
            "give the agent CAP_NET_ADMIN and db.sock, and accept UDP port 21331 on sidestep*";
        let v1::Survey { kernel_datapath, edge_fault, .. } = &*agent.survey;
        found.push(forces_mpls(*kernel_datapath, edge_fault.clone(), cure.into()));
    }
    found
}

/// Returns the finding for a fault that rules out VXLAN. It is an error on the kernel datapath,
/// which loses much of the traffic that is carried in MPLS.
fn forces_mpls(kernel_datapath: bool, problem: String, cure: String) -> Finding {
    if kernel_datapath { Finding::error(problem, cure) } else { Finding::warning(problem, cure) }
}

fn unguaranteed(status: &v1::LinkStatus) -> Option<Finding> {
    let cure =
        "let a current agent set up the queues at both ends, or keep other traffic off the link";
    findings::unguaranteed(status).map(|problem| Finding::warning(problem, cure))
}

fn link(
    id: LinkId,
    status: v1::LinkStatus,
    overview: &Overview,
    published: &Published,
) -> Option<Finding> {
    let needed = overview.formats.link_mtu(WireFormat::Vxlan);
    let raise = format!("give both its ports, and all between, an MTU of {needed}");
    let cure = match status.cabling() {
        Cabling::Miscabled => "move the cable, or correct the link's ports in the topology".into(),
        Cabling::TooSmall => format!("{raise}, or lower the controller's --tenant-mtu"),
        Cabling::OneWay | Cabling::Silent => {
            "check the cable, and any filter or foreign rule on its ports".into()
        }
        _ if overview.reports.get(&id).is_some_and(LinkReports::is_down_by_api_only) => {
            "if `sidestep sync` or another controller reported it, see what that controller has for its ports; else run `sidestep report LINK up`".into()
        }
        _ if overview.states[id] == LinkState::Down => {
            "repair the link, and allow for its wait to restore. If it works and an agent is gone, start that agent or run `sidestep report LINK up`".into()
        }
        _ if status.degraded => {
            "check the cable, its optics and its ports' error counters. If a carrier limits the link's rate, give the link a line_rate. It returns by itself once it proves clean".into()
        }
        _ if status.suspect => "look for a foreign rule on the switches at its ends".into(),
        _ if (1..needed).contains(&status.mtu) => {
            let problem = format!("its MTU of {} is too small for VXLAN", status.mtu);
            let mut ends =
                overview.substrate[id].ends.into_iter().map(|end| overview.names.switch(end));
            let is_kernel = ends.any(|end| published.telemetry.agent(end).survey.kernel_datapath);
            return Some(forces_mpls(is_kernel, problem, raise));
        }
        _ => return None,
    };
    Some(Finding::error(status.reason, cure))
}

fn networks(views: &[Arc<View>]) -> Vec<Finding> {
    let mut by_cure = BTreeMap::<_, Vec<_>>::new();
    for view in views {
        let fault = network(view).map(|(problem, cure)| Finding::error(problem, cure));
        let unattached =
            unattached(view).map(|problem| Finding::warning(problem, findings::ATTACH));
        for finding in fault.into_iter().chain(unattached) {
            let about = format!("network {}", view.network.name());
            by_cure.entry(finding.cure.clone()).or_default().push(finding.about(about));
        }
    }
    for found in by_cure.values_mut().filter(|found| found.len() > NETWORKS_NAMED) {
        let subject = format!("{} more networks", found.drain(NETWORKS_NAMED..).len());
        let problem = "they have a fault of the same kind".to_owned();
        found.push(Finding { subject, problem, ..found[0].clone() });
    }
    by_cure.into_values().flatten().collect()
}

fn unattached(view: &View) -> Option<String> {
    let links = view.network.virtual_links().filter(|(_, route)| route.attachments.contains(&None));
    findings::unattached(links.map(|(demand, _)| &*demand.name))
}

fn network(view: &View) -> Option<(String, &'static str)> {
    if let Some((_, defect)) = view.defects.first() {
        // Several sites of a LAN may each have the same kind of fault.
        let cure = messages::remedy(defect);
        let alike = view.defects.iter().map(|(_, it)| it).filter(|it| {
            *it == defect
                || !view.sites.is_empty()
                    && it.attachment().is_some()
                    && messages::remedy(it) == cure
        });
        let problems = BTreeSet::from_iter(alike.map(|it| messages::defect(it, &view.names)));
        return Some((Vec::from_iter(problems).join("; "), cure));
    }
    if let Some(refusal) = view.pending_reason.as_ref().filter(|it| it.is_refusal()) {
        let cure = match refusal.kind {
            PendingKind::AttachmentClash { .. } => {
                "release one of the two networks, or update it to another attachment"
            }
            _ => "fix the cause that the switch reports, or update the network",
        };
        return Some((messages::network(view).reason, cure));
    }
    if let Some(broken) = view.broken_limits.first() {
        return Some((broken.clone(), "repair the link that it was moved off, or add capacity"));
    }
    let mut demands = view.network.links();
    let lacks = demands.any(|(demand, route)| {
        demand.protection == Protection::Required
            && route.hops.iter().any(|hop| !hop.is_protected())
    });
    let status = view.status.filter(|&status| status == Condition::Down || lacks)?;
    Some((format!("it is {}", word(status)), "`sidestep explain` says what it lacks"))
}
