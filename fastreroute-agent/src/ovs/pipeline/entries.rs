//! Picks the rules for each kind of entry, and has those that are alike in both wire formats.

use sidestep_forwarding::{Resolved, TunnelHead};
use sidestep_proto::v1::{Path, WireFormat};

use super::builder::{Result, RuleBuilder};
use super::outlet::Outlet;
use super::tables::{LABEL_TABLE, PRIORITY};
use super::{attachments, lan, mpls, probes, vxlan};
use crate::ovs::openflow::{Action, Bucket, Field, Flow, GroupId, Rule, Watch};
use crate::ovs::ports::Port;
use crate::ovs::vtep::Vtep;

/// The reason why a hitless line cannot end on Open vSwitch.
pub(crate) const NO_HITLESS_LINES: &str = "Open vSwitch can neither number frames nor eliminate duplicates: use the eBPF data plane there";

pub(crate) fn encode(id: u64, entry: &Resolved<Port>, vtep: Option<Vtep>) -> Result<RuleBuilder> {
    let mut builder = RuleBuilder { entry: id, vtep, ..RuleBuilder::default() };
    let out = &mut builder;
    match entry {
        Resolved::Link { port: Some(port), stamp } => link(out, port, *stamp),
        Resolved::Link { port: None, .. } => {}
        Resolved::TunnelHead(head) => tunnel_head(out, head),
        Resolved::TunnelHop(hop) if hop.format == WireFormat::Vxlan => vxlan::tunnel_hop(out, hop),
        Resolved::TunnelHop(hop) => mpls::tunnel_hop(out, hop),
        Resolved::MplsIngress { path, from, booking, next_hop, .. } => {
            let onward = out.forward(next_hop);
            mpls::ingress(out, path, from, *booking, onward);
            probes::loop_back(out, path, WireFormat::Mpls, &[onward]);
        }
        Resolved::VxlanIngress { path, from, shaper, .. } => {
            vxlan::ingress(out, path, from, *shaper)?
        }
        Resolved::Replica { .. } => return Err(NO_HITLESS_LINES.into()),
        Resolved::VxlanHead { path, booking, next_hop, site, .. } => {
            let onward = out.forward(next_hop);
            let limit = site.as_ref().map(|site| lan::send_limit(out, site)).unwrap_or_default();
            vxlan::head(out, path, *booking, &[limit, vec![onward]].concat())?;
            probes::loop_back(out, path, WireFormat::Vxlan, &[onward]);
        }
        Resolved::LspHop { path, format: WireFormat::Vxlan, next } => vxlan::hop(out, path, next)?,
        Resolved::LspHop { path, next, .. } => mpls::hop(out, path, next),
        Resolved::CrossConnect { path, from, to, booking, .. } => {
            let mut actions = Vec::from_iter(attachments::untag(from, path));
            actions.push(Action::ForgetInPort);
            actions.extend(attachments::deliver(out, to, path));
            let meter = out.meter(path, *booking, false);
            for flow in attachments::classify(out, from) {
                out.flow(Flow { meter, actions: actions.clone(), ..flow });
            }
        }
        Resolved::SiteIngress { path, from, shaper, .. } => {
            let actions = vxlan::encap(out.vtep()?, path, *shaper);
            lan::ingress(out, from, actions);
        }
        Resolved::SiteEgress { path, format, to } => {
            let delivery = lan::egress(out, to);
            // A pseudowire within one switch has no format, and its frames come from its ingress.
            if *format == WireFormat::Vxlan {
                vxlan::egress(out, path, delivery)?;
            }
        }
        Resolved::SiteCrossConnect { from, to, .. } => {
            let delivery = lan::egress(out, to);
            lan::ingress(out, from, [vec![Action::ForgetInPort], delivery].concat());
        }
    }
    Ok(builder)
}

fn link(out: &mut RuleBuilder, link_port: &Port, stamp: u32) {
    for &port in &link_port.members {
        for fields in [mpls::OUTER_HEADER, vxlan::OUTER_HEADER] {
            let matches = [&[Field::InPort(port)], fields].concat();
            // A bypass often starts or ends by sending a frame back out of the port it came in by.
            let flow = Flow::new(0, PRIORITY, matches, vec![Action::ForgetInPort]);
            out.flow(Flow { goto: Some(LABEL_TABLE), ..flow });
        }
    }
    probes::link(out, link_port, stamp);
    out.onward = vec![Outlet::of(link_port).0.action];
}

/// Adds the fast-failover group with which the switch chooses between a link and its bypass.
fn tunnel_head(out: &mut RuleBuilder, head: &TunnelHead<Port>) {
    let primary = head.primary.as_ref().map(|port| out.outlet(port).bucket(Vec::new()));
    let actions = match head.format {
        _ if head.is_last => Vec::new(),
        WireFormat::Vxlan => vxlan::enter_tunnel(head.label),
        _ => mpls::enter_tunnel(head.label),
    };
    let bypass = head.bypass.as_ref().ok().map(|port| out.outlet(port).bucket(actions));
    if let Some(bypass) = &bypass {
        let path = Path { label: head.label, ..Path::default() };
        probes::loop_back(out, &path, head.format, &bypass.actions);
    }
    // If both ports look dead, BFD has most likely raised a false alarm, so the frame is sent
    // anyway.
    let watch = Watch::Group(GroupId::ALWAYS_ALIVE);
    let last_resort = bypass.clone().map(|bucket| Bucket { watch, ..bucket });
    // A link that is to be avoided comes second, as it is still better than a dead bypass.
    let buckets = [bypass.filter(|_| head.prefers_bypass), primary, last_resort];
    let buckets: Vec<_> = buckets.into_iter().flatten().collect();
    let group = Rule::failover_group(GroupId::of_tunnel(head.label), &buckets);
    out.rules.extend([Rule::always_alive(), group]);
}
