//! Ethernet over MPLS, the format that every agent knows.
//!
//! ```text
//! [ to the fabric address | from the owner | tunnel label, on a bypass | LSP label | tenant's frame ]
//! ```

use sidestep_forwarding::{Booking, Next, TunnelHop};
use sidestep_proto::v1::Path;

use super::attachments::{self, Attachment};
use super::builder::RuleBuilder;
use super::tables::{DELIVERY_TABLE, LABEL_TABLE, PRIORITY};
use crate::dataplane::wire_format::{FABRIC_ADDRESS, MPLS};
use crate::ovs::openflow::{Action, Field, Flow, PacketType};
use crate::ovs::ports::Port;

const MPLS_MULTICAST: u16 = 0x8848;

pub(super) const OUTER_HEADER: &[Field] = &[Field::EthDst(FABRIC_ADDRESS), Field::EthType(MPLS)];

/// How a tenant's frame is encapsulated. Open vSwitch mistakes a tenant's own MPLS labels for part
/// of the stack that it is building, so such frames get an NSH header first, which hides them.
#[derive(Clone, Copy, PartialEq)]
enum Encapsulation {
    Plain,
    Nsh,
}

impl Encapsulation {
    /// Returns the outer source address, which tells both the encapsulation and the LSP's owner.
    fn source(self, path: &Path) -> Field {
        let first_byte = if self == Self::Plain { 0x02 } else { 0x06 };
        Field::EthSrc(first_byte << 40 | path.owner & 0xff_ffff_ffff)
    }

    fn encap(self, path: &Path) -> impl Iterator<Item = Action> {
        let hide = (self == Self::Nsh).then_some(Action::Encap(PacketType::Nsh));
        hide.into_iter().chain([
            Action::Encap(PacketType::Mpls),
            Action::Set(Field::MplsLabel(path.label)),
            Action::SetMplsTtl(u8::MAX),
            Action::Encap(PacketType::Ethernet),
            Action::Set(Field::EthDst(FABRIC_ADDRESS)),
            Action::Set(self.source(path)),
        ])
    }

    fn decap(self) -> impl Iterator<Item = Action> {
        let headers: &[_] = match self {
            Self::Plain => &[PacketType::Inner, PacketType::Ethernet],
            Self::Nsh => &[PacketType::Inner, PacketType::Nsh, PacketType::Inner],
        };
        headers.iter().copied().map(Action::Decap)
    }
}

pub(super) fn enter_tunnel(label: u32) -> Vec<Action> {
    vec![Action::PushMpls, Action::Set(Field::MplsLabel(label))]
}

pub(super) fn tunnel_hop(out: &mut RuleBuilder, hop: &TunnelHop<Port>) {
    let step = if hop.is_last { Action::PopMpls } else { Action::DecMplsTtl };
    let onward = out.outlet(&hop.port).action;
    out.flow(labelled(hop.label, None, vec![step, onward]));
}

pub(super) fn hop(out: &mut RuleBuilder, path: &Path, next: &Next<Port>) {
    match next {
        Next::Forward(next_hop) => {
            let onward = out.forward(next_hop);
            out.flow(labelled(path.label, None, vec![Action::DecMplsTtl, onward]));
        }
        Next::Deliver(to) => {
            let mark = Field::Metadata(path.label.into());
            let actions = attachments::deliver(out, to, &Path { tagged: false, ..*path });
            out.flow(Flow::new(DELIVERY_TABLE, PRIORITY, vec![mark], actions));
            for encap in [Encapsulation::Plain, Encapsulation::Nsh] {
                let actions = [Action::Set(mark)].into_iter().chain(encap.decap()).collect();
                let flow = labelled(path.label, Some(encap.source(path)), actions);
                out.flow(Flow { goto: Some(DELIVERY_TABLE), ..flow });
            }
        }
    }
}

pub(super) fn ingress(
    out: &mut RuleBuilder,
    path: &Path,
    from: &Attachment,
    booking: Booking,
    to: Action,
) {
    let (meter, untag) = (out.meter(path, booking, false), attachments::untag(from, path));
    for flow in attachments::classify(out, from) {
        for ethertype in [Some(MPLS), Some(MPLS_MULTICAST), None] {
            let encap = if ethertype.is_some() { Encapsulation::Nsh } else { Encapsulation::Plain };
            let actions = untag.into_iter().chain(encap.encap(path)).chain([to]).collect();
            let priority = flow.priority + u16::from(ethertype.is_some());
            let matches = flow.matches.iter().copied().chain(ethertype.map(Field::EthType));
            out.flow(Flow { meter, ..Flow::new(0, priority, matches.collect(), actions) });
        }
    }
}

fn labelled(label: u32, source: Option<Field>, actions: Vec<Action>) -> Flow {
    let matches = source.into_iter().chain([Field::EthType(MPLS), Field::MplsLabel(label)]);
    Flow::new(LABEL_TABLE, PRIORITY, matches.collect(), actions)
}
