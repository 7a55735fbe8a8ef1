//! VXLAN, with the labels in the outer Ethernet addresses.
//!
//! ```text
//! [ to 06, owner's top 16 bits, LSP label | from 02:53:53, tunnel label or 0 | IPv4 | UDP
//!   | VXLAN, owner's low 24 bits | tenant's frame ]
//! ```
//!
//! Open vSwitch encapsulates and decapsulates VXLAN only through an IP stack. So a frame crosses
//! the bridge twice at each end of an LSP, with the [`Vtep`] between the two passes.

use std::net::Ipv4Addr;

use sidestep_forwarding::{Booking, Next, ShaperId, TunnelHop};
use sidestep_proto::v1::Path;

use super::attachments::{self, Attachment};
use super::builder::{Result, RuleBuilder};
use super::tables::{LABEL_TABLE, PRIORITY};
use crate::dataplane::wire_format::{self, FABRIC_ADDRESS, IPV4, UDP, UDP_PORT, owner_top};
use crate::ovs::openflow::{Action, ControllerId, Field, Flow, Rule};
use crate::ovs::ports::Port;
use crate::ovs::vtep::{MARK, Vtep};

/// Every VTEP sends to an address in 240.0.0.0/4, and no probe does.
const FROM_A_VTEP: Field = Field::IpDstMasked(Ipv4Addr::new(240, 0, 0, 0), 0xf000_0000);

/// OpenFlow cannot clear a frame's priority, and that of a shaper could pick a class of the operator's
/// own qdisc on a link. This queue's priority is 1:eff0, which is unlikely to be a class, and whose
/// low bits mean best effort.
const NO_QUEUE: u32 = 0xefef;

pub(super) const OUTER_HEADER: &[Field] =
    &[Field::EthSrcMasked(FABRIC_ADDRESS, 0xffff_fff0_0000), Field::EthType(IPV4)];

fn source(tunnel: u32) -> Field {
    Field::EthSrc(FABRIC_ADDRESS | u64::from(tunnel))
}

pub(super) fn destination(path: &Path) -> Field {
    Field::EthDst(wire_format::path_address(path))
}

/// Returns the match for an LSP's frames while they are not on a bypass.
pub(super) fn on_path(path: &Path) -> [Field; 3] {
    [destination(path), source(0), Field::EthType(IPV4)]
}

fn vni(path: &Path) -> Field {
    Field::TunnelId(wire_format::vni(path).into())
}

pub(super) fn enter_tunnel(label: u32) -> Vec<Action> {
    vec![Action::Set(source(label))]
}

pub(super) fn tunnel_hop(out: &mut RuleBuilder, hop: &TunnelHop<Port>) {
    let step = if hop.is_last { Action::Set(source(0)) } else { Action::DecIpTtl };
    let actions = vec![step, out.outlet(&hop.port).action];
    out.flow(flow(LABEL_TABLE, vec![source(hop.label), Field::EthType(IPV4)], actions));
}

/// Adds the first pass at the start of an LSP, which sends a tenant's frames to the VTEP, and on the
/// kernel datapath through their shaper.
pub(super) fn ingress(
    out: &mut RuleBuilder,
    path: &Path,
    from: &Attachment,
    shaper: Option<ShaperId>,
) -> Result<()> {
    let mut actions = Vec::from_iter(attachments::untag(from, path));
    actions.extend(encap(out.vtep()?, path, shaper));
    for flow in attachments::classify(out, from) {
        out.flow(Flow { actions: actions.clone(), ..flow });
    }
    Ok(())
}

/// Returns the actions that send a frame through its shaper to the VTEP.
pub(super) fn encap(vtep: Vtep, path: &Path, shaper: Option<ShaperId>) -> Vec<Action> {
    let queue = shaper.filter(|_| vtep.can_shape()).map(|it| Action::SetQueue(u32::from(it) - 1));
    queue.into_iter().chain(vtep.encap(vni(path), vtep.site.path_address(path.label))).collect()
}

