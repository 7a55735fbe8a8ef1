//! Agents' sessions and their messages. A lost agent is not a failure, as its switch keeps
//! forwarding.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use sidestep_northbound::Refusal;

use super::links::LinkMonitor;
use crate::control::context::{Cause, Context, EventKind, WaitsFor};
use crate::fabric::{Capabilities, Label, Observations, Session, SwitchInventory, SwitchKey};
use crate::intent::AgentReport;

#[derive(Clone)]
pub(crate) enum AgentMessage {
    /// The switch holds the update with this version, except for the refused entries, given by id.
    Ack {
        version: u64,
        refusals: BTreeMap<u64, Arc<str>>,
    },
    Links(Vec<AgentReport>),
    Inventory(SwitchInventory),
    Observations(Observations),
    Probes(Vec<Probe>),
}

/// Opens a session for a switch, and ends any earlier one.
pub(crate) fn connect(
    cx: &mut Context,
    links: &mut LinkMonitor,
    name: &str,
    agent: Capabilities,
) -> Result<Session, Refusal> {
    let unknown = || Refusal::NotFound { kind: "switch", name: name.to_owned() };
    let node = cx.plan.engine.substrate().node_named(name).ok_or_else(unknown)?;
    let switch = cx.fabric.names().switch(node);
    cx.publisher.outbox.ended.extend(cx.fabric.state.switches.session(switch));
    if cx.fabric.state.switches.set_capabilities(switch, agent) {
        cx.invalidate_around(switch, Cause::Switch);
        links.take_observed_loss(cx, switch);
        apply_inventory(cx, switch);
    }
    if cx.fabric.state.switches.agent_lost_at(switch).is_some() {
        cx.schedule.invalidate([switch], Cause::Switch);
    }
    announce(cx, switch, true);
    let session = cx.fabric.state.switches.connect(switch);
    refresh_links(cx, switch);
    Ok(session)
}

pub(crate) fn disconnect(cx: &mut Context, session: Session, last_heard: SystemTime) {
    if cx.fabric.state.switches.is_current(session) {
        cx.fabric.state.switches.disconnect(session.switch, last_heard);
        // The networks at the switch may now have no agent to observe them.
        cx.schedule.invalidate([session.switch], Cause::Switch);
        announce(cx, session.switch, false);
    }
}

fn announce(cx: &mut Context, switch: SwitchKey, connected: bool) {
    cx.schedule.node_failure_check_due = true;
    let switch = cx.fabric.names()[switch].clone();
    cx.publisher.outbox.events.push(EventKind::Agent { switch, connected }.into());
}

/// Takes a message from an agent, and ignores it if another session has replaced this one.
pub(crate) fn receive(
    cx: &mut Context,
    links: &mut LinkMonitor,
    session: Session,
    message: AgentMessage,
) {
    let (switches, switch) = (&mut cx.fabric.state.switches, session.switch);
    if !switches.is_current(session) {
        return;
    }
    match message {
        AgentMessage::Ack { version, refusals } => {
            let Some(refusals_changed) = switches.acknowledge(session, version, refusals) else {
                return;
            };
            cx.schedule.notify(WaitsFor::Switch(switch));
            refresh_links(cx, switch);
            // A change in the refusals can affect pseudowires that were confirmed long ago.
            if refusals_changed {
                cx.invalidate_around(switch, Cause::Switch);
            }
        }
        AgentMessage::Links(reports) => links.take_agent_reports(cx, switch, reports),
        AgentMessage::Inventory(inventory) => {
            if switches.set_inventory(switch, inventory) {
                cx.invalidate_around(switch, Cause::Switch);
                apply_inventory(cx, switch);
            }
        }
        AgentMessage::Observations(observations) => {
            if switches.set_observations(switch, observations) {
                cx.invalidate_around(switch, Cause::Switch);
                cx.schedule.node_failure_check_due = true;
                links.take_observed_loss(cx, switch);
            }
        }
        AgentMessage::Probes(all) => all.into_iter().for_each(|it| record_probe(cx, switch, it)),
    }
}

/// Tells admission the names of a switch's ports, how many rules the switch can hold, and whether a
/// hitless line or a site can be there.
pub(crate) fn apply_inventory(cx: &mut Context, switch: SwitchKey) {
    let (names, switches) = (cx.fabric.names(), &cx.fabric.state.switches);
    let Some(node) = names.node_id(switch) else { return };
    let is_mpls_only = cx.fabric.state.format_policy.mpls_only;
    let by_policy = is_mpls_only.then_some("the controller runs with --mpls-only");
    cx.plan.engine.set_hitless_fault(node, switches.hitless_fault(switch).or(by_policy));
    cx.plan.engine.set_lan_fault(node, switches.lan_fault(switch).or(by_policy));
    if let Some(inventory) = switches.inventory(switch) {
        cx.plan.engine.set_port_names(node, &inventory.port_names);
        cx.plan.rules.set_limit(&names[switch], inventory.rule_limit.clone());
    }
}

fn refresh_links(cx: &mut Context, switch: SwitchKey) {
    for link in cx.fabric.state.refresh_links(switch) {
        if let Some(link) = cx.fabric.names().link_id(link) {
            cx.mark_views_stale(link);
        }
    }
}

/// An agent's report about one probe.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Probe {
    Answered(Label),
    Lost(Label),
    /// A probe from another switch passed through this one.
    Seen {
        label: Label,
        returning: bool,
    },
}

/// Passes a probe's result to the fabric, which locates faults, and marks faulty links as suspect.
fn record_probe(cx: &mut Context, switch: SwitchKey, probe: Probe) {
    let outcome = match probe {
        Probe::Answered(label) => cx.fabric.record_probe(switch, label, true),
        Probe::Lost(label) => cx.fabric.record_probe(switch, label, false),
        Probe::Seen { label, returning } => {
            return cx.fabric.state.probes.record_sighting(switch, label, returning);
        }
    };
    let (names, plan) = (cx.fabric.names(), &mut cx.plan);
    for &link in outcome.cleared_faults.iter().flat_map(|fault| &fault.links) {
        if plan.suspects.remove(&names[link], &mut plan.engine) {
            plan.repairs.note_freed(cx.now);
        }
    }
    for &link in outcome.new_fault.iter().flat_map(|fault| &fault.links) {
        plan.suspects.insert(&names[link], &mut plan.engine, cx.now);
        // A pseudowire that found no other route before may find one now that the fault is located.
        plan.repairs.note_freed(cx.now);
    }
    if let Some(id) = outcome.pseudowire {
        cx.schedule.wake(id);
    }
    for switch in outcome.verified_at.into_iter() {
        cx.schedule.notify(WaitsFor::Switch(switch));
    }
    cx.schedule.invalidate(outcome.changed_at, Cause::Switch);
}
