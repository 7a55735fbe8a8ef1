//! Turns entries into rules.
//!
//! ```text
//! table 0    attachment: police, wrap in a path label ---+
//!            link port, Sidestep's address -> table 83   +--> port, or a tunnel's group
//! table 83   path label: forward ------------------------+      [link | push tunnel label, bypass]
//!                        or check the owner, unwrap -> table 84
//!            tunnel label: forward, and pop before the last link
//! table 84   tag and deliver
//! ```
//!
//! Only link ports lead to the label table, so a label that a tenant writes is never read.

use sidestep_proto::v1::entry::Kind;
use sidestep_proto::v1::{self, next};

use crate::desired::Desired;
use crate::openflow::{Action, Bucket, Field, Flow, PacketType, Rule};
use crate::ports::Ports;

const LABEL_TABLE: u8 = 83;
const DELIVERY_TABLE: u8 = 84;
const PRIORITY: u16 = 50_000;
const MPLS: u16 = 0x8847;
const MPLS_MULTICAST: u16 = 0x8848;
/// The outer destination of every frame between switches.
const FABRIC_ADDRESS: u64 = 0x0253_5300_0000;
const LABELS: std::ops::Range<u32> = 16..1 << 20;
/// A meter lets a tenth of a second's traffic through at once, and at least a few jumbo frames.
const MIN_BURST_KBIT: u32 = 256;

/// The rules for an entry, each after those that it refers to.
#[derive(Default)]
pub(crate) struct Compiled {
    pub rules: Vec<Rule>,
    /// Why the rules fall short of the entry.
    pub refusal: Option<String>,
}

/// How a tenant's frame is wrapped. Open vSwitch mistakes a tenant's own labels for part of the
/// stack that it is building, so such frames get an NSH header first, which hides them.
#[derive(Clone, Copy, PartialEq)]
enum Wrapping {
    Plain,
    Hidden,
}

impl Wrapping {
    /// The outer source address, which names both the wrapping and the path's owner.
    fn source(self, path: &v1::Path) -> Field {
        let first_byte = if self == Self::Plain { 0x02 } else { 0x06 };
        Field::EthSrc(first_byte << 40 | path.owner & 0xff_ffff_ffff)
    }
}

pub(crate) struct Pipeline<'a> {
    pub ports: &'a Ports,
    pub desired: &'a Desired,
}