/// Adds the second pass. The meter counts the outer headers, so a link never carries more than is
/// booked.
pub(super) fn head(
    out: &mut RuleBuilder,
    path: &Path,
    booking: Booking,
    onward: &[Action],
) -> Result<()> {
    let vtep = out.vtep()?;
    let meter = out.meter(path, booking, vtep.can_shape());
    let mut actions = [Field::Mark(0), destination(path), source(0)].map(Action::Set).to_vec();
    if vtep.can_shape() {
        actions.push(Action::SetQueue(NO_QUEUE));
    }
    actions.extend(onward);
    let matches = encapsulated(vtep, vtep.site.path_address(path.label));
    out.flow(Flow { meter, ..flow(0, matches, actions) });
    Ok(())
}

pub(super) fn hop(out: &mut RuleBuilder, path: &Path, next: &Next<Port>) -> Result<()> {
    match next {
        Next::Forward(next_hop) => {
            let actions = vec![Action::DecIpTtl, out.forward(next_hop)];
            out.flow(flow(LABEL_TABLE, on_path(path).to_vec(), actions));
            Ok(())
        }
        Next::Deliver(to) => {
            let delivery = attachments::deliver(out, to, path);
            egress(out, path, delivery)
        }
    }
}

/// Adds both passes at the end of an LSP. The second checks all the bits of the owner, and then takes
/// the actions `delivery`. A pseudowire's old and new LSPs share its flow.
pub(super) fn egress(out: &mut RuleBuilder, path: &Path, delivery: Vec<Action>) -> Result<()> {
    let vtep = out.vtep()?;
    let mut matches = decapsulated(vtep, owner_top(path), vni(path));
    if path.tagged {
        matches.push(Field::AnyVlan);
    }
    let actions = [vec![Action::Set(Field::Mark(0))], delivery].concat();
    out.shared_flow(flow(0, matches, actions), path.owner);
    let is_vxlan = [FROM_A_VTEP, Field::IpProto(UDP), Field::UdpDst(UDP_PORT)];
    out.flow(flow(LABEL_TABLE, [on_path(path), is_vxlan].concat(), decap(vtep, owner_top(path))));
    Ok(())
}

/// Returns the flows that pass the VTEP's own probe through it and back to the agent, and that keep
/// stray frames from the VTEP away from the operator's flows.
pub(crate) fn vtep_rules(vtep: Vtep) -> Vec<Rule> {
    let stray = |port| Flow::new(0, PRIORITY - 1, vec![Field::InPort(port)], Vec::new());
    let loop_back = [vec![Action::ForgetInPort], decap(vtep, 0)].concat();
    let flows = [
        stray(vtep.patch),
        stray(vtep.decap_port),
        flow(0, encapsulated(vtep, vtep.site.probe_address()), loop_back),
        flow(0, decapsulated(vtep, 0, Vtep::PROBE_VNI), vec![Action::ToAgent(ControllerId::Vtep)]),
    ];
    flows.iter().map(|flow| Rule::flow(flow, 0)).collect()
}

/// Returns the match for frames that the VTEP has encapsulated for an address.
fn encapsulated(vtep: Vtep, address: Ipv4Addr) -> Vec<Field> {
    vec![Field::InPort(vtep.patch), Field::Mark(MARK), Field::EthType(IPV4), Field::IpDst(address)]
}

/// Returns the actions that send a frame to the VTEP to be decapsulated. The source address carries
/// the bits of the owner that do not fit in the VNI.
fn decap(vtep: Vtep, owner_top: u16) -> Vec<Action> {
    let (from, to) = (vtep.site.source_address(owner_top), vtep.site.own_address());
    let fields = [Field::Mark(MARK), Field::IpSrc(from), Field::IpDst(to)];
    fields.map(Action::Set).into_iter().chain([Action::Output(vtep.patch)]).collect()
}

/// Returns the match for the frames that come back after [`decap`].
fn decapsulated(vtep: Vtep, owner_top: u16, vni: Field) -> Vec<Field> {
    let source = Field::TunnelSrc(vtep.site.source_address(owner_top));
    vec![Field::InPort(vtep.decap_port), vtep.mark_after_decap(), source, vni]
}

fn flow(table: u8, matches: Vec<Field>, actions: Vec<Action>) -> Flow {
    Flow::new(table, PRIORITY, matches, actions)
}
