//! Encodes resolved entries as the keys and values of the maps. It does no I/O.
//!
//! A port's trunk table gives each VLAN its selector, the selector finds a classifier, and the
//! classifier names the head of an LSP. So one write to a classifier moves a whole pseudowire,
//! however many VLANs it has.

use sidestep_forwarding::{
    Attachment, Booking, Next, NextHop, Resolved, SHAPERS, ShaperId, SiteEnd, SiteMeter,
    VlanSelector,
};
use sidestep_proto::v1::{Path, WireFormat};

use super::interfaces::Interface as Port;
use super::layout::{self, Key, LSP_HEAD, LSP_HOP, LspNext, RuleValue, Trunk};
use super::sys::bytes_of;
use crate::dataplane::wire_format::{owner_top, vni};

const _: () = assert!(layout::SHAPERS == SHAPERS as u32, "the map has room for every shaper");

pub(crate) struct MapRule {
    value: RuleValue,
    /// The ifindex of the link or the attachment that the rule needs the programs to run on.
    pub port: Option<u32>,
    /// The label of the tunnel head that the rule refers to.
    pub tunnel: Option<u32>,
    /// The owner and the booking of the hitless line whose state the rule needs.
    pub hitless_line: Option<(u64, Booking)>,
}

impl sidestep_forwarding::Rule for MapRule {
    type Id = Key;
    type Content = RuleValue;
    const IS_SHARED: bool = false;

    fn id(&self) -> Key {
        self.value.key
    }

    fn content(&self) -> RuleValue {
        self.value
    }
}

impl Key {
    /// Returns the key of any rule but a classifier or a replica. `id` is an ifindex or a label.
    pub(super) fn new(kind: u32, id: u32) -> Self {
        Self { kind, id, selector: 0 }
    }

    pub(super) fn all_of(kind: u32) -> std::ops::Range<Self> {
        Self::new(kind, 0)..Self::new(kind + 1, 0)
    }
}

impl MapRule {
    pub(super) fn new(key: Key, body: impl aya::Pod) -> Self {
        let mut value = RuleValue { key, body: [0; _] };
        value.body[..size_of_val(&body)].copy_from_slice(bytes_of(&body));
        Self { value, port: None, tunnel: None, hitless_line: None }
    }
}

/// Returns the rules for an entry, each after those that it refers to.
pub(super) fn encode(entry: Resolved<Port>) -> Vec<MapRule> {
    match entry {
        Resolved::Link { port: None, .. } => Vec::new(),
        Resolved::Link { port: Some(Port { index, .. }), stamp } => {
            let rule = MapRule::new(Key::new(layout::LINK, index), layout::LinkRule { stamp });
            vec![MapRule { port: Some(index), ..rule }]
        }
        Resolved::TunnelHead(head) => {
            let body = layout::TunnelRule {
                primary: head.primary.map_or(0, |port| port.index),
                bypass: head.bypass.map_or(0, |port| port.index),
                is_last: head.is_last.into(),
                prefers_bypass: head.prefers_bypass.into(),
            };
            vec![MapRule::new(Key::new(layout::TUNNEL_HEAD, head.label), body)]
        }
        Resolved::TunnelHop(hop) => {
            let (format, port) = (format_code(hop.format), hop.port.index);
            let body = layout::TunnelHopRule { format, port, is_last: hop.is_last.into() };
            vec![MapRule::new(Key::new(layout::TUNNEL_HOP, hop.label), body)]
        }
        Resolved::MplsIngress { path, from, booking, shaper, next_hop } => {
            let (format, next) = (WireFormat::Mpls, Next::Forward(next_hop));
            vec![
                lsp(LSP_HEAD, path, format, booking.kbps(), next),
                classifier(path, from, shaper, false),
            ]
        }
        Resolved::VxlanIngress { path, from, shaper, is_hitless } => {
            vec![classifier(path, from, shaper, is_hitless)]
        }
        Resolved::Replica { path } => {
            let key =
                Key { kind: layout::REPLICA, id: vni(&path), selector: owner_top(&path).into() };
            vec![MapRule::new(key, layout::ReplicaRule { label: path.label })]
        }
        Resolved::VxlanHead { path, booking, next_hop, is_hitless, .. } => {
            // The site's own meters count the headers, and so keep it within its send limit.
            let head =
                lsp(LSP_HEAD, path, WireFormat::Vxlan, booking.kbps(), Next::Forward(next_hop));
            vec![MapRule { hitless_line: is_hitless.then_some((path.owner, booking)), ..head }]
        }
        Resolved::LspHop { path, format, next } => vec![lsp(LSP_HOP, path, format, 0, next)],
        Resolved::CrossConnect { path, format, from, to, booking, shaper } => {
            vec![
                lsp(LSP_HEAD, path, format, booking.kbps(), Next::Deliver(to)),
                classifier(path, from, shaper, false),
            ]
        }
        Resolved::SiteIngress { path, from, shaper, is_hitless } => {
            site(&from).chain([peer_classifier(path, &from, shaper, is_hitless)]).collect()
        }
        Resolved::SiteEgress { path, format, to } => {
            site(&to).chain([lsp_to_site(LSP_HOP, path, format, 0, &to)]).collect()
        }
        Resolved::SiteCrossConnect { path, format, from, to, booking, shaper } => {
            let head = lsp_to_site(LSP_HEAD, path, format, booking.kbps(), &to);
            let own = [head, peer_classifier(path, &from, shaper, false)];
            site(&from).chain(site(&to)).chain(own).collect()
        }
    }
}