impl Pipeline<'_> {
    pub(crate) fn compile(&self, id: u64, entry: Option<&Kind>) -> Compiled {
        let flows =
            |flows: Vec<Flow>| flows.iter().map(|flow| Rule::flow(flow, id)).collect::<Vec<_>>();
        let rules = match entry {
            Some(Kind::TunnelHead(head)) => return self.tunnel_head(head),
            Some(Kind::Link(end)) => Ok(flows(self.link(end).into_iter().collect())),
            Some(Kind::TunnelHop(hop)) => self.tunnel_hop(hop).map(|flow| flows(vec![flow])),
            Some(Kind::PathHop(hop)) => self.path_hop(hop).map(flows),
            Some(Kind::Ingress(ingress)) => {
                self.ingress(ingress).map(|(meter, rest)| [vec![meter], flows(rest)].concat())
            }
            None => Err(INCOMPLETE.to_owned()),
        };
        match rules {
            Ok(rules) => Compiled { rules, refusal: None },
            Err(refusal) => Compiled { rules: Vec::new(), refusal: Some(refusal) },
        }
    }

    /// A missing port needs no refusal here: its link is reported down.
    fn link(&self, end: &v1::LinkEnd) -> Option<Flow> {
        let port = self.ports.find(&end.port)?.number;
        Some(Flow {
            priority: PRIORITY,
            matches: vec![Field::InPort(port), Field::EthDst(FABRIC_ADDRESS), Field::EthType(MPLS)],
            // A bypass often starts or ends by turning a frame round.
            actions: vec![Action::ForgetInPort],
            goto: Some(LABEL_TABLE),
            ..Flow::default()
        })
    }

    /// The group stays whichever port is missing, for deleting it would delete its flows.
    fn tunnel_head(&self, head: &v1::TunnelHead) -> Compiled {
        if let Err(refusal) = label(head.label) {
            return Compiled { rules: Vec::new(), refusal: Some(refusal) };
        }
        let (primary, bypass) = (self.link_port(&head.protects).ok(), self.link_port(&head.link));
        let push: &[_] = if head.last {
            &[]
        } else {
            &[Action::PushMpls, Action::Set(Field::MplsLabel(head.label))]
        };
        let bucket = |port, push: &[Action]| Bucket {
            watch_port: Some(port),
            actions: [push, &[Action::Output(port)]].concat(),
        };
        let (primary, detour) = (
            primary.map(|port| bucket(port, &[])),
            bypass.clone().ok().map(|port| bucket(port, push)),
        );
        // A link that is not trusted comes second, and is still better than a dead bypass.
        let held = self
            .desired
            .links
            .get(&head.protects)
            .is_some_and(|link| link.end.avoid || !link.watch.is_up());
        // When both look dead, BFD has most likely raised a false alarm, so send anyway.
        let last_resort = detour.clone().map(|bucket| Bucket { watch_port: None, ..bucket });
        let buckets: Vec<_> =
            [detour.filter(|_| held), primary, last_resort].into_iter().flatten().collect();
        Compiled {
            rules: vec![Rule::always_alive(), Rule::failover_group(head.label, &buckets)],
            refusal: bypass.err(),
        }
    }

    fn tunnel_hop(&self, hop: &v1::TunnelHop) -> Result<Flow, String> {
        let step = if hop.last { Action::PopMpls } else { Action::DecMplsTtl };
        Ok(labelled(
            label(hop.label)?,
            None,
            vec![step, Action::Output(self.link_port(&hop.link)?)],
        ))
    }

    fn path_hop(&self, hop: &v1::PathHop) -> Result<Vec<Flow>, String> {
        let (path, next) = path_and_next(&hop.path, &hop.next)?;
        let onward = self.onward(next)?;
        if let next::Kind::Forward(_) = next {
            return Ok(vec![labelled(
                path.label,
                None,
                [&[Action::DecMplsTtl], &onward[..]].concat(),
            )]);
        }
        // Open vSwitch allows no tagging after an unwrapping in the same flow.
        let mark = Field::Metadata(path.label.into());
        let deliver = Flow {
            table: DELIVERY_TABLE,
            priority: PRIORITY,
            matches: vec![mark],
            actions: onward,
            ..Flow::default()
        };
        let unwrap = |wrapping: Wrapping, headers: &[PacketType]| {
            let actions =
                [Action::Set(mark)].into_iter().chain(headers.iter().copied().map(Action::Decap));
            Flow {
                goto: Some(DELIVERY_TABLE),
                ..labelled(path.label, Some(wrapping.source(path)), actions.collect())
            }
        };
        Ok(vec![
            deliver,
            unwrap(Wrapping::Plain, &[PacketType::Inner, PacketType::Ethernet]),
            unwrap(Wrapping::Hidden, &[PacketType::Inner, PacketType::Nsh, PacketType::Inner]),
        ])
    }

    fn ingress(&self, ingress: &v1::Ingress) -> Result<(Rule, Vec<Flow>), String> {
        let (path, next) = path_and_next(&ingress.path, &ingress.next)?;
        let (port, vlan) = self.attachment(ingress.attachment.as_ref().ok_or(INCOMPLETE)?)?;
        let onward = self.onward(next)?;
        let flow = |ethertype: Option<u16>, wrap: Vec<Action>| Flow {
            priority: PRIORITY + u16::from(ethertype.is_some()),
            matches: [Field::InPort(port)]
                .into_iter()
                .chain(vlan.map(Field::Vlan))
                .chain(ethertype.map(Field::EthType))
                .collect(),
            meter: Some(path.label),
            actions: vlan
                .map(|_| Action::PopVlan)
                .into_iter()
                .chain(wrap)
                .chain(onward.clone())
                .collect(),
            ..Flow::default()
        };
        let flows = match next {
            next::Kind::Deliver(_) => vec![flow(None, vec![Action::ForgetInPort])],
            next::Kind::Forward(_) => vec![
                flow(Some(MPLS), wrap(path, Wrapping::Hidden)),
                flow(Some(MPLS_MULTICAST), wrap(path, Wrapping::Hidden)),
                flow(None, wrap(path, Wrapping::Plain)),
            ],
        };
        let rate = u32::try_from(ingress.bandwidth_bps.div_ceil(1000)).unwrap_or(u32::MAX);
        Ok((Rule::meter(path.label, rate, MIN_BURST_KBIT.max(rate / 10)), flows))
    }

    fn onward(&self, next: &next::Kind) -> Result<Vec<Action>, String> {
        Ok(match next {
            next::Kind::Forward(v1::Forward { tunnel: Some(tunnel), .. }) => {
                vec![Action::Group(label(*tunnel)?)]
            }
            next::Kind::Forward(v1::Forward { link, .. }) => {
                vec![Action::Output(self.link_port(link)?)]
            }
            next::Kind::Deliver(attachment) => match self.attachment(attachment)? {
                (port, Some(vlan)) => {
                    vec![Action::PushVlan, Action::Set(Field::Vlan(vlan)), Action::Output(port)]
                }
                (port, None) => vec![Action::Output(port)],
            },
        })
    }

    fn link_port(&self, link: &str) -> Result<u32, String> {
        let end =
            &self.desired.links.get(link).ok_or_else(|| format!("it has no link {link}"))?.end;
        let missing = || format!("it has no port {} for the link {link}", end.port);
        self.ports.find(&end.port).map(|port| port.number).ok_or_else(missing)
    }

    /// The controller keeps attachments apart by name, and only here is it known that a name and
    /// a number are one port.
    fn attachment(&self, attachment: &v1::Attachment) -> Result<(u32, Option<u16>), String> {
        let asked = &attachment.port;
        let port = self.ports.find(asked).ok_or_else(|| format!("it has no port {asked}"))?;
        let is_port =
            |name: &str| self.ports.find(name).is_some_and(|other| other.number == port.number);
        if let Some(link) = self.desired.links.values().find(|link| is_port(&link.end.port)) {
            return Err(format!("port {asked} carries the link {}", link.end.link));
        }
        let number = port.number.to_string();
        let first =
            [&port.name, &number].into_iter().min_by_key(|name| self.desired.oldest_owner(name));
        if let Some(first) = first
            .filter(|first| self.desired.oldest_owner(first) < self.desired.oldest_owner(asked))
        {
            return Err(format!(
                "port {asked} is in use as {first}: name it the same way everywhere"
            ));
        }
        match attachment.vlan {
            Some(vlan @ 1..=4094) => Ok((port.number, Some(vlan as u16))),
            Some(vlan) => Err(format!("{vlan} is not a VLAN")),
            None => Ok((port.number, None)),
        }
    }
}

const INCOMPLETE: &str = "the entry is incomplete, or of a kind that this agent is too old for";

fn label(label: u32) -> Result<u32, String> {
    LABELS
        .contains(&label)
        .then_some(label)
        .ok_or_else(|| format!("{label} is not a usable MPLS label"))
}

fn path_and_next<'a>(
    path: &'a Option<v1::Path>,
    next: &'a Option<v1::Next>,
) -> Result<(&'a v1::Path, &'a next::Kind), String> {
    let (path, next) =
        path.as_ref().zip(next.as_ref().and_then(|next| next.kind.as_ref())).ok_or(INCOMPLETE)?;
    label(path.label).map(|_| (path, next))
}

fn labelled(label: u32, source: Option<Field>, actions: Vec<Action>) -> Flow {
    let matches =
        source.into_iter().chain([Field::EthType(MPLS), Field::MplsLabel(label)]).collect();
    Flow { table: LABEL_TABLE, priority: PRIORITY, matches, actions, ..Flow::default() }
}

fn wrap(path: &v1::Path, wrapping: Wrapping) -> Vec<Action> {
    let hide = (wrapping == Wrapping::Hidden).then_some(Action::Encap(PacketType::Nsh));
    let wrap = [
        Action::Encap(PacketType::Mpls),
        Action::Set(Field::MplsLabel(path.label)),
        Action::SetMplsTtl(u8::MAX),
        Action::Encap(PacketType::Ethernet),
        Action::Set(Field::EthDst(FABRIC_ADDRESS)),
        Action::Set(wrapping.source(path)),
    ];
    hide.into_iter().chain(wrap).collect()
}