/// Returns a site's meters, and then the rule that takes its frames in.
fn site(SiteEnd { attachment, site, .. }: &SiteEnd<Port>) -> impl Iterator<Item = MapRule> {
    let meters = SiteMeter::ALL.into_iter().filter(|&kind| kind != SiteMeter::SendLimit);
    let body = layout::SiteRule {
        no_label: 0,
        id_high: (site.id >> 32) as u32,
        id_low: site.id as u32,
        untag: attachment.selector.is_one_vlan().into(),
        first_meter: site.meter(SiteMeter::Sent),
        rate_kbps: site.booking.kbps(),
        flood_kbps: site.flood_limit.kbps(),
        max_addresses: site.max_addresses,
        timeout_seconds: site.address_timeout_seconds.into(),
    };
    meters
        .map(|kind| MapRule::new(Key::new(layout::SITE_METER, site.meter(kind)), 0u32))
        .chain([at_attachment(attachment, body)])
}

/// Returns the classifier of one of a site's pseudowires, under the key that `fetch_peer` of
/// bpf/addresses.h makes.
fn peer_classifier(
    path: Path,
    SiteEnd { site, peer, .. }: &SiteEnd<Port>,
    shaper: Option<ShaperId>,
    is_hitless: bool,
) -> MapRule {
    let selector = layout::PEER << 24 | (peer.id >> 32) as u32;
    let body = layout::ClassifierRule {
        site_high: (site.id >> 32) as u32,
        site_low: site.id as u32,
        max_addresses: peer.max_addresses,
        ..classifier_body(path, shaper, is_hitless)
    };
    MapRule::new(Key { kind: layout::CLASSIFIER, id: peer.id as u32, selector }, body)
}

fn classifier(
    path: Path,
    from: Attachment<Port>,
    shaper: Option<ShaperId>,
    is_hitless: bool,
) -> MapRule {
    let untag = (from.selector.is_one_vlan() && !path.tagged).into();
    at_attachment(
        &from,
        layout::ClassifierRule { untag, ..classifier_body(path, shaper, is_hitless) },
    )
}

fn classifier_body(
    path: Path,
    shaper: Option<ShaperId>,
    is_hitless: bool,
) -> layout::ClassifierRule {
    layout::ClassifierRule {
        label: path.label,
        owner_top: owner_top(&path).into(),
        owner_low: vni(&path),
        shaper: shaper.unwrap_or(0).into(),
        is_hitless: is_hitless.into(),
        ..Default::default()
    }
}

/// Returns the rule that an attachment's frames find first.
fn at_attachment(from: &Attachment<Port>, body: impl aya::Pod) -> MapRule {
    let port = from.port.index;
    let key = Key { kind: layout::CLASSIFIER, id: port, selector: selector_code(from.selector) };
    MapRule { port: Some(port), ..MapRule::new(key, body) }
}

fn lsp(kind: u32, path: Path, format: WireFormat, rate_kbps: u32, next: Next<Port>) -> MapRule {
    let next = match next {
        Next::Forward(NextHop::Protected { tunnel }) => LspNext { tunnel, ..LspNext::default() },
        Next::Forward(NextHop::Unprotected(to)) => LspNext { port: to.index, ..LspNext::default() },
        Next::Deliver(to) => delivery(&to, 0),
    };
    lsp_with(kind, path, format, rate_kbps, next)
}

fn lsp_to_site(
    kind: u32,
    path: Path,
    format: WireFormat,
    rate_kbps: u32,
    to: &SiteEnd<Port>,
) -> MapRule {
    lsp_with(kind, path, format, rate_kbps, delivery(&to.attachment, layout::TO_SITE))
}

fn delivery(Attachment { port, selector, .. }: &Attachment<Port>, flags: u32) -> LspNext {
    let flags = if port.is_veth { flags | layout::TO_VETH } else { flags };
    LspNext { port: port.index, tunnel: 0, selector: selector_code(*selector), flags }
}

fn lsp_with(kind: u32, path: Path, format: WireFormat, rate_kbps: u32, next: LspNext) -> MapRule {
    let (owner_top, owner_low, tagged) = (owner_top(&path).into(), vni(&path), path.tagged.into());
    let format = format_code(format);
    let body = layout::LspRule { format, owner_top, owner_low, tagged, rate_kbps, next };
    MapRule {
        port: (next.selector != 0).then_some(next.port),
        tunnel: (next.tunnel != 0).then_some(next.tunnel),
        ..MapRule::new(Key::new(kind, path.label), body)
    }
}

/// Encodes a port's table, given the selector that takes each VLAN id.
pub(super) fn trunk(port: &Port, by_vlan: &[Option<VlanSelector>]) -> Box<Trunk> {
    let selectors = std::array::from_fn(|vlan| by_vlan[vlan].map_or(0, selector_code));
    Box::new(Trunk { port: port.index, selectors })
}

fn format_code(format: WireFormat) -> u32 {
    if format == WireFormat::Vxlan { layout::VXLAN } else { layout::MPLS }
}

fn selector_code(selector: VlanSelector) -> u32 {
    let (kind, first, last) = match selector {
        VlanSelector::WholePort => (layout::WHOLE_PORT, 0, 0),
        VlanSelector::Vlan(vlan) => (layout::ONE_VLAN, vlan, vlan),
        VlanSelector::Range(first, last) => (layout::RANGE, first, last),
        VlanSelector::Untagged => (layout::UNTAGGED, 0, 0),
        VlanSelector::Rest => (layout::REST, 0, 0),
    };
    kind << 24 | u32::from(first) << 12 | u32::from(last)
}
